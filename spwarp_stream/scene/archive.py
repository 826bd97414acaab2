"""The pixels that are kept until a picture is made: keyframes, and candidate frames under one budget.

A generator is read once, so what to keep is the only choice that cannot be revised.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..features.extraction import Corners, Features
from ..imaging.frame import Frame, FrameShape, Metadata, Photo, YuvPlanes
from ..imaging.pyramid import Pyramid
from ..io.array_store import ArrayStore
from ..io.profiles import convert_profile
from .keyframe_image import KeyframeImage

_NO_PIXELS = np.zeros((0, 0, 1), np.uint8)


class Reason(Enum):
    """Why a frame is kept. It may be for several."""

    KEYFRAME = auto()
    SCAN = auto()  # a keyframe of a pass or a scroll
    CHOSEN = auto()  # the ``keep`` option names it
    VIEW = auto()  # to see what a subject or an overlay hides
    PIECE = auto()  # of a strip past near things
    BURST = auto()  # another photo of a keyframe's view
    NOISE = auto()  # to be merged into a keyframe of a clip with noise or flicker
    LIGHT = auto()  # from a change of exposure, to replace a keyframe that is worse lit
    ABRUPT = auto()  # from beside a flash, a cover or a change of focus, to replace a keyframe that it spoils


@dataclass(frozen=True)
class Budget:
    """Of candidate frames for each keyframe. Keyframes follow the ground covered, and so memory does.

    A camera that lingers earns candidates only with the logarithm of the time.
    """

    per_doubling: int = 6  # of the frames that a keyframe places: enough to outvote a subject, or to merge
    reserve: int = 10  # on top, for moments that will not come again


class ArchivedFrame(NamedTuple):
    image: KeyframeImage
    dtype: np.dtype[Any]
    metadata: Metadata


class FrameArchive:
    def __init__(self, budget: Budget | None = None) -> None:
        self.arrays = ArrayStore(0)  # on disk: each is read once or twice, and many are never shown
        self._photos = ArrayStore()  # a pair or a few small ones need not go there
        self._budget = budget or Budget()
        self._stored: dict[tuple[int, FrameShape], ArchivedFrame] = {}  # a scroll keeps the bars that a camera cuts
        self._kept: dict[Reason, dict[int, KeyframeImage]] = {reason: {} for reason in Reason}
        self._placed, self._spent = Counter[int](), Counter[int]()  # by keyframe: frames, and candidates
        self._reserve_spent = Counter[int]()
        self._thumbnails: dict[tuple[int, FrameShape, int], KeyframeImage] = {}
        self._colour: Metadata | None = None  # of the first frame in colour, whose profile all take

    def copy(self) -> "FrameArchive":
        """One that can be added to, while this one stays as it is. The two are closed together."""
        other = copy(self)
        other._stored, other._kept = dict(self._stored), {reason: dict(kept) for reason, kept in self._kept.items()}
        return other

    def keep(self, index: int, frame: Frame, reason: Reason, convert_colour: bool = True) -> None:
        """A frame that shows new ground, which needs no budget."""
        if (key := (index, frame.shape)) not in self._stored:
            self._stored[key] = ArchivedFrame(self._put(frame, convert_colour), frame.dtype, frame.metadata)
        self._kept[reason][index] = self._stored[key].image

    def earn(self, keyframe: int) -> None:
        """The keyframe has placed one more frame."""
        self._placed[keyframe] += 1

    def offer(self, index: int, frame: Frame, reason: Reason, keyframe: int) -> bool:
        """Keeps a candidate frame, if the budget of the ``keyframe`` that places it allows."""
        if (index, frame.shape) not in self._stored:
            rate, is_routine = self._budget.per_doubling, reason in (Reason.VIEW, Reason.NOISE)
            if not is_routine and self._reserve_spent[keyframe] < self._budget.reserve:
                self._reserve_spent[keyframe] += 1
            elif self._spent[keyframe] < rate * math.log2(1 + self._placed[keyframe] / rate):
                self._spent[keyframe] += 1
            else:
                return False
        self.keep(index, frame, reason)
        return True

    def keep_keyframe(self, index: int, frame: Frame, features: Features) -> Features:
        """Returns the features with their pyramids moved here too, where they may go to disk."""
        self.keep(index, frame, Reason.KEYFRAME)
        return self.with_pyramids_stored(features)

    def with_pyramids_stored(self, features: Features) -> Features:
        def stored(corners: Corners) -> Corners:
            pyramid = corners.pyramid()
            data, levels, step = self.arrays.put(pyramid.data), pyramid.levels, pyramid.step
            return replace(corners, pyramid=lambda: Pyramid(data(), levels, step))

        if (corners := features.dense_corners) is not features.tracking_corners:
            return replace(features, tracking_corners=stored(features.tracking_corners), dense_corners=stored(corners))
        # A tile's is seldom read again, and there are thousands.
        base, step = self.arrays.put(corners.pyramid().level(0).astype(np.float16)), corners.pyramid().step
        corners = replace(corners, pyramid=lambda: Pyramid.above(base(), step))
        return replace(features, tracking_corners=corners, dense_corners=corners)

    def set_aside(self, frame: Frame) -> Callable[[], Frame]:
        """Moves a frame that may never be wanted to disk, unconverted. What comes back serves only to be kept here."""
        luma = np.broadcast_to(_NO_PIXELS.dtype.type(0), frame.luma.shape)  # for the frame's size alone
        decode, bare = frame.decode, replace(frame, luma=luma, decode=_NO_PIXELS.copy)
        if not isinstance(decode, YuvPlanes):
            return partial(replace, bare, decode=self.arrays.put(decode()))
        planes, tags = [self.arrays.put(plane) for plane in decode.planes], (decode.colour, decode.full_range)
        return lambda: replace(bare, decode=YuvPlanes([plane() for plane in planes], *tags))

    def images(self, *reasons: Reason) -> dict[int, KeyframeImage]:
        """By frame: those that are kept for any of these reasons."""
        return {index: image for reason in reasons for index, image in self._kept[reason].items()}

    def frame(self, index: int, shape: FrameShape) -> ArchivedFrame:
        return self._stored[index, shape]

    def thumbnail(self, index: int, shape: FrameShape, zoom: float) -> KeyframeImage:
        """Halved as often as leaves it at least ``zoom`` times its size."""
        image, halvings = self._stored[index, shape].image, int(-math.log2(min(zoom, 1)))
        if halvings and (index, shape, halvings) not in self._thumbnails:
            self._thumbnails[index, shape, halvings] = image.shrunk(np.array(shape.size) / 2**halvings, self.arrays)
        return self._thumbnails.get((index, shape, halvings), image)

    def dtype(self, frames: Collection[tuple[int, FrameShape]]) -> np.dtype[Any]:
        """The deepest of the frames' types."""
        return np.result_type(*{self._stored[key].dtype for key in frames})

    def metadata(self, frames: Collection[tuple[int, FrameShape]]) -> Metadata:
        """What holds for their picture. The camera's tags are those of the first frame that has each."""
        found = [self._stored[key].metadata for key in sorted(frames, key=lambda key: key[0])]
        dates = [metadata.captured for metadata in found if metadata.captured]
        return Metadata(
            (self._colour or found[0]).profile,
            min(dates, default=None),
            dpi=Counter(metadata.dpi for metadata in found).most_common(1)[0][0],
            has_full_chroma=all(metadata.has_full_chroma for metadata in found),
            channel_names=found[0].channel_names,
            camera={key: value for metadata in reversed(found) for key, value in metadata.camera.items()},
        )

    def photos(self, frames: Collection[tuple[int, FrameShape]]) -> dict[int, Photo]:
        """Those of the frames that are files of their own."""
        return {key[0]: photo for key in frames if (photo := self._stored[key].metadata.photo)}

    def close(self) -> None:
        """The temporary file goes with the last panorama that can still show its keyframes alone."""
        self._stored.clear()
        self._thumbnails.clear()
        for kept in self._kept.values():
            kept.clear()
        self.arrays, self._photos = ArrayStore(0), ArrayStore(0)

    def _put(self, frame: Frame, convert_colour: bool) -> KeyframeImage:
        first = next(iter(self._stored.values())).metadata if self._stored else frame.metadata
        if (count := len(frame.metadata.channel_names)) != len(first.channel_names):
            raise InputError(
                f"{frame.name}: has {count or 'no'} channels of their own, but the first frame has "
                f"{len(first.channel_names) or 'none'}; give all frames the same channels"
            )
        pixels = frame.decode()
        if convert_colour and pixels.shape[2] == 3:
            self._colour = self._colour or frame.metadata
            pixels = convert_profile(pixels, frame.metadata.profile, self._colour.profile, frame.name)
        valid = None if frame.valid is None else self.arrays.put(frame.valid)
        planes = () if frame.channels is None else np.dsplit(frame.channels, frame.channels.shape[2])
        stored = (self._photos if frame.is_file else self.arrays).put(pixels)
        return KeyframeImage(stored, valid, channels=tuple(map(self.arrays.put, planes)))
