"""The options of a stitch, checked once."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

from .errors import OptionError

Warp = Literal["mesh", "apap-qh", "apap", "quasi-homography", "homography", "translation"]
Projection = Literal["auto", "plane", "cylinder", "sphere", "panini", "mercator", "stereographic"]
MotionKind = Literal["turn", "travel", "pass", "scroll"]
Subjects = Literal["once", "remove", "trail"]
Blend = Literal["multiband", "linear", "median"]
Interpolation = Literal["auto", "bilinear"]
Channels = Literal["rgb", "bgr"]
LensKind = Literal["auto", "rectilinear", "fisheye"]
CropKind = bool | Literal["auto", "warp"]
Parts = Mapping[int, Any]  # by frame: a box, a mask, a mask's path, or a list of those
Switch = bool | Literal["auto"]

SCAN_KINDS = "pass", "scroll"  # the motions that are not a camera's, and whose pictures are copied from strips
FRAMES_PER_CANVAS = 4  # one frame may have this fraction of max_megapixels, since a panorama spans several
_LARGEST_SCALE = 10_000  # far past any use, and small enough that a canvas's size cannot overflow
_SMALLEST_CELL = 4  # pixels: a finer mesh has more unknowns than the frame has detail


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]


def _are_numbers(value: Any, count: int) -> bool:
    is_listed = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
    return is_listed and len(value) == count and all(map(_is_number, value))


def is_box(value: Any) -> bool:
    return _are_numbers(value, 4)


def _checked_box(name: str, value: Any) -> tuple[int, int, int, int]:
    left, top, right, bottom = (round(each) for each in value)
    expected = "a box of left, top, right and bottom from 0 up, with left before right and top above bottom"
    require(0 <= left < right and 0 <= top < bottom, name, value, expected)
    return left, top, right, bottom


def _checked_parts(name: str, chosen: Any) -> dict[int, list[Any]]:
    expected = "a dictionary from a frame's index to a box of left, top, right and bottom, or to a mask"
    require(isinstance(chosen, Mapping), name, type(chosen).__name__, expected)
    checked = {}
    for index, value in chosen.items():
        require(_is_number(index, Integral) and index >= 0, f"an index in {name}", index, "a whole number from 0 up")
        parts = list(value) if isinstance(value, list) and not any(map(_is_number, value)) else [value]
        for part in parts:
            is_mask = isinstance(part, str | os.PathLike) or (hasattr(part, "__array_interface__") and not is_box(part))
            require(is_mask or is_box(part), name, part, expected)
        checked[int(index)] = [_checked_box(name, part) if is_box(part) else part for part in parts]
    return checked


def require(valid: bool, name: str, value: Any, expected: str) -> None:
    if not valid:
        raise OptionError(f"{name} must be {expected}, not {value!r}")


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    valid = any(isinstance(value, type(choice)) and value == choice for choice in choices)
    require(valid, name, value, "one of " + ", ".join(map(repr, choices)))


@dataclass(frozen=True, kw_only=True)
class MeshWeights:
    """The balance of the mesh energy, for the ``weights`` option. The point term has weight 1.

    Parameters
    ----------
    naturalness : float
        λl: matched lines meet.
    perspective : float
        λps: cross-lines keep their slopes.
    projective : float
        λpj: scale grows linearly outside the overlap.
    saliency : float
        λs: long lines stay straight.
    cell : float, optional
        A cell's side in pixels. By default it follows the frame's size.
    balanced : bool
        Make the balance independent of match count and resolution. False gives the paper's plain sums.

    Raises
    ------
    OptionError
        A weight is negative, or a cell is under 4 pixels.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> straighter = sp.MeshWeights(saliency=100)
    >>> sp.stitch("sample_data/photos", weights=straighter).frames
    [0, 1, 2]
    """

    naturalness: float = 1.0
    perspective: float = 0.1
    projective: float = 0.2
    saliency: float = 30.0
    cell: float | None = None
    balanced: bool = True

    def __post_init__(self) -> None:
        for name in ("naturalness", "perspective", "projective", "saliency"):
            value = getattr(self, name)
            require(_is_number(value) and value >= 0, name, value, "a number from 0 up")
        require(
            self.cell is None or (_is_number(self.cell) and self.cell >= _SMALLEST_CELL),
            "cell",
            self.cell,
            f"{_SMALLEST_CELL} pixels or more",
        )
        require_choice("balanced", self.balanced, (True, False))

    @classmethod
    def paper(cls) -> "MeshWeights":
        """Liao and Li's published settings, which suit thousands of matches."""
        return cls(naturalness=5, perspective=50, projective=5, saliency=5, cell=40, balanced=False)


