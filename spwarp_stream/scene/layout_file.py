"""The file that a layout is saved in: a zip of numpy arrays with one JSON header. docs/layouts.md gives the format."""

import json
import math
import zipfile
from dataclasses import astuple
from typing import Any, get_args

import numpy as np

from ..errors import InputError, LimitError
from ..geometry.grid import Grid
from ..geometry.optics import Lens
from ..geometry.pose import Angles, Pose
from ..imaging.frame import FrameShape
from ..imaging.georeference import Georeference
from ..io.atomic import atomic_write
from ..options import MotionKind, Options, Projection
from ..runtime.types import AnyPath, Array
from .layout_data import LayoutData, SeamLabels, Sphere, TimeRange
from .relative_pose import RelativePose
from .trajectory import Trajectory

_FORMAT, _VERSION = "spwarp_stream layout", 2
_MAX_MEMBER_BYTES = 1 << 30  # unpacked; four times the mask of the largest frame that is read by default
_MAX_CANVAS_PER_KEYFRAME_PIXEL = 100  # for a canvas past the default limit: a scale of 10, or a strip that is 99% empty
_MAX_COORDINATE = 1 << 30  # pixels; the kernels count them in 32 bits
_MIN_ZOOM = 1e-4  # canvas pixels per frame pixel; at less, a whole frame is one pixel


def write_layout(layout: LayoutData, path: AnyPath) -> None:
    trajectory = layout.trajectory
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "motion": trajectory.motion,
        "excluding": list(trajectory.exclusions),
        "pieces": trajectory.has_pieces,
        "rectangled": trajectory.is_rectangled,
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
        "exposure": layout.exposure,
        "channels": layout.channels,
        "rig": layout.rig,
        "merges": list(layout.merges.items()),
        "mended_score": layout.mended_score,
        "interpolation": layout.interpolation,
        "reference": layout.reference,
        "fill": layout.fill,
        "scale": layout.scale,
        "ground": layout.ground,
        "choosing": list(trajectory.choices),
        "poses": [(keyframe, angles, astuple(lens)) for keyframe, (angles, lens) in layout.poses.items()],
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
    arrays |= {f"chosen_{keyframe}": choice for keyframe, choice in trajectory.choices.items()}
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
            except (InputError, LimitError, MemoryError):
                raise
            except Exception:  # zip, zlib, JSON and numpy each have their own types
                raise InputError(f"{path}: not a layout, or a damaged one") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _read(archive: zipfile.ZipFile, path: AnyPath) -> LayoutData:
    _check(all(member.file_size <= _MAX_MEMBER_BYTES for member in archive.infolist()))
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
        projection=header["projection"],
        canvas=(int(width), int(height)),
        box=(int(left), int(top), int(right), int(bottom)),
        seams=SeamLabels(_read_array(archive, "owners", 2, "iu"), float(header["owners_factor"])),
        sphere=None if header["sphere"] is None else Sphere(*map(float, header["sphere"])),
        blend=header["blend"],
        mask=_read_array(archive, "mask", 2, "b") if "mask.npy" in archive.namelist() else None,
        times=TimeRange(*header["times"]),
        exposure=header.get("exposure", "auto"),
        channels=header.get("channels", "rgb"),
        rig=header.get("rig") is True,
        merges={keyframe: tuple(frames) for keyframe, frames in header.get("merges", [])},
        mended_score=None if header.get("mended_score") is None else float(header["mended_score"]),
        interpolation=header.get("interpolation", "bilinear"),
        reference=header.get("reference"),
        fill=header.get("fill") is True,
        ground=_georeference(*header["ground"]) if header.get("ground") else None,
        scale=float(header.get("scale", 1)),
        poses={keyframe: _pose(angles, lens) for keyframe, angles, lens in header.get("poses", [])},
    )
    _check(layout.poses.keys() <= layout.trajectory.grids.keys() and 0 < layout.scale < math.inf)
    _check(header["period"] in (0, width))
    _check(not layout.rig or sorted(layout.trajectory.shapes) == list(range(len(layout.trajectory.grids))))
    for keyframe, frames in layout.merges.items():
        _check(keyframe in layout.trajectory.grids and keyframe not in frames)
        _check(all(type(index) is int and index in layout.trajectory.shapes for index in frames))
    _check_geometry(layout)
    # Making options of these checks them.
    Options(blend=layout.blend, exposure=layout.exposure, channels=layout.channels, **layout.times._asdict())
    Options(interpolation=layout.interpolation, reference=layout.reference)
    _check(layout.projection in get_args(Projection) and layout.projection != "auto")
    keyframe_pixels = sum(math.prod(grid.size) for grid in layout.trajectory.grids.values())
    if width * height > max(Options.max_megapixels * 1e6, _MAX_CANVAS_PER_KEYFRAME_PIXEL * keyframe_pixels):
        raise LimitError(f"{path}: the layout's canvas of {width} x {height} is past the limit for so few frames")
    return layout


