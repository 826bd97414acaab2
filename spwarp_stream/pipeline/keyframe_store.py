"""The pixels of the keyframes, kept until the picture is made."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..features.extraction import Corners, Features
from ..imaging.frame import Frame, Metadata
from ..imaging.pyramid import Pyramid
from ..imaging.resizing import size_within
from ..io.array_store import ArrayStore
from ..io.profiles import convert_profile
from ..render.coarse import KeyframeImage

_THUMBNAIL_PIXELS = 60_000


class KeyframeStore:
    def __init__(self) -> None:
        self.pictures: dict[int, KeyframeImage] = {}
        self._store = ArrayStore()
        self._frames: dict[int, tuple[np.dtype[Any], Metadata]] = {}
        self._thumbnails: dict[int, KeyframeImage] = {}
        self._colour: Metadata | None = None  # of the first frame in colour, whose profile all take

    def add(self, index: int, frame: Frame, convert: bool = True) -> None:
        pixels = frame.decode()
        if convert and pixels.shape[2] == 3:
            self._colour = self._colour or frame.metadata
            pixels = convert_profile(pixels, frame.metadata.profile, self._colour.profile, frame.name)
        self.pictures[index] = KeyframeImage(
            self._store.put(pixels), None if frame.valid is None else self._store.put(frame.valid)
        )
        self._frames[index] = frame.dtype, frame.metadata

    def keep(self, index: int, frame: Frame, features: Features) -> Features:
        """Add a keyframe, and return its features with their images moved to the store."""
        self.add(index, frame)

        def shelved(corners: Corners) -> Corners:
            pyramid = corners.pyramid()
            data, levels, step = self._store.put(pyramid.data), pyramid.levels, pyramid.step
            return replace(corners, pyramid=lambda: Pyramid(data(), levels, step))

        return replace(features, coarse=shelved(features.coarse), dense=shelved(features.dense))

    def thumbnail(self, index: int) -> KeyframeImage:
        if index not in self._thumbnails:
            height, width = self.pictures[index].pixels().shape[:2]
            size = size_within((width, height), _THUMBNAIL_PIXELS)
            self._thumbnails[index] = self.pictures[index].shrunk(np.array(size), self._store)
        return self._thumbnails[index]

    def dtype(self, keyframes: list[int]) -> np.dtype[Any]:
        """The deepest of the keyframes' types."""
        return np.result_type(*{self._frames[index][0] for index in keyframes})

    def metadata(self, keyframes: list[int]) -> Metadata:
        found = [self._frames[index][1] for index in keyframes]
        dates = [metadata.captured for metadata in found if metadata.captured]
        return Metadata((self._colour or found[0]).profile, min(dates, default=None))

    def close(self) -> None:
        self.pictures.clear()
        self._thumbnails.clear()
        self._store.close()