@dataclass(frozen=True)
class Saving:
    """The options of ``Panorama.save``, whose docstring says what each means."""

    quality: int | None = None
    metadata: bool = False
    layers: bool = False

    def __post_init__(self) -> None:
        is_valid = self.quality is None or (_is_number(self.quality, Integral) and 1 <= self.quality <= 100)
        require(is_valid, "quality", self.quality, "a whole number from 1 to 100")
        require_choice("metadata", self.metadata, (True, False))
        require_choice("layers", self.layers, (True, False))


class Keywords(TypedDict, total=False):
    """``Options`` as keyword arguments, for type checkers."""

    motion: MotionKind | Literal["auto"]
    subjects: Subjects
    lens: LensKind
    warp: Warp
    projection: Projection
    rotate: Sequence[float] | None
    upright: bool
    reference: int | None
    lines: bool
    weights: MeshWeights | Literal["default", "paper"]
    blend: Blend
    interpolation: Interpolation
    exposure: Switch
    denoise: Switch
    crop: CropKind | Sequence[int]
    fill: bool
    keep: Parts | None
    avoid: Parts | None
    positions: Any
    scale: float
    mask: Any
    channels: Channels
    start: float | None
    end: float | None
    max_megapixels: float
    threads: int | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """``stitch`` says what each one means."""

    motion: MotionKind | Literal["auto"] = "auto"
    subjects: Subjects = "once"
    lens: LensKind = "auto"
    warp: Warp = "mesh"
    projection: Projection = "auto"
    rotate: tuple[float, float, float] | None = None  # degrees
    upright: bool = False
    reference: int | None = None
    lines: bool = True
    weights: MeshWeights | Literal["default", "paper"] = "default"
    blend: Blend = "multiband"
    interpolation: Interpolation = "auto"
    exposure: Switch = "auto"
    denoise: Switch = "auto"
    crop: CropKind | tuple[int, int, int, int] = "auto"
    fill: bool = False
    keep: Parts | None = None
    avoid: Parts | None = None
    positions: Any = None
    scale: float = 1.0
    mask: Any = None
    channels: Channels = "rgb"
    start: float | None = None  # seconds
    end: float | None = None
    max_megapixels: float = 1000.0  # of the canvas; one input frame may have a quarter of it
    threads: int | None = None

    def __post_init__(self) -> None:
        require_choice("motion", self.motion, ("auto", *get_args(MotionKind)))
        require_choice("subjects", self.subjects, get_args(Subjects))
        require_choice("warp", self.warp, get_args(Warp))
        require_choice("projection", self.projection, get_args(Projection))
        require_choice("blend", self.blend, get_args(Blend))
        require_choice("interpolation", self.interpolation, get_args(Interpolation))
        require_choice("channels", self.channels, get_args(Channels))
        require_choice("lines", self.lines, (True, False))
        require_choice("lens", self.lens, get_args(LensKind))
        require_choice("exposure", self.exposure, ("auto", True, False))
        require_choice("denoise", self.denoise, ("auto", True, False))
        self._check_steering()
        self._check_flat()
        if not isinstance(self.weights, MeshWeights):
            require_choice("weights", self.weights, ("default", "paper"))
        for name, least in (("reference", 0), ("threads", 1)):
            value = getattr(self, name)
            valid = value is None or (_is_number(value, Integral) and value >= least)
            require(valid, name, value, f"a whole number from {least} up")
        for name in ("scale", "max_megapixels"):
            value = getattr(self, name)
            require(_is_number(value) and value > 0, name, value, "a number above 0")
        require(self.scale <= _LARGEST_SCALE, "scale", self.scale, f"{_LARGEST_SCALE} at most")
        for name in ("start", "end"):
            value = getattr(self, name)
            require(value is None or (_is_number(value) and value >= 0), name, value, "a time in seconds, from 0 up")
        require(self.end is None or self.end > (self.start or 0), "end", self.end, "later than start")
        if self.motion not in ("auto", "turn"):
            flat = self.projection in ("auto", "plane")
            require(flat, "projection", self.projection, f'"auto" or "plane" with motion={self.motion!r}')

    def _check_steering(self) -> None:
        """Also brings boxes and angles to one form."""
        require_choice("upright", self.upright, (True, False))
        require_choice("fill", self.fill, (True, False))
        if is_box(self.crop):
            object.__setattr__(self, "crop", _checked_box("crop", self.crop))
        else:
            is_known = isinstance(self.crop, bool) or (isinstance(self.crop, str) and self.crop in ("auto", "warp"))
            require(is_known, "crop", self.crop, "one of 'auto', True, False, 'warp', or a box of four numbers")
        if self.rotate is not None:
            require(_are_numbers(self.rotate, 3), "rotate", self.rotate, "yaw, pitch and roll in degrees")
            object.__setattr__(self, "rotate", tuple(map(float, self.rotate)) if any(self.rotate) else None)
            is_flat = self.motion not in ("auto", "turn")
            require(
                not (is_flat and self.turns_view), "rotate", self.rotate, f"a roll alone with motion={self.motion!r}"
            )
        for name in ("keep", "avoid"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checked_parts(name, getattr(self, name)))
                require(self.blend != "median", "blend", self.blend, f'"multiband" or "linear" with {name}')

    def _check_flat(self) -> None:
        """Shifted frames and a map lie on a plane, and a map has only one way up."""
        if self.positions is not None:
            require(self.motion not in SCAN_KINDS, "motion", self.motion, '"auto", "turn" or "travel" with positions')
        cause = 'positions="gps"' if self.is_georeferenced else 'warp="translation"' * (self.warp == "translation")
        if cause:
            require(self.projection in ("auto", "plane"), "projection", self.projection, f'"plane" with {cause}')
            require(self.motion != "turn", "motion", self.motion, f'"travel" with {cause}')
            require(self.crop != "warp", "crop", self.crop, f"one that bends nothing with {cause}")
            require(not self.upright, "upright", self.upright, f"False with {cause}")
        if self.is_georeferenced:
            for name in ("rotate", "reference"):
                require(getattr(self, name) is None, name, getattr(self, name), f"None with {cause}")

    @property
    def is_georeferenced(self) -> bool:
        return isinstance(self.positions, str) and self.positions == "gps"

    @property
    def turns_view(self) -> bool:
        """Whether ``rotate`` does more than roll."""
        return self.rotate is not None and any(self.rotate[:2])

    @property
    def crop_kind(self) -> CropKind:
        """A box is cut from the picture that no crop gives, so all stages before must work as for that."""
        return False if isinstance(self.crop, tuple) else self.crop

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise OptionError(f"there is no option {name!r}; the options are {', '.join(known)}")
        return cls(**keywords)

    @property
    def mesh_weights(self) -> MeshWeights:
        if isinstance(self.weights, MeshWeights):
            return self.weights
        return MeshWeights.paper() if self.weights == "paper" else MeshWeights()

    @property
    def max_frame_pixels(self) -> float:
        return self.max_megapixels * 1e6 / FRAMES_PER_CANVAS
