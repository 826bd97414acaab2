"""Stitching frames that are pushed one at a time, and what is known after each."""

from dataclasses import dataclass, field
from typing import Any, Self, Unpack

from .io.opencv import as_bgr, swapped
from .options import Keywords, Options
from .panorama import Panorama
from .pipeline.ingest import Status
from .pipeline.stitching import StitchPipeline
from .runtime.types import Array, Points


@dataclass(frozen=True)
class Update:
    """What became of one frame. `stream`, `Stitcher.add` and the ``progress`` of `stitch` give these.

    Attributes
    ----------
    index : int
        The frame's position in the source, from 0.
    status : {"keyframe", "tracked", "pending", "skipped"}
        Kept for the picture; placed through a keyframe; overlapping nothing so far; unreadable or blank.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> update = next(sp.stream("sample_data/photos"))
    >>> update.index, update.status, update.preview().shape
    (0, 'keyframe', (720, 960, 3))
    """

    index: int
    status: Status
    _pipeline: StitchPipeline = field(repr=False, compare=False)

    def preview(self) -> Array:
        """A quick picture of everything so far, with the latest frame on top. It costs nothing unless called.

        Returns
        -------
        ndarray
            uint8, (H, W, 3) in the order of ``channels`` or (H, W) grey, at most 1024 pixels a side.
        """
        preview = self._pipeline.preview()
        return as_bgr(preview) if self._pipeline.options.channels == "bgr" else preview

    def outline(self) -> Points | None:
        """Where this frame lies in `preview`, as that is now.

        Returns
        -------
        ndarray or None
            (N, 2) x, y around the frame's border, or None if the frame has no place yet. On a closed ring it may
            pass an end of the preview.
        """
        return self._pipeline.outline(self.index)

    def panorama(self) -> Panorama:
        """The full-quality panorama of everything so far; see `Stitcher.panorama`."""
        return Panorama(self._pipeline.finish(), self._pipeline.options.channels)


class Stitcher:
    """Takes frames one at a time, from one thread at a time: for callbacks and cameras.

    Parameters
    ----------
    **options
        As for `stitch`.

    Raises
    ------
    OptionError
        An option is unknown, or has a value that it does not accept.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> with sp.Stitcher(scale=0.5) as stitcher:
    ...     for number in (1, 2):
    ...         update = stitcher.add(f"sample_data/photos/{number}.jpg")
    ...     stitcher.panorama().frames
    [0, 1]
    """

    def __init__(self, **options: Unpack[Keywords]) -> None:
        self._pipeline = StitchPipeline(Options.parse(options))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the threads and the temporary store. Panoramas already made stay valid."""
        self._pipeline.close()

    def add(self, frame: Any) -> Update:
        """Add the next frame. It is copied, so its buffer may be refilled.

        Parameters
        ----------
        frame : array, PIL image, or a photo's path
            An array is (H, W), (H, W, 3) or (H, W, 4) with alpha, in uint8, uint16 or float from 0 to 1.

        Returns
        -------
        Update

        Raises
        ------
        InputError, LimitError
            It is no frame, or too large. The stitcher stays as it was.
        StitchError
            The stitcher is closed.
        """
        frame = swapped(frame) if self._pipeline.options.channels == "bgr" else frame
        return Update(*self._pipeline.push(frame), self._pipeline)

    def panorama(self) -> Panorama:
        """The panorama of all frames so far. More may be added afterwards.

        Returns
        -------
        Panorama

        Raises
        ------
        AlignmentError, LimitError
            The frames do not add up to a panorama, or its canvas is too large.
        StitchError
            The stitcher is closed.
        """
        return Panorama(self._pipeline.finish(), self._pipeline.options.channels)
