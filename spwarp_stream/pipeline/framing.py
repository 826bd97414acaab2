"""The picture's last box, and what is drawn into it where no frame could be."""

from ..errors import OptionError, warn
from ..options import Options
from ..render.compositor import Composite
from ..render.crop import cropped_out
from ..render.draft import Draft
from ..render.poles import POLE_REACH, close_poles
from ..runtime.types import Box
from ..scene.layout_data import LayoutData
from .reconstruction import Reconstruction
from .snapshot import Job


def framed(found: Box, reconstruction: Reconstruction, options: Options) -> Box:
    """The user's box, or else the one that was ``found``, out to any pole that it nearly reaches."""
    (left, top, right, bottom), (width, height) = found, reconstruction.canvas
    if isinstance(options.crop, tuple):
        if options.crop[2] > width or options.crop[3] > height:
            raise OptionError(f"crop={options.crop} reaches past the picture, which uncropped is {width} x {height}")
        return options.crop
    if (sphere := reconstruction.sphere) and reconstruction.projection == "sphere" and right - left == width:
        upper, lower = map(round, sphere.pole_rows)
        top = 0 if upper == 0 and top < POLE_REACH * width else top
        bottom = height if lower == height and height - bottom < POLE_REACH * width else bottom
    return left, top, right, bottom


def warn_of_cropped(draft: Draft, job: Job) -> None:
    if job.options.crop in (True, "warp") and (lost := cropped_out(draft.coarse, draft.picture)):
        warn(
            f"the crop leaves out most of {job.snapshot.log.describe_all(sorted(lost))}; for a rectangle that holds "
            "more, give crop a box (--crop LEFT,TOP,RIGHT,BOTTOM), and fill (--fill) its corners"
        )


def complete(composite: Composite, layout: LayoutData, fills: bool) -> None:
    """In place. The mask goes on telling what was seen."""
    left, top, right, bottom = layout.box
    is_ring = layout.trajectory.period == right - left
    if layout.sphere and layout.projection == "sphere" and is_ring:
        upper, lower = map(round, layout.sphere.pole_rows)
        close_poles(composite.image, composite.mask, (upper == top, lower == bottom))
    if fills:
        from ..render.fill import fill_unseen  # its imports are slow

        fill_unseen(composite.image, composite.mask, is_ring)
