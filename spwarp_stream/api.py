"""``stitch``, ``stitch_all``, ``stitch_rig`` and ``stream``. The pipeline is imported only once the source is open."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, Literal, Never, Unpack

from .io.source import one_per_camera
from .options import (
    Blend,
    Channels,
    CropKind,
    Interpolation,
    Keywords,
    LensKind,
    MeshWeights,
    MotionKind,
    Options,
    Parts,
    Projection,
    Subjects,
    Switch,
    Warp,
    require,
)
from .pipeline.opening import open_and_load
from .runtime.progress import check_progress, reporting
from .wide_video import WideVideo

if TYPE_CHECKING:
    from .panorama import Panorama
    from .stitcher import Update

# A rig has no use for these.
_STILL_OPTIONS = "motion", "subjects", "blend", "denoise", "fill", "keep", "avoid", "positions"


def stitch(
    source: Any,
    *,
    progress: Callable[["Update"], object] | bool | None = None,
    motion: MotionKind | Literal["auto"] = Options.motion,
    subjects: Subjects = Options.subjects,
    lens: LensKind = Options.lens,
    warp: Warp = Options.warp,
    projection: Projection = Options.projection,
    rotate: Sequence[float] | None = Options.rotate,
    upright: bool = Options.upright,
    reference: int | None = Options.reference,
    lines: bool = Options.lines,
    weights: MeshWeights | Literal["default", "paper"] = Options.weights,
    blend: Blend = Options.blend,
    interpolation: Interpolation = Options.interpolation,
    exposure: Switch = Options.exposure,
    denoise: Switch = Options.denoise,
    crop: CropKind | Sequence[int] = Options.crop,
    fill: bool = Options.fill,
    keep: Parts | None = Options.keep,
    avoid: Parts | None = Options.avoid,
    positions: Any = Options.positions,
    scale: float = Options.scale,
    mask: Any = Options.mask,
    channels: Channels = Options.channels,
    start: float | None = Options.start,
    end: float | None = Options.end,
    max_megapixels: float = Options.max_megapixels,
    threads: int | None = Options.threads,
    **unknown: Never,
) -> "Panorama":
    """Make a panorama.

    Parameters
    ----------
    source : path, list of paths, or iterable of frames
        A video, a folder or a pattern such as ``"*.jpg"``; or frames, each a PIL image or an array
        of shape (H, W), (H, W, 3) RGB or (H, W, 4) RGBA, in uint8, uint16 or float from 0 to 1.
        Also a ``cv2.VideoCapture``, or ``"-"`` for a video on standard input.
    progress : True or callable, optional
        Show a bar, or call this with each frame's `Update`.
    motion : {"auto", "turn", "travel", "pass", "scroll"}
        How the view moves. ``"pass"`` is a fixed camera with something long going by, and
        ``"scroll"`` a screen recording.
    subjects : {"once", "remove", "trail"}
        What moves in the scene appears at most once and whole, not at all, or at several places
        along its path. The last two also take a camera that never moves.
    lens : {"auto", "rectilinear", "fisheye"}
        The kind of lens. Its focal length and distortion are estimated either way.
    warp : {"mesh", "apap-qh", "apap", "quasi-homography", "homography", "translation"}
        How frames are bent to fit each other.
    projection : {"auto", "plane", "cylinder", "sphere", "panini", "mercator", "stereographic"}
        The surface that holds the picture.
    rotate : (yaw, pitch, roll), optional
        Degrees by which to turn the view after levelling: right, up and clockwise. A flat picture takes a roll.
    upright : bool
        Make verticals vertical and parallel, as a shift lens does.
    reference : int, optional
        The index of the frame whose perspective is kept.
    lines : bool
        Match straight lines as well as points.
    weights : {"default", "paper"} or MeshWeights
        The balance of the mesh energy.
    blend : {"multiband", "linear", "median"}
        How overlapping frames are mixed.
    interpolation : {"auto", "bilinear"}
        The last resampling: sharp, unless the values are measurements; or the paper's, which is softer and faster.
    exposure : bool or "auto"
        Even out brightness and shading; ``"auto"`` unless the values are measurements. False changes no value.
    denoise : bool or "auto"
        Merge the frames that see a place; ``"auto"`` only if noise would show.
    crop : bool, "auto", "warp" or (left, top, right, bottom)
        Cut to the largest filled rectangle; ``"auto"`` only if that keeps most of the picture.
        ``"warp"`` bends the outline into a rectangle instead. A box is in the pixels that ``False`` gives.
    fill : bool
        Make up what no frame saw, inside the crop.
    keep, avoid : dict, optional
        By a frame's index, a box or a mask in its pixels, or a list of those. That part of the frame is shown;
        or is not, wherever another frame covers it.
    positions : (N, 2) array, path or "gps", optional
        Roughly where each photo lies, in any unit: an array, a CSV of file names with x and y, or Fiji's
        TileConfiguration.txt. ``"gps"`` reads the photos' tags, and gives a map with north up.
    scale : float
        Output pixels per input pixel.
    mask : path or (H, W) array, optional
        False, black or transparent where every frame is to be ignored.
    channels : {"rgb", "bgr"}
        The order of arrays, in and out. OpenCV's is ``"bgr"``. Files have their true colours either way.
    start, end : float, optional
        The part of a video file to use, in seconds.
    max_megapixels : float
        The largest canvas. One frame may have a quarter of it.
    threads : int, optional
        One per core by default. The result does not depend on it.

    Returns
    -------
    Panorama

    Raises
    ------
    InputError
        The source cannot be read as frames.
    OptionError
        An option is unknown, or has a value that it does not accept.
    AlignmentError
        The frames do not add up to a panorama.
    LimitError
        A frame or the canvas is larger than `max_megapixels` allows.
    OutputError
        The temporary folder is full.

    Warns
    -----
    StitchWarning
        Frames were left out, or the input is damaged.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> panorama = sp.stitch("sample_data/photos")
    >>> panorama.frames
    [0, 1, 2]
    >>> panorama.save("panorama.jpg")
    """
    # The options are spelled out above, since some editors complete nothing else.
    given = dict(locals())  # a copy, since a debugger adds to the original
    options = Options.parse(
        {name: value for name, value in given.items() if name in Keywords.__annotations__} | unknown
    )
    check_progress(progress)
    with open_and_load(source, options) as frames:
        from .panorama import Panorama
        from .pipeline.stitching import StitchPipeline
        from .stitcher import Update

        with closing(StitchPipeline(options)) as pipeline:
            with reporting(progress, frames.expected_frames, "frame") as report:
                pipeline.read(frames, (lambda added: report(Update(*added, pipeline))) if report else None)
            return Panorama(pipeline.finish(), options.channels)


def stitch_all(source: Any, **options: Unpack[Keywords]) -> Generator["Panorama", None, None]:
    """Make a panorama of every scene in an edited clip or a mixed folder.

    Parameters
    ----------
    source, **options
        As for `stitch`, but with no ``reference``.

    Yields
    ------
    Panorama
        One for each scene that makes one, in input order, once the whole source is read.

    Raises
    ------
    OptionError
        At once. The other errors of `stitch` come from the loop; `AlignmentError` only if no scene
        makes a panorama.

    Warns
    -----
    StitchWarning
        After the last one, naming the frames that are in none.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> [panorama.frames for panorama in sp.stitch_all("sample_data/photos")]
    [[0, 1, 2]]
    """
    checked = Options.parse(options)
    require(checked.reference is None, "reference", checked.reference, "left out when all scenes are stitched")

    def panoramas() -> Generator["Panorama", None, None]:
        with open_and_load(source, checked) as frames:
            from .panorama import Panorama
            from .pipeline.stitching import StitchPipeline

            with closing(StitchPipeline(checked)) as pipeline:
                pipeline.read(frames)
                yield from (Panorama(result, checked.channels) for result in pipeline.finish_all())

    return panoramas()


def stitch_rig(sources: Iterable[Any], **options: Unpack[Keywords]) -> WideVideo:
    """Join cameras that are fixed to each other into one wide video.

    Parameters
    ----------
    sources : list
        One for each camera, each as for `stitch`. Video files are paired by time, and anything else frame by frame.
    **options
        As for `stitch`, but with no ``motion``, ``subjects``, ``blend`` or ``denoise``. ``reference`` counts cameras,
        and ``start`` and ``end`` are times in the first video.

    Returns
    -------
    WideVideo
        One frame for each of the first camera's, while all cameras run.

    Raises
    ------
    InputError, OptionError
        At once, if there are fewer than two sources or an option is wrong. The other errors of `stitch` come when
        the video is used; `AlignmentError` names the cameras that do not overlap.

    Warns
    -----
    StitchWarning
        The recordings did not begin together, much of one is left out, or a camera has shifted.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> cameras = [[f"sample_data/photos/{number}.jpg"] * 2 for number in (1, 2, 3)]
    >>> len(list(sp.stitch_rig(cameras)))
    2
    """
    checked, listed = Options.parse(options), one_per_camera(sources)
    for name in _STILL_OPTIONS:
        require(getattr(checked, name) == getattr(Options, name), name, getattr(checked, name), "left out for a rig")
    return WideVideo(listed, checked, None)


def stream(source: Any, **options: Unpack[Keywords]) -> Generator["Update", None, None]:
    """Stitch frame by frame, pulling one frame for each update that is asked for.

    Parameters
    ----------
    source, **options
        As for `stitch`.

    Yields
    ------
    Update
        Any of them can give a preview or a panorama of all frames so far, also after the loop has
        ended or the source has raised.

    Raises
    ------
    OptionError
        At once. The other errors of `stitch` come from the loop, or from `Update.panorama`.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> for update in sp.stream("sample_data/photos"):
    ...     print(update.index, update.status)
    0 keyframe
    1 keyframe
    2 keyframe
    >>> update.panorama().keyframes
    [0, 1, 2]
    """
    checked = Options.parse(options)

    def updates() -> Generator["Update", None, None]:
        with open_and_load(source, checked) as frames:
            from .pipeline.stitching import StitchPipeline
            from .stitcher import Update

            pipeline = StitchPipeline(checked)
            with closing(pipeline.stream(frames)) as added:
                yield from (Update(*each, pipeline) for each in added)

    return updates()
