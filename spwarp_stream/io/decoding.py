"""The arguments that make ffmpeg turn any video into upright frames of square pixels, in YUV4MPEG."""

from collections.abc import Sequence

from ..options import Options
from .ffmpeg import thread_arguments
from .probe import VideoInfo

BYTES_PER_PIXEL = {"gray": 1, "yuv420p": 1.5, "yuv444p": 3, "yuva444p": 4, "yuv420p16le": 3}
_HDR_TRANSFERS = ("smpte2084", "arib-std-b67")  # PQ and HLG
_WITH_ALPHA = ("yuva", "gbrap", "rgba", "bgra", "argb", "abgr", "ya8", "ya16", "pal8")  # how such formats' names start
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # ffmpeg's own pass over WebM's transparency
INDEXED = ("mov", "matroska")  # containers in which a seek lands on the keyframe before the time
_DELAYED = ("avi", "mpegvideo", "m4v")  # they time only the decoding, so B-frames make the first frame late
_FPS_MODE_SINCE, _SETTS_SINCE = (59, 27), (58, 76)  # libavformat of ffmpeg 5.1 and 4.4
_ASPECT_TOLERANCE = 1.02  # a change of resolution alters the shape this little by rounding, as 854 x 480 does


def pixel_format(info: VideoInfo) -> str:
    if any(transfer in info.colour for transfer in _HDR_TRANSFERS):
        return "yuv420p16le"
    if info.side_alpha or info.pixel_format.startswith(_WITH_ALPHA):
        return "yuva444p"
    if info.pixel_format.startswith(("gray", "mono")):
        return "gray"
    return "yuv420p" if "420" in info.pixel_format else "yuv444p"


def decoding_arguments(
    source: list[str], info: VideoInfo, options: Options, seekable: bool, more: Sequence[str] = ()
) -> list[str]:
    """``source`` are the arguments that open the input, and ``more`` are for the output."""
    before, after = ["-v", "error", *thread_arguments(options.threads)], ["-map", f"0:{info.stream}", *more]
    if info.side_alpha and info.codec in _ALPHA_DECODERS:
        before += ["-c:v", _ALPHA_DECODERS[info.codec]]
    if options.start:  # where a seek cannot be trusted, the frames before the start are decoded and dropped
        (before if seekable and info.container in INDEXED else after).extend(["-ss", f"{options.start:.6f}"])
    if options.end:
        after += ["-t", f"{options.end - (options.start or 0):.6f}"]
    # First too, since the filters copy a frame that the decoder still refers to, but not one that was converted.
    convert = f"format={pixel_format(info)}"
    after += ["-vf", ",".join([convert, *upright_filters(info), convert]), *every_frame_once(info.libavformat)]
    if (info.libavformat or _SETTS_SINCE) >= _SETTS_SINCE:
        after += ["-bsf:v", "setts=ts=N"]  # uneven timestamps would draw complaints that read as damage
    return [*before, *source, *after, "-strict", "-1", "-f", "yuv4mpegpipe", "-"]


def every_frame_once(libavformat: tuple[int, int] | None) -> list[str]:
    return ["-fps_mode" if (libavformat or _FPS_MODE_SINCE) >= _FPS_MODE_SINCE else "-vsync", "passthrough"]


def upright_filters(info: VideoInfo) -> list[str]:
    filters = ["setpts=PTS-STARTPTS"] if info.container in _DELAYED else []
    if not info.progressive:
        filters.append("bwdif=mode=send_frame:deint=interlaced")
    width, height = info.size
    if not (width % 2 or height % 2 or info.cropped):  # padding would change an odd size
        filters.append(_keep_shape(info.display_aspect))
    if info.pixel_aspect != 1:
        filters.append("scale='round(iw*max(sar,1))':'round(ih/min(sar,1))',setsar=1")
    return filters


def _keep_shape(aspect: float) -> str:
    """ffmpeg stretches each frame to the first one's size. One of another shape gets letterbox bars instead."""
    width = f"if(lt(dar*{_ASPECT_TOLERANCE},{aspect}),iw*{aspect}/dar,iw)"
    height = f"if(gt(dar/{_ASPECT_TOLERANCE},{aspect}),ih*dar/{aspect},ih)"
    return f"pad='2*ceil({width}/2)':'2*ceil({height}/2)':(ow-iw)/2:(oh-ih)/2"
