"""Saying which of the user's options did nothing, since the motion or the frames left no room for them."""

from ..errors import warn
from ..options import SCAN_KINDS, MotionKind, Options

_CAMERA_OPTIONS = "subjects", "lens", "warp", "lines", "weights", "blend", "rotate", "upright", "keep", "avoid"
_LIGHT_OPTIONS = "exposure", "denoise"


def warn_of_unused_options(options: Options, motion: MotionKind, has_channels: bool) -> None:
    """``has_channels``: the frames hold separate channels in place of colours."""
    unused = [name for name in _LIGHT_OPTIONS if getattr(options, name) is True]
    if motion in SCAN_KINDS:
        unused += [name for name in _CAMERA_OPTIONS if getattr(options, name) not in (getattr(Options, name), {})]
        unused += ['crop="warp"'] * (options.crop == "warp")
        subject = f"a {motion}, which is copied from strips of the frames"
    elif has_channels:
        subject = "separate channels, whose values are kept"
    else:
        return
    if unused:
        warn(f"{' and '.join(unused)} {'have' if unused[1:] else 'has'} no effect on {subject}")
