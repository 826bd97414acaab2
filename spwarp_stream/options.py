"""The options of a stitch, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

from .errors import OptionError

Warp = Literal["mesh", "apap-qh", "apap", "quasi-homography", "homography"]
Projection = Literal["auto", "plane", "cylinder", "sphere"]
MotionKind = Literal["turn", "travel", "pass", "scroll"]
Subjects = Literal["once", "remove", "trail"]
Blend = Literal["multiband", "linear", "median"]
Interpolation = Literal["auto", "bilinear"]
Channels = Literal["rgb", "bgr"]
LensKind = Literal["auto", "rectilinear", "fisheye"]
CropKind = bool | Literal["auto", "warp"]
Switch = bool | Literal["auto"]

SCAN_KINDS = "pass", "scroll"  # the motions that are not a camera's, and whose pictures are copied from strips
FRAMES_PER_CANVAS = 4  # one frame may have this fraction of max_megapixels, since a panorama spans several
_LARGEST_SCALE = 10_000  # far past any use, and small enough that a canvas's size cannot overflow
_SMALLEST_CELL = 4  # pixels: a finer mesh has more unknowns than the frame has detail


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]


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


class Keywords(TypedDict, total=False):
    """``Options`` as keyword arguments, for type checkers."""

    motion: MotionKind | Literal["auto"]
    subjects: Subjects
    lens: LensKind
    warp: Warp
    projection: Projection
    reference: int | None
    lines: bool
    weights: MeshWeights | Literal["default", "paper"]
    blend: Blend
    interpolation: Interpolation
    exposure: Switch
    denoise: Switch
    crop: CropKind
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
    reference: int | None = None
    lines: bool = True
    weights: MeshWeights | Literal["default", "paper"] = "default"
    blend: Blend = "multiband"
    interpolation: Interpolation = "auto"
    exposure: Switch = "auto"
    denoise: Switch = "auto"
    crop: CropKind = "auto"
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
        require_choice("crop", self.crop, ("auto", True, False, "warp"))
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
