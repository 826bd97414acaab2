"""The pixels of the keyframes, kept until the picture is made."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..features.extraction import Corners, Features
from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..imaging.frame import Frame, Metadata, YuvPlanes
from ..imaging.pyramid import Pyramid
from ..imaging.resizing import size_within
from ..io.array_store import ArrayStore
from ..io.profiles import convert_profile
from ..options import Switch
from ..render.compositor import PlacedFrames
from ..render.exposure.white_level import are_values_kept, sensor_white
from ..render.merge.weighted_mean import merge
from ..runtime.types import Size
from ..runtime.workers import Workers
from ..scene.keyframe_image import KeyframeImage
from ..scene.trajectory import Trajectory

_NO_PIXELS = np.zeros((0, 0, 1), np.uint8)
_PREVIEW_SIDE = 1024  # pixels
_MOSTLY_DRAWN = 0.75  # of the placed frames: photos are nearly all drawn, while a slow clip has every other at most
_THUMBNAIL_PIXELS = 60_000  # a few of them span a preview


class KeyframeStore:
    def __init__(self) -> None:
        self.images: dict[int, KeyframeImage] = {}
        self._spares: dict[int, KeyframeImage] = {}
        self._arrays = ArrayStore(0)  # on disk: each is read once or twice, and many are never shown
        self._photos = ArrayStore()  # a pair or a few small ones need not go there
        self._dtypes: dict[int, np.dtype[Any]] = {}
        self._metadata: dict[int, Metadata] = {}
        self._thumbnails: dict[int, KeyframeImage] = {}
        self._colour: Metadata | None = None  # of the first frame in colour, whose profile all take

    def add_image(self, index: int, frame: Frame, convert_colour: bool = True) -> None:
        self.images[index] = self._put(index, frame, convert_colour)

    def add_view(self, index: int, frame: Frame) -> None:
        """A frame that is no keyframe."""
        self.images[index] = self._spares.get(index) or self._put(index, frame, True)

    def add_spare(self, index: int, frame: Frame) -> None:
        """Likewise, but not among the ``images``, from which subjects are found and strips are cut."""
        if index not in self._spares:
            self._spares[index] = self.images.get(index) or self._put(index, frame, True)

    def set_aside(self, frame: Frame) -> Callable[[], Frame]:
        """Moves a frame that may never be wanted to disk, unconverted. What comes back serves only to be added here."""
        decode, bare = frame.decode, replace(frame, luma=_NO_PIXELS, decode=_NO_PIXELS.copy)
        if not isinstance(decode, YuvPlanes):
            return partial(replace, bare, decode=self._arrays.put(decode()))
        planes, tags = [self._arrays.put(plane) for plane in decode.planes], (decode.colour, decode.full_range)
        return lambda: replace(bare, decode=YuvPlanes([plane() for plane in planes], *tags))

    @property
    def all_images(self) -> dict[int, KeyframeImage]:
        return self._spares | self.images

    def _put(self, index: int, frame: Frame, convert_colour: bool) -> KeyframeImage:
        pixels = frame.decode()
        if convert_colour and pixels.shape[2] == 3:
            self._colour = self._colour or frame.metadata
            pixels = convert_profile(pixels, frame.metadata.profile, self._colour.profile, frame.name)
        valid = None if frame.valid is None else self._arrays.put(frame.valid)
        self._dtypes[index], self._metadata[index] = frame.dtype, frame.metadata
        return KeyframeImage((self._photos if frame.is_file else self._arrays).put(pixels), valid)

    def add_keyframe(self, index: int, frame: Frame, features: Features) -> Features:
        """Returns the features with their pyramids moved here too, where they may go to disk."""
        self.add_image(index, frame)

        def stored(corners: Corners) -> Corners:
            pyramid = corners.pyramid()
            data, levels, step = self._arrays.put(pyramid.data), pyramid.levels, pyramid.step
            return replace(corners, pyramid=lambda: Pyramid(data(), levels, step))

        return replace(
            features, tracking_corners=stored(features.tracking_corners), dense_corners=stored(features.dense_corners)
        )

    def placed(self, trajectory: Trajectory, canvas: Size, exposure: Switch) -> PlacedFrames:
        """The trajectory's keyframes, less what it excludes from them."""
        whole = {keyframe: self.images.get(keyframe) or self._spares[keyframe] for keyframe in trajectory.grids}
        images = dict(whole)
        for keyframe, excluded in trajectory.exclusions.items():
            images[keyframe] = images[keyframe].without(excluded, self._arrays)
        return PlacedFrames(
            trajectory.grids, images, canvas, self.dtype(images), exposure, whole if trajectory.has_pieces else None
        )

    def merged(
        self, placed: PlacedFrames, trajectory: Trajectory, merges: Mapping[int, Sequence[int]], workers: Workers
    ) -> PlacedFrames:
        """With other frames merged into keyframes, as ``merges`` lists them."""
        if not merges:
            return placed
        stored, images, grid = self.all_images, dict(placed.images), cache(trajectory.grid)
        keyframes = [stored[keyframe] for keyframe in placed.grids]
        white, keeps = sensor_white(keyframes, placed.dtype), are_values_kept(keyframes, placed.dtype, placed.exposure)
        are_photos = len(set(placed.grids).union(*merges.values())) > _MOSTLY_DRAWN * len(trajectory.shapes)
        arrays = ArrayStore(0)  # which lasts as long as the result
        for keyframe, frames in merges.items():
            views = [(stored[index], grid(index)) for index in (keyframe, *frames)]
            images[keyframe] = replace(
                merge(views, white, keeps, are_photos, arrays, workers), valid=images[keyframe].valid
            )
        return replace(placed, images=images)

    def placed_thumbnails(self, grids: dict[int, Grid]) -> PlacedFrames:
        """Small copies of those keyframes, on a canvas of a preview's size."""
        canvas = Canvas.around(grids, min(_PREVIEW_SIDE / max(Canvas.around(grids, 1).size), 1))
        thumbnails = {keyframe: self._thumbnail(keyframe) for keyframe in grids}
        return PlacedFrames(canvas.place(grids), thumbnails, canvas.size, np.dtype(np.uint8))

    def _thumbnail(self, index: int) -> KeyframeImage:
        if index not in self._thumbnails:
            height, width = self.images[index].pixels().shape[:2]
            size = size_within((width, height), _THUMBNAIL_PIXELS)
            self._thumbnails[index] = self.images[index].shrunk(np.array(size), self._arrays)
        return self._thumbnails[index]

    def dtype(self, keyframes: Collection[int]) -> np.dtype[Any]:
        """The deepest of the keyframes' types."""
        return np.result_type(*{self._dtypes[index] for index in keyframes})

    def metadata(self, keyframes: Collection[int]) -> Metadata:
        found = [self._metadata[index] for index in keyframes]
        dates = [metadata.captured for metadata in found if metadata.captured]
        return Metadata((self._colour or found[0]).profile, min(dates, default=None))

    def close(self) -> None:
        self.images.clear()
        self._spares.clear()
        self._thumbnails.clear()
        self._arrays.close()
        self._photos.close()
