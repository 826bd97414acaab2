"""The clean plate: a layout's panorama with nothing in it that moves, for frames to be played on."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...features.extraction import PreparedFrame
from ...geometry.grid import Grid
from ...geometry.homography import Matches, fit_homography, frame_shift
from ...geometry.points import inside, mil, scatter
from ...imaging.frame import Frame
from ...imaging.neighbourhoods import dilated
from ...options import Options
from ...pipeline.composition import compose_layout
from ...pipeline.extra_views import ViewSampler
from ...render.components import connected_components
from ...runtime.types import Homography, Mask, Pixels, Size
from ...runtime.workers import Workers, serial_blas
from ...scene.archive import FrameArchive, Reason
from ...scene.layout_data import LayoutData
from ...scene.overlay_masks import OverlayMasks
from ...segmentation.watch import LayerWatch
from ..pixel_format import PixelFormat

_OUTSKIRTS = 0.25  # of the frame, at each side: where logos and scores are put
_OVERLAY_MARGIN = 20  # mil: the plain panel behind a logo's strokes is often not found
_STEP_POINTS = 40  # that tell the motion from one frame to the next; half of them must stay in view


class PlacedFrame(NamedTuple):
    number: int  # its index in the source
    frame: Frame
    time: float


class Plate(NamedTuple):
    image: Pixels  # (H, W, 1 or 3) uint8 or uint16
    mask: Mask
    format: PixelFormat
    fixed: dict[Size, Mask | None]  # by the frames' size: logos and borders, which would float over the scene


def clean_plate(frames: Iterable[PlacedFrame], layout: LayoutData, workers: Workers) -> Plate:
    """A layout's own keyframes may show a subject, with nothing to put in its place. So views are chosen again."""
    trajectory, watch = layout.trajectory, LayerWatch()
    is_camera = trajectory.motion in ("turn", "travel") and bool(trajectory.relative_poses)
    with closing(FrameArchive()) as archive:
        sampler, before = ViewSampler(archive, watch, always=False), None
        for index, frame, _ in frames:
            if index in layout.drawn_frames:
                archive.keep(index, frame, Reason.KEYFRAME)
            if is_camera:
                with serial_blas():
                    grid, prepared = trajectory.grid(index), PreparedFrame(frame)
                    step, before = _step(before, grid), grid
                    watch.mark(prepared)
                    watch.add(index, prepared.pyramid, frame.size, step)
                    if pose := trajectory.relative_poses.get(index):
                        archive.earn(pose.reference_keyframe)
                    sampler.add(index, frame, pose, 0j if step is None else frame_shift(step, frame.size))
        sampler.flush_into(archive)
        with serial_blas():
            views = archive.images(Reason.KEYFRAME, Reason.VIEW)
            has_layers = trajectory.exclusions or views.keys() - layout.drawn_frames
            if is_camera and has_layers and not trajectory.has_pieces:
                from ...pipeline.layering import separate_layers  # its imports are slow

                # On the move, near things differ between views too, and must stay. A median shows no subject.
                none_shown = Options(subjects="remove") if trajectory.motion == "turn" else Options(blend="median")
                cleared = separate_layers(trajectory, views, watch, {}, True, none_shown, workers)
                layout = replace(layout, trajectory=cleared)
            plate, _ = compose_layout(layout, archive, layout.blend, workers)
        keyframes = [views[keyframe].pixels() for keyframe in trajectory.grids]
        pixel_format = PixelFormat.of(keyframes, plate.image.dtype, layout)
    image = np.rint(plate.image * np.float32(65535)).astype(np.uint16) if plate.image.dtype.kind == "f" else plate.image
    fixed = {shape.size: _hidden(watch.fixed(shape.size)) for shape in set(trajectory.shapes.values())}
    return Plate(np.atleast_3d(image), plate.mask, pixel_format, fixed)


def _hidden(fixed: OverlayMasks) -> Mask | None:
    """The border, and the overlays near it. In the middle, what stays put is more likely a subject that is followed."""
    if fixed.overlays is None:
        return fixed.border
    labels, hidden = connected_components(fixed.overlays), fixed.overlays.copy()
    for piece in (labels == label for label in np.unique(labels[fixed.overlays])):
        middle = np.argwhere(piece).mean(axis=0) / piece.shape
        hidden[piece] = np.abs(middle - 0.5).max() > 0.5 - _OUTSKIRTS
    hidden = dilated(hidden, round(_OVERLAY_MARGIN * mil(hidden.shape)))
    return hidden if fixed.border is None else hidden | fixed.border


def _step(before: Grid | None, grid: Grid) -> Homography | None:
    """frame_from_before."""
    if before is None or before.size != grid.size:
        return None
    points = scatter(grid.size, _STEP_POINTS)
    landed = grid.inverse(before(points))
    stays = inside(landed, grid.size)
    return fit_homography(Matches(points[stays], landed[stays])) if stays.mean() > 0.5 else None
