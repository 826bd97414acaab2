"""The result: a picture, and the layout that says where every frame went."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from .errors import InputError
from .geometry.grid import as_points
from .io.opencv import as_bgr, swapped
from .io.output import thumbnail_png
from .io.source import in_rgb_order, names_files, one_per_camera
from .options import Blend, Channels, Saving, require_choice
from .pipeline.replay import options_for, replay
from .pipeline.result import StitchResult
from .runtime.types import AnyPath, Mask, Pixels, Points
from .scene.camera import Camera, camera_of
from .scene.flaw import Flaw
from .scene.layout_data import LayoutData
from .scene.layout_file import read_layout, write_layout
from .wide_video import WideVideo


class Layout:
    """A panorama's geometry without its pixels. Get one from `Panorama.layout`, `WideVideo.layout` or `Layout.load`.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> sp.stitch("sample_data/photos").layout.save("rig.layout")
    >>> sp.Layout.load("rig.layout").render("sample_data/photos").frames
    [0, 1, 2]
    """

    def __init__(self, data: LayoutData) -> None:
        self._data = data

    def save(self, path: AnyPath) -> None:
        """Write the layout to the file ``path``, which every later release opens.

        Raises
        ------
        OutputError
            The file cannot be written. An existing one stays as it was.
        """
        write_layout(self._data, path)

    @classmethod
    def load(cls, path: AnyPath) -> "Layout":
        """Read the file ``path``, which `save` wrote.

        Raises
        ------
        InputError
            The file is missing, damaged, or from a later release.
        """
        return cls(read_layout(path))

    def to_panorama(self, index: int, points: Any) -> Points:
        """As `Panorama.to_panorama`, for the picture that the layout renders."""
        landed = self._data.trajectory.to_canvas(index, as_points(points))
        return np.asarray(landed - self._data.box[:2]).reshape(np.shape(points))

    def to_frame(self, index: int, points: Any) -> Points:
        """As `Panorama.to_frame`."""
        return self._data.trajectory.to_frame(index, as_points(points) + self._data.box[:2]).reshape(np.shape(points))

    def render(
        self,
        source: Any,
        *,
        blend: Blend | None = None,
        labels: bool = False,
        channels: Channels | None = None,
        threads: int | None = None,
    ) -> "Panorama":
        """Put other frames where the first ones went, with no matching.

        Parameters
        ----------
        source
            As for `stitch`, with frames of the same sizes in the same order.
        blend : {"multiband", "linear", "median"}, optional
            By default that of the first picture.
        labels : bool
            Copy each pixel unchanged from one frame, along the first picture's seams. Any numeric dtype is kept.
        channels : {"rgb", "bgr"}, optional
            The order of arrays, in and out. By default that of the first picture.
        threads : int, optional
            One per core by default.

        Returns
        -------
        Panorama

        Raises
        ------
        InputError
            A keyframe is missing, unreadable, or of another size.
        OptionError
            An argument has a value that it does not accept.
        """
        require_choice("labels", labels, (True, False))
        channels = self._data.channels if channels is None else channels
        require_choice("channels", channels, get_args(Channels))
        frames = source if names_files(source) else in_rgb_order(source, channels)
        panorama = Panorama(replay(self._data, frames, blend, labels, threads), channels)
        panorama.layout = self
        return panorama

    def play(self, source: Any, *, channels: Channels | None = None, threads: int | None = None) -> WideVideo:
        """Play each frame at its place on the panorama, or run a rig again with no calibration.

        Parameters
        ----------
        source
            The frames that the layout was made from, as for `render`. One that can be read only once is kept in a
            temporary file. For the layout of `stitch_rig`, a list with a source for each camera.
        channels, threads
            As for `render`.

        Returns
        -------
        WideVideo
            One frame for each that has a place, of the panorama's size.

        Raises
        ------
        InputError
            When the video is used: a frame is missing, unreadable, or of another size.
        OptionError
            An argument has a value that it does not accept.
        """
        data = self._data
        options = replace(options_for(data, threads), channels=data.channels if channels is None else channels)
        return WideVideo(one_per_camera(source, list(data.trajectory.shapes)) if data.rig else source, options, data)


class Panorama:
    """A stitched picture. Coordinates are x, y in upright, full-size pixels, with centres on integers.

    Attributes
    ----------
    image : ndarray
        (H, W, 3) in the order of ``channels``, or (H, W) for grey input, in the input's dtype.
        ``numpy.asarray(panorama)`` gives it too.
    mask : ndarray
        (H, W) bool, true where a frame covers the pixel.
    frames : list of int
        Indices of all input frames that have a place.
    keyframes : list of int
        Indices of the frames that the picture is made from.
    dropped : mapping of int to str
        Why each other frame has no place.
    motion : {"turn", "travel", "pass", "scroll"}
        How the view was taken to move.
    flaws : list of Flaw
        The places that are still wrong, worst first. Empty for a pass, a scroll, and what `Layout.render` gives.
    layout : Layout
        The geometry, to save and use again.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> panorama = sp.stitch("sample_data/photos")
    >>> place = panorama.to_panorama(1, [[480, 360]])
    >>> panorama.to_frame(1, place).round()
    array([[480., 360.]])
    """

    def __init__(self, result: StitchResult, channels: Channels) -> None:
        channels = "rgb" if result.metadata.channel_names else channels  # such channels keep their order
        image = as_bgr(result.image) if channels == "bgr" else result.image
        result = replace(result, image=image, layout=replace(result.layout, channels=channels))
        links = result.links if result.photos and result.layout.poses else []  # only a Hugin project needs them
        self._result, self._trajectory = replace(result, links=links), result.layout.trajectory
        self.image, self.mask, self.layout = result.image, result.mask, Layout(result.layout)
        self.frames, self.keyframes = sorted(self._trajectory.shapes), sorted(self._trajectory.grids)
        self.flaws: list[Flaw] = list(result.flaws)
        self.motion = self._trajectory.motion
        self.dropped: Mapping[int, str] = dict(self._trajectory.dropped)

    def to_panorama(self, index: int, points: Any) -> Points:
        """Where points of a frame are in `image`.

        Parameters
        ----------
        index : int
            One of `frames`.
        points : array_like
            (..., 2) x, y in that frame's pixels.

        Returns
        -------
        ndarray
            (..., 2) x, y in the panorama's pixels. What the crop cut off lies outside `image`.

        Raises
        ------
        InputError
            The frame has no place, or the points have another shape.
        """
        return Layout(self._result.layout).to_panorama(index, points)

    def to_frame(self, index: int, points: Any) -> Points:
        """Where points of `image` are in a frame: the inverse of `to_panorama`, with its parameters and errors.

        Returns
        -------
        ndarray
            (..., 2) x, y in the frame's pixels; NaN more than a tenth of the frame past its border.
        """
        return Layout(self._result.layout).to_frame(index, points)

    def camera(self, index: int) -> Camera:
        """The camera of one of `frames`.

        Raises
        ------
        InputError
            The frame has no place.
        """
        return camera_of(self._result.layout, index)

    def warped(self, index: int) -> tuple[Pixels, Mask]:
        """One of `keyframes` alone, whole and with its exposure corrected, where it lies in the picture.

        Returns
        -------
        image, mask : ndarray
            Of the shapes and types of `image` and `mask`. The image is 0 outside the mask.

        Raises
        ------
        InputError
            The frame is no keyframe, or the panorama is a copy, which has no keyframes' pixels.
        """
        if index not in self._trajectory.grids:
            raise InputError(f"frame {index} is no keyframe, so its pixels were not kept; the keep option makes it one")
        image, mask = self._result.kept_layers().render(index, self._result.layout.box)
        return as_bgr(image) if self._result.layout.channels == "bgr" else image, mask

    def save(self, path: AnyPath, *, quality: int | None = None, metadata: bool = False, layers: bool = False) -> None:
        """Write the file ``path``, in the format that its extension names.

        Parameters
        ----------
        path : path
            A ``.jpg``, ``.png``, ``.webp`` or ``.tif`` picture, an ``.html`` page to drag and zoom, or for a turn of
            photos a ``.pto`` project for Hugin.
        quality : int, optional
            From 1 to 100, for JPEG and WebP. WebP is lossless at 100.
        metadata : bool
            Keep the tags that tell of the camera, the lens and the location.
        layers : bool
            For a TIFF: add each keyframe as a positioned layer.

        Raises
        ------
        OptionError
            An argument has a value that it does not accept, or is of no use to the format.
        OutputError
            The extension is unknown, the picture is too large for the format, or the file cannot be
            written. An existing file stays as it was.
        """
        self._save(path, None, Saving(quality, metadata, layers))

    def _save(self, path: AnyPath, origin: str | None, saving: Saving) -> None:
        self._in_rgb().save(path, origin, saving)

    def _in_rgb(self) -> StitchResult:
        """With the picture as it is now, since a program may have changed it."""
        image = swapped(self.image) if self._result.layout.channels == "bgr" else self.image
        return replace(self._result, image=image, mask=self.mask)

    def __getstate__(self) -> dict[str, Any]:
        """The keyframes' pixels are in a temporary file, which no copy can take along."""
        return vars(self) | {"_result": replace(self._result, layers=None)}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Pixels:
        return np.array(self.image, dtype, copy=copy)

    def _repr_png_(self) -> bytes | None:
        """What a notebook shows."""
        result = self._in_rgb()
        return thumbnail_png(result.image, result.opaque, result.metadata)

    def __repr__(self) -> str:
        height, width = self.mask.shape
        return f"<Panorama {width} x {height} on {self._result.layout.surface_name}, from {len(self.frames)} frames>"
