"""The file that a layout is saved in: a zip of numpy arrays with one JSON header. docs/layouts.md gives the format."""

import json
import zipfile
import zlib
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..geometry.grid import Grid
from ..imaging.frame import FrameShape
from ..io.atomic import atomic_write
from ..mapping.trajectory import Trajectory
from ..options import Blend, MotionKind
from ..render.compositor import SeamLabels
from ..runtime.types import AnyPath, Array
from ..tracking.relative_pose import RelativePose
from .layout_data import LayoutData, Sphere, TimeRange

_FORMAT, _VERSION = "spwarp_stream layout", 2


def write_layout(layout: LayoutData, path: AnyPath) -> None:
    trajectory = layout.trajectory
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "motion": trajectory.motion,
        "excluding": list(trajectory.exclusions),
        "period": trajectory.period,
        "keyframes": list(trajectory.grids),
        "dropped": list(trajectory.dropped.items()),
        "projection": layout.projection,
        "canvas": layout.canvas,
        "box": layout.box,
        "owners_factor": layout.seams.factor,
        "sphere": layout.sphere,
        "blend": layout.blend,
        "times": layout.times,
    }
    poses = trajectory.relative_poses
    arrays = {
        "shapes": np.array([(i, *shape.size, *shape.bars) for i, shape in trajectory.shapes.items()], np.int64),
        "owners": layout.seams.owners,
        "tie_frames": np.array(
            [(i, *pose.keyframes, len(pose.parallax)) for i, pose in poses.items()], np.int64
        ).reshape(-1, 4),
        "tie_homographies": np.array([pose.keyframe_from_frame for pose in poses.values()]).reshape(-1, 2, 3, 3),
        "tie_parallax": np.concatenate([np.zeros((0, 4), np.float16), *(pose.parallax for pose in poses.values())]),
    } | {f"grid_{keyframe}": grid.vertices for keyframe, grid in trajectory.grids.items()}
    arrays |= {f"excluded_{keyframe}": mask for keyframe, mask in trajectory.exclusions.items()}
    if layout.mask is not None:
        arrays["mask"] = layout.mask
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member("layout.json"), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # dated 1980, so that equal layouts give equal bytes
    member.compress_type = zipfile.ZIP_DEFLATED
    return member


def read_layout(path: AnyPath) -> LayoutData:
    try:
        with open(path, "rb") as file:
            try:
                return _read(zipfile.ZipFile(file), path)
            except (
                zipfile.BadZipFile,
                zlib.error,
                EOFError,
                OSError,
                LookupError,
                ValueError,
                TypeError,
                RuntimeError,
            ):
                raise InputError(f"{path}: not a layout, or a damaged one") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _read(archive: zipfile.ZipFile, path: AnyPath) -> LayoutData:
    header = json.loads(archive.read("layout.json"))
    _check(header["format"] == _FORMAT)
    if header["version"] == 1:  # it does not say how the camera moved, and excludes nothing
        header |= {"motion": "travel" if header["projection"] == "plane" else "turn", "excluding": []}
    elif header["version"] != _VERSION:
        raise InputError(
            f"{path}: layout version {header['version']!r} is unknown to this release, "
            f"which reads versions up to {_VERSION}; upgrade spwarp-stream"
        )
    (width, height), (left, top, right, bottom) = header["canvas"], header["box"]
    layout = LayoutData(
        trajectory=_read_trajectory(archive, header),
        projection=str(header["projection"]),
        canvas=(int(width), int(height)),
        box=(int(left), int(top), int(right), int(bottom)),
        seams=SeamLabels(_read_array(archive, "owners", 2), float(header["owners_factor"])),
        sphere=header["sphere"] and Sphere(*map(float, header["sphere"])),
        blend=header["blend"],
        mask=_read_array(archive, "mask", 2) if "mask.npy" in archive.namelist() else None,
        times=TimeRange(*header["times"]),
    )
    _check(0 <= left < right <= width and 0 <= top < bottom <= height and header["period"] in (0, width))
    _check(layout.blend in get_args(Blend) and layout.seams.owners.size > 0 and layout.seams.factor > 0)
    return layout


def _read_trajectory(archive: zipfile.ZipFile, header: dict[str, Any]) -> Trajectory:
    shapes = {i: FrameShape((w, h), (x, y)) for i, w, h, x, y in _read_array(archive, "shapes", 2).tolist()}
    period = float(header["period"])
    grids = {k: Grid(shapes[k].size, _read_array(archive, f"grid_{k}", 3), period) for k in header["keyframes"]}
    frames, parallax = _read_array(archive, "tie_frames", 2), _read_array(archive, "tie_parallax", 2)
    _check(parallax.shape == (frames[:, 3].sum(), 4))
    parts = np.split(parallax, np.cumsum(frames[:, 3]))[:-1]
    records = zip(frames.tolist(), _read_array(archive, "tie_homographies", 4), parts, strict=True)
    poses = {index: RelativePose((a, b), homographies, part) for (index, a, b, _), homographies, part in records}
    # The kernels trust these shapes.
    _check(bool(grids) and all(min(grid.cells) > 0 and grid.vertices.shape[2] == 2 for grid in grids.values()))
    _check(all(min(shape.size) > 0 for shape in shapes.values()) and shapes.keys() == grids.keys() | poses.keys())
    for pose in poses.values():
        _check(set(pose.keyframes) <= grids.keys() and pose.keyframe_from_frame.shape == (2, 3, 3))
    exclusions = {k: _read_array(archive, f"excluded_{k}", 2) for k in header["excluding"]}
    _check(all(k in grids and mask.dtype == bool and mask.size for k, mask in exclusions.items()))
    _check(header["motion"] in get_args(MotionKind))
    dropped = {int(index): str(reason) for index, reason in header["dropped"]}
    return Trajectory(header["motion"], shapes, grids, poses, dropped, exclusions)


def _read_array(archive: zipfile.ZipFile, name: str, rank: int) -> Array:
    with archive.open(f"{name}.npy") as member:
        values = np.lib.format.read_array(member, allow_pickle=False)
        _check(not member.read(1) and values.ndim == rank and np.isfinite(values).all())
    return values


def _check(condition: Any) -> None:
    if not condition:
        raise ValueError("inconsistent layout")
