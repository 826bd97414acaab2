"""A turn of photos as a Hugin project: its view, each photo's camera, and control points.

The format is that of the PanoTools scripts. Hugin has no mesh, so its picture is the one before parallax is corrected.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import rq

from ..errors import OutputError
from ..geometry.cameras import half_diagonal
from ..geometry.homography import Matches
from ..geometry.optics import Lens
from ..geometry.points import centre, lengths, scatter
from ..geometry.pose import Angles, Pose
from ..geometry.surfaces import Surface, angles_off_axis
from ..imaging.frame import FrameShape, Photo
from ..io.atomic import atomic_write
from ..runtime.types import AnyPath, Points, Rays, Rotation
from .camera import pose_of
from .layout_data import LayoutData

_PROJECTIONS = {"plane": 0, "cylinder": 1, "sphere": 2, "stereographic": 4, "mercator": 5, "panini": 19}  # by number
_RECTILINEAR, _FISHEYE = 0, 3  # likewise, of a lens
_QUARTER_TURNS = {1: 0, 6: 1, 3: 2, 8: 3}  # clockwise, that set a stored photo upright, by its EXIF orientation
_READ_BY_HUGIN = ".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".ppm", ".pgm"
_CONTROL_POINTS = 25  # for each pair, as Hugin's own detector keeps
_LENS_SAMPLES = 50  # radii


class _View(NamedTuple):
    """Hugin's canvas is symmetric about the point that it looks at."""

    view_from_level: Rotation
    radius: float  # pixels per radian there
    corners: Points  # the picture's top left and bottom right, from there


def write_project(
    path: AnyPath, layout: LayoutData, photos: Mapping[int, Photo], links: Iterable[tuple[int, int, Matches]]
) -> None:
    """``links`` are two keyframes and their matches."""
    trajectory, links = layout.trajectory, list(links)
    if cause := _why_not(layout, photos, bool(links)):
        raise OutputError(f"{path}: a Hugin project holds a turn of photos, but {cause}; save the picture instead")
    poses = {k: pose for k in sorted(trajectory.grids) if (pose := pose_of(trajectory, layout.poses, k))}
    view, numbers = _fit_view(layout), {keyframe: number for number, keyframe in enumerate(poses)}
    lines, lenses = ["# hugin project file", "#hugin_ptoversion 2", _view_line(layout, view), "m i0"], dict[str, int]()
    for keyframe, pose in poses.items():
        shape, (file, orientation) = trajectory.shapes[keyframe], photos[keyframe]
        turns = _QUARTER_TURNS[orientation]
        width, height = shape.full_size[:: -1 if turns % 2 else 1]
        kind, lens = _lens(pose.lens, shape, turns)
        first = lenses.setdefault(f"{width} {height} {kind} {np.round(list(lens.values()), 6)}", numbers[keyframe])
        values = [
            f"{name}{value:.8f}" if first == numbers[keyframe] else f"{name}={first}" for name, value in lens.items()
        ]
        yaw, pitch, roll = Angles.of(view.view_from_level @ pose.angles.rotation @ Angles(roll=90 * turns).rotation)
        angles = f"y{yaw:.6f} p{pitch:.6f} r{roll:.6f}"
        lines.append(f'i w{width} h{height} f{kind} {" ".join(values)} {angles} n"{_seen_from(path, file)}"')
    lines += [f"v y{number} p{number} r{number}" for number in range(1, len(poses))] + ["v"]
    for source, target, matches in links:
        if source in poses and target in poses:
            ends = [(poses[k], trajectory.shapes[k], _QUARTER_TURNS[photos[k].orientation]) for k in (source, target)]
            for x, y, other_x, other_y in _control_points(matches, ends):
                pair = f"n{numbers[source]} N{numbers[target]}"
                lines.append(f"c {pair} x{x:.2f} y{y:.2f} X{other_x:.2f} Y{other_y:.2f} t0")
    with atomic_write(path) as project:
        project.write(os.fsencode("\n".join([*lines, ""])))


def _why_not(layout: LayoutData, photos: Mapping[int, Photo], has_links: bool) -> str | None:
    if not photos.keys() >= layout.trajectory.grids.keys():
        return "these frames are no files of their own"
    if not layout.poses:
        return f'the motion here is {layout.trajectory.motion!r}; if the camera did turn, say motion="turn" (--motion)'
    if not has_links:
        return "a layout keeps no control points"
    for file, orientation in photos.values():
        if (
            orientation not in _QUARTER_TURNS
            or file.suffix.lower() not in _READ_BY_HUGIN
            or set('"\n') & set(str(file))
        ):
            return (
                f"Hugin cannot take {file.name}: it reads JPEG, PNG and TIFF, unmirrored and with no quote in the name"
            )
    return None


def _seen_from(project: AnyPath, file: Path) -> str:
    try:
        return Path(os.path.relpath(os.path.realpath(file), Path(os.path.realpath(project)).parent)).as_posix()
    except ValueError:  # another drive
        return file.as_posix()


