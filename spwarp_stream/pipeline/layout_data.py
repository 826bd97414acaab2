"""The geometry of a panorama as plain data, and the file that it is saved in.

The file is a zip of numpy arrays with one JSON header; docs/layouts.md gives the format.
"""

import json
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..geometry.grid import Grid
from ..io.atomic import replacing
from ..options import Blend
from ..runtime.types import AnyPath, Array, Box, Size
from ..tracking.relative_pose import RelativePose

_FORMAT, _VERSION = "spwarp_stream layout", 1


@dataclass(frozen=True)
class LayoutData:
    projection: str
    canvas: Size
    box: Box  # the part of the canvas that the picture shows
    grids: dict[int, Grid]  # by keyframe
    ties: dict[int, RelativePose]  # for the other frames that have a place
    shapes: dict[int, tuple[Size, tuple[int, int]]]  # each placed frame's size inside its letterbox bars, and those
    dropped: dict[int, str]
    owners: Array
    owners_factor: float
    sphere: tuple[float, float] | None  # the width of a full turn, and the canvas row of the horizon
    blend: Blend
    mask: Array | None
    times: tuple[float | None, float | None]  # start and end


def write_layout(plan: LayoutData, path: AnyPath) -> None:
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "period": next(iter(plan.grids.values())).period,
        "keyframes": list(plan.grids),
        "dropped": list(plan.dropped.items()),
    } | {
        name: getattr(plan, name)
        for name in ("projection", "canvas", "box", "owners_factor", "sphere", "blend", "times")
    }
    ties = plan.ties.values()
    arrays = {
        "shapes": np.array([(index, *size, *bars) for index, (size, bars) in plan.shapes.items()], np.int64),
        "owners": plan.owners,
        "tie_frames": np.array(
            [(i, *tie.anchors, len(tie.parallax)) for i, tie in plan.ties.items()], np.int64
        ).reshape(-1, 4),
        "tie_homographies": np.array([tie.anchor_from_frame for tie in ties]).reshape(-1, 2, 3, 3),
        "tie_parallax": np.concatenate([np.zeros((0, 4), np.float16), *(tie.parallax for tie in ties)]),
    } | {f"grid_{keyframe}": grid.vertices for keyframe, grid in plan.grids.items()}
    if plan.mask is not None:
        arrays["mask"] = plan.mask
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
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
    def array(name: str, rank: int) -> Any:
        with archive.open(f"{name}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            _check(not member.read(1) and values.ndim == rank and np.isfinite(values).all())
        return values

    header = json.loads(archive.read("layout.json"))
    _check(header["format"] == _FORMAT)
    if header["version"] != _VERSION:
        raise InputError(
            f"{path}: layout version {header['version']!r} is unknown to this release, which reads version {_VERSION}; "
            "upgrade spwarp-stream"
        )
    shapes = {index: ((w, h), (x, y)) for index, w, h, x, y in array("shapes", 2).tolist()}
    grids = {k: Grid(shapes[k][0], array(f"grid_{k}", 3), float(header["period"])) for k in header["keyframes"]}
    frames, parallax = array("tie_frames", 2), array("tie_parallax", 2)
    _check(parallax.shape == (frames[:, 3].sum(), 4))
    parts = np.split(parallax, np.cumsum(frames[:, 3]))[:-1]
    records = zip(frames.tolist(), array("tie_homographies", 4), parts, strict=True)
    ties = {index: RelativePose((a, b), homographies, part) for (index, a, b, _), homographies, part in records}
    (width, height), (left, top, right, bottom), (start, end) = header["canvas"], header["box"], header["times"]
    plan = LayoutData(
        projection=str(header["projection"]),
        canvas=(int(width), int(height)),
        box=(int(left), int(top), int(right), int(bottom)),
        grids=grids,
        ties=ties,
        shapes=shapes,
        dropped={int(index): str(reason) for index, reason in header["dropped"]},
        owners=array("owners", 2),
        owners_factor=float(header["owners_factor"]),
        sphere=header["sphere"] and (float(header["sphere"][0]), float(header["sphere"][1])),
        blend=header["blend"],
        mask=array("mask", 2) if "mask.npy" in archive.namelist() else None,
        times=(start, end),
    )
    # The kernels trust these shapes.
    _check(bool(grids) and all(min(grid.cells) > 0 and grid.vertices.shape[2] == 2 for grid in grids.values()))
    _check(all(min(size) > 0 for size, _ in shapes.values()) and shapes.keys() == grids.keys() | ties.keys())
    _check(all(set(tie.anchors) <= grids.keys() and tie.anchor_from_frame.shape == (2, 3, 3) for tie in ties.values()))
    _check(0 <= left < right <= width and 0 <= top < bottom <= height and header["period"] in (0, width))
    _check(plan.blend in get_args(Blend) and plan.owners.size > 0 and plan.owners_factor > 0)
    return plan


def _check(condition: Any) -> None:
    if not condition:
        raise ValueError("inconsistent layout")