def _georeference(epsg: int, *metres: float) -> Georeference:
    ground = Georeference(epsg, *map(float, metres))
    _check(isinstance(epsg, int) and 0 < epsg < 2**16 and np.isfinite(ground).all() and ground.metres_per_pixel > 0)
    return ground


def _pose(angles: list[float], lens: list[Any]) -> Pose:
    focal, curvature, distortion, (x, y) = lens
    _check(np.isfinite([*angles, focal, curvature, distortion, x, y]).all() and len(angles) == 3 and focal > 0)
    return Pose(Angles(*angles), Lens(focal, curvature, distortion, (x, y)))


def _check_geometry(layout: LayoutData) -> None:
    (width, height), (left, top, right, bottom) = layout.canvas, layout.box
    _check(0 <= left < right <= width < _MAX_COORDINATE and 0 <= top < bottom <= height < _MAX_COORDINATE)
    _check(layout.seams.owners.size > 0 and 0 < layout.seams.factor < _MAX_COORDINATE / max(width, height))
    if layout.sphere:
        _check(0 < layout.sphere.full_turn_width < _MAX_COORDINATE and abs(layout.sphere.horizon_row) < _MAX_COORDINATE)
    for grid in layout.trajectory.grids.values():
        _check(np.abs(grid.vertices).max() < _MAX_COORDINATE and grid.zoom > _MIN_ZOOM)
        _check(grid.extent[1, 1] >= -1 and grid.extent[0, 1] <= height)  # it touches the canvas
        _check(grid.period or (grid.extent[1, 0] >= -1 and grid.extent[0, 0] <= width))


def _read_trajectory(archive: zipfile.ZipFile, header: dict[str, Any]) -> Trajectory:
    shapes = {i: FrameShape((w, h), (x, y)) for i, w, h, x, y in _read_array(archive, "shapes", 2, "i").tolist()}
    period = float(header["period"])
    grids = {k: Grid(shapes[k].size, _read_array(archive, f"grid_{k}", 3, "f"), period) for k in header["keyframes"]}
    frames, parallax = _read_array(archive, "tie_frames", 2, "i"), _read_array(archive, "tie_parallax", 2, "f")
    _check(parallax.shape == (frames[:, 3].sum(), 4))
    parts = np.split(parallax, np.cumsum(frames[:, 3]))[:-1]
    records = zip(frames.tolist(), _read_array(archive, "tie_homographies", 4, "f"), parts, strict=True)
    poses = {index: RelativePose((a, b), homographies, part) for (index, a, b, _), homographies, part in records}
    # The kernels trust these shapes.
    _check(bool(grids) and all(min(grid.cells) > 0 and grid.vertices.shape[2] == 2 for grid in grids.values()))
    _check(all(index >= 0 and min(shape.size) > 0 <= min(shape.bars) for index, shape in shapes.items()))
    _check(shapes.keys() == grids.keys() | poses.keys() and all(type(keyframe) is int for keyframe in grids))
    for pose in poses.values():
        _check(set(pose.keyframes) <= grids.keys() and pose.keyframe_from_frame.shape == (2, 3, 3))
    exclusions = {k: _read_array(archive, f"excluded_{k}", 2, "b") for k in header["excluding"]}
    choices = {k: _read_array(archive, f"chosen_{k}", 2, "i") for k in header.get("choosing", [])}
    _check(all(k in grids and mask.size for k, mask in (*exclusions.items(), *choices.items())))
    _check(header["motion"] in get_args(MotionKind))
    dropped = {int(index): str(reason) for index, reason in header["dropped"]}
    has_pieces, is_rectangled = header.get("pieces") is True, header.get("rectangled") is True
    return Trajectory(header["motion"], shapes, grids, poses, dropped, exclusions, has_pieces, choices, is_rectangled)


def _read_array(archive: zipfile.ZipFile, name: str, rank: int, kinds: str) -> Array:
    """``kinds`` are numpy's letters for the types that it may have."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        # numpy would allocate whatever the header claims.
        _check(math.prod(shape) * dtype.itemsize == archive.getinfo(member.name).file_size - member.tell())
        _check(len(shape) == rank and dtype.kind in kinds)
        member.seek(0)
        values = np.lib.format.read_array(member, allow_pickle=False)
        _check(not member.read(1) and np.isfinite(values).all())
    return values


def _check(condition: Any) -> None:
    if not condition:
        raise ValueError("inconsistent layout")
