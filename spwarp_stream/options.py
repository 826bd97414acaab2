"""The options of a stitch, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

from .errors import OptionError

Warp = Literal["mesh", "apap-qh", "apap", "quasi-homography", "homography"]
Projection = Literal["auto", "plane", "cylinder", "sphere"]
Blend = Literal["multiband", "linear", "median"]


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
    """The balance of the mesh energy. The point term has weight 1.

    ``MeshWeights.paper()`` gives the published settings.
    """

    naturalness: float = 1.0  # λl: matched lines meet
    perspective: float = 0.1  # λps: cross-lines keep their slopes
    projective: float = 0.2  # λpj: scale grows linearly outside the overlap
    saliency: float = 30.0  # λs: long lines stay straight
    cell: float | None = None  # a cell's side in pixels; None sizes it by the frame
    balanced: bool = True  # False: the paper's plain sums, over its sparse matches alone

    def __post_init__(self) -> None:
        for name in ("naturalness", "perspective", "projective", "saliency"):
            value = getattr(self, name)
            require(_is_number(value) and value >= 0, name, value, "a number from 0 up")
        require(self.cell is None or (_is_number(self.cell) and self.cell >= 4), "cell", self.cell, "4 pixels or more")
        require_choice("balanced", self.balanced, (True, False))

    @classmethod
    def paper(cls) -> "MeshWeights":
        return cls(naturalness=5, perspective=50, projective=5, saliency=5, cell=40, balanced=False)


class Keywords(TypedDict, total=False):
    """``Options`` as keyword arguments, for type checkers."""

    warp: Warp
    projection: Projection
    reference: int | None
    lines: bool
    weights: MeshWeights | Literal["default", "paper"]
    blend: Blend
    crop: bool | Literal["auto"]
    scale: float
    mask: Any
    start: float | None
    end: float | None
    max_megapixels: float
    threads: int | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """See docs/api.md for what each one means."""

    warp: Warp = "mesh"
    projection: Projection = "auto"
    reference: int | None = None
    lines: bool = True
    weights: MeshWeights | Literal["default", "paper"] = "default"
    blend: Blend = "multiband"
    crop: bool | Literal["auto"] = "auto"
    scale: float = 1.0
    mask: Any = None
    start: float | None = None  # seconds
    end: float | None = None
    max_megapixels: float = 1000.0  # of the canvas; one input frame may have a quarter of it
    threads: int | None = None

    def __post_init__(self) -> None:
        require_choice("warp", self.warp, get_args(Warp))
        require_choice("projection", self.projection, get_args(Projection))
        require_choice("blend", self.blend, get_args(Blend))
        require_choice("lines", self.lines, (True, False))
        require_choice("crop", self.crop, ("auto", True, False))
        if not isinstance(self.weights, MeshWeights):
            require_choice("weights", self.weights, ("default", "paper"))
        for name, least in (("reference", 0), ("threads", 1)):
            value = getattr(self, name)
            valid = value is None or (_is_number(value, Integral) and value >= least)
            require(valid, name, value, f"a whole number from {least} up")
        for name in ("scale", "max_megapixels"):
            value = getattr(self, name)
            require(_is_number(value) and value > 0, name, value, "a number above 0")
        for name in ("start", "end"):
            value = getattr(self, name)
            require(value is None or (_is_number(value) and value >= 0), name, value, "a time in seconds, from 0 up")
        require(self.end is None or self.end > (self.start or 0), "end", self.end, "later than start")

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
        return self.max_megapixels * 1e6 / 4