def _fit_view(layout: LayoutData) -> _View:
    """To where the keyframes' rays land on the canvas."""
    grids, poses = layout.trajectory.grids, layout.poses
    keyframes = [k for k in poses if not layout.trajectory.exclusions.get(k, np.zeros(1, bool)).all()]
    rays = np.vstack([poses[k].rays(scatter(grids[k].size), grids[k].size) for k in keyframes])
    landed = np.vstack([grids[k](scatter(grids[k].size)) for k in keyframes])
    if layout.facing is None:
        return _fit_plane(rays, landed, _edges(layout))
    surface = Surface(layout.facing.rotation.T, 1.0, layout.projection)
    # Within a quarter turn of the origin no ray wraps, and each projection is exact.
    ahead = angles_off_axis(rays @ surface.surface_from_world.T)
    ahead = ahead <= max(np.pi / 2, np.median(ahead))
    if period := layout.trajectory.period:
        landed[:, 0] = (landed[:, 0] + 0.5) % period - 0.5
    on_unit, landed = (each[ahead] @ (1, 1j) for each in (surface.project(rays, 0), landed))
    (factor, origin), *_ = np.linalg.lstsq(np.column_stack([on_unit, np.ones(len(landed))]), landed)
    radius = period / (2 * np.pi) if period else abs(factor)
    if abs(factor.imag) > factor.real:  # a vertical pan, which Hugin can lay only on its side
        along, around = (_edges(layout) - (origin.real, origin.imag)).T
        return _View(surface.surface_from_world, radius, np.column_stack([-around[::-1], along]))
    return _View(surface.surface_from_world, radius, _edges(layout) - (origin.real, origin.imag))


def _edges(layout: LayoutData) -> Points:
    return np.reshape(layout.box, (2, 2)) - 0.5


def _fit_plane(rays: Rays, landed: Points, edges: Points) -> _View:
    """The homography from rays to the canvas is a pinhole's matrix times a rotation."""
    middle, spread = landed.mean(axis=0), landed.std()
    x, y, none = *np.hsplit((landed - middle) / spread, 2), np.zeros_like(rays)
    rows = np.block([[rays, none, -x * rays], [none, rays, -y * rays]])
    homography = np.linalg.svd(rows, full_matrices=False)[2][-1].reshape(3, 3)
    pinhole, rotation = rq(homography * np.sign(np.linalg.det(homography)))
    signs = np.sign(pinhole.diagonal())
    pinhole = pinhole * signs / abs(pinhole[2, 2])
    radius, origin = spread * pinhole.diagonal()[:2].mean(), middle + spread * pinhole[:2, 2]
    return _View(signs[:, None] * rotation, radius, edges - origin)


def _view_line(layout: LayoutData, view: _View) -> str:
    half = np.ceil(np.abs(view.corners).max(axis=0))
    if layout.projection in ("cylinder", "sphere", "mercator"):
        half[0] = min(half[0], np.floor(np.pi * view.radius + 1e-6))
    reach = half[0] / view.radius
    field = {"plane": np.arctan(reach), "panini": 2 * np.arctan(reach / 2), "stereographic": 2 * np.arctan(reach / 2)}
    (left, top), (right, bottom) = np.rint(view.corners + half).clip(0, 2 * half).astype(int)
    degrees = 360 if layout.trajectory.period else 2 * np.degrees(field.get(layout.projection, reach))
    shape = ' P"100 0 0"' if layout.projection == "panini" else ""
    return (
        f"p f{_PROJECTIONS[layout.projection]} w{2 * half[0]:.0f} h{2 * half[1]:.0f} v{degrees:.6f}{shape} E0 R0 "
        f'S{left},{right},{top},{bottom} n"TIFF_m c:LZW r:CROP"'
    )


def _lens(lens: Lens, shape: FrameShape, turns: int) -> tuple[int, dict[str, float]]:
    """Hugin's radius is a quartic in the ideal lens's, both in halves of the shorter side, and 1 where that is 1."""
    unit, kind = min(shape.full_size) / 2, _RECTILINEAR if lens.curvature >= 1 else _FISHEYE
    radii = np.linspace(0, 1, _LENS_SAMPLES)[1:]
    angles = angles_off_axis(lens.rays(np.column_stack([radii, 0 * radii]) + lens.centre))
    radii *= half_diagonal(shape.size) / unit
    ideal = np.tan(angles) if kind == _RECTILINEAR else angles
    focal = 1 / np.interp(1, radii, ideal)
    ideal *= focal
    a, b, c = np.linalg.lstsq(ideal[:, None] ** [4, 3, 2] - ideal[:, None], radii - ideal)[0]
    half_width = shape.full_size[turns % 2] / 2 / unit / focal
    field = 2 * np.degrees(np.arctan(half_width) if kind == _RECTILINEAR else half_width)
    offset = complex(*lens.centre) * half_diagonal(shape.size) * (-1j) ** turns
    return kind, {"v": field, "a": a, "b": b, "c": c, "d": offset.real, "e": offset.imag}


def _control_points(matches: Matches, ends: list[tuple[Pose, FrameShape, int]]) -> Points:
    """(N, 4) in the stored photos' pixels, spread over the half of the matches that has the least parallax."""
    points = matches.source, matches.target
    one, other = (pose.rays(own, shape.size) for (pose, shape, _), own in zip(ends, points, strict=True))
    misses = np.linalg.norm(one - other, axis=1)
    distances, chosen = np.where(misses <= np.median(misses), np.inf, 0), list[int]()
    while len(chosen) < _CONTROL_POINTS and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, lengths(matches.source - matches.source[chosen[-1]]))
    stored = []
    for (_, shape, turns), own in zip(ends, points, strict=True):
        turned = (own[chosen] - centre(shape.size)) @ (1, 1j) * (-1j) ** turns
        stored.append(np.column_stack([turned.real, turned.imag]) + centre(shape.full_size)[:: -1 if turns % 2 else 1])
    return np.hstack(stored)
