"""One input frame, whatever it came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.types import Array, Mask, Pixels, Size
from .georeference import Georeference

CameraTags = Mapping[tuple[int, int], Any]  # by EXIF's directory and tag


class Photo(NamedTuple):
    """A file that holds one picture."""

    file: Path  # absolute
    orientation: int  # as in EXIF


@dataclass(frozen=True)
class Metadata:
    profile: bytes | None = None  # ICC
    captured: str | None = None  # as in EXIF: "2024:05:31 18:02:11", followed by an offset such as "+02:00" if known
    focal: float | None = None  # in half diagonals
    origin: str | None = None  # of a panorama that was named after its input: a digest of that input
    dpi: tuple[float, float] | None = None  # for printing, along x and y
    has_full_chroma: bool = True  # no codec has halved its colours' resolution both ways
    camera: CameraTags = field(default_factory=dict, hash=False)
    photo: Photo | None = None
    channel_names: tuple[str, ...] = ()  # if its channels are measurements of their own, and no colours
    ground: Georeference | None = None  # of a panorama that is a map


@dataclass(frozen=True, slots=True)
class FrameShape:
    """A frame's size inside its letterbox bars, and the bars that were cut off."""

    size: Size
    bars: tuple[int, int] = (0, 0)  # pixels at each side, and at top and bottom

    @property
    def full_size(self) -> Size:
        return self.size[0] + 2 * self.bars[0], self.size[1] + 2 * self.bars[1]


@dataclass(frozen=True)
class YuvPlanes:
    """A video frame as it was decoded. Calling it gives its colours."""

    planes: list[Array]
    colour: str  # ffmpeg's tags
    full_range: bool

    def __call__(self) -> Pixels:
        from .yuv import to_rgb  # it loads numba, which decoding must not wait for

        return to_rgb(self.planes, self.colour, self.full_range)


@dataclass(frozen=True)
class Frame:
    """Upright pixels. Colour is made on demand, since most video frames never need it."""

    luma: Pixels  # uint8 or uint16: the cheapest thing that gives a grey image
    decode: Callable[[], Pixels]  # (H, W, 1 or 3) uint8 or uint16
    dtype: np.dtype[Any]  # what the caller gets back
    name: str
    valid: Mask | None = None  # None if every pixel is
    metadata: Metadata = Metadata()
    is_file: bool = False
    is_video: bool = False  # it comes from a video file, so it is no photo
    found_bars: tuple[int, int] = (0, 0)  # letterbox pixels at each side, and at top and bottom
    bars: tuple[int, int] = (0, 0)  # those that have been cut off
    channels: Pixels | None = None  # (H, W, C), if it has channels of their own. ``decode`` then gives their mean

    @property
    def size(self) -> Size:
        return self.luma.shape[1], self.luma.shape[0]

    @property
    def shape(self) -> FrameShape:
        return FrameShape(self.size, self.bars)

    def without_bars(self, bars: tuple[int, int]) -> "Frame":
        if not any(bars):
            return self
        window, valid = inside_bars(self.size, bars), self.valid
        return replace(
            self,
            luma=self.luma[window],
            decode=lambda: np.ascontiguousarray(self.decode()[window]),
            valid=None if valid is None else valid[window],
            channels=None if self.channels is None else self.channels[window],
            bars=bars,
        )


@dataclass(frozen=True)
class UnreadableFrame:
    """Holds the place of a damaged file, so that the others keep their indices."""

    reason: str


def inside_bars(size: Size, bars: tuple[int, int]) -> tuple[slice, slice]:
    """The rows and columns that letterbox bars leave of a frame."""
    return slice(bars[1], size[1] - bars[1]), slice(bars[0], size[0] - bars[0])


@dataclass(frozen=True)
class ReadLimits:
    """What a reader accepts as a frame."""

    max_pixels: float
    labels: bool = False  # values are kept exactly, whatever their type
