"""What the report's script needs to say where a place came from, and to turn a box into flags."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from PIL import Image

from ...geometry.grid import Grid, cells_for
from ...imaging.depth import to_8_bits, white_level
from ...imaging.resizing import shrink, size_within
from ...io.viewer import base64_jpeg
from ...options import SCAN_KINDS, Options
from ...pipeline.input_log import InputLog
from ...pipeline.result import StitchResult
from ...scene.keyframe_image import KeyframeImage
from ...scene.layout_data import SeamLabels

_COPY_PIXELS = 1.5e6  # at most, in the copy of one keyframe: enough to see what a small box holds
_ALL_COPIES_PIXELS = 16e6  # of all keyframes together: about three megabytes of the page
_COPY_QUALITY = 75  # of JPEG; the copies are only for choosing among
_ALL_MESH_CELLS = 50_000  # of all keyframes together: under a megabyte of the page. Past it, meshes are coarsened


def frame_name(index: int, log: InputLog) -> str:
    """As the user knows the frame, and with the index that the flags take."""
    if index in log.names:
        return f"{log.describe([index])} (frame {index})"
    return f"frame {index}, at {log.describe([index])}" if log.clock else f"frame {index}"


def describe_sources(result: StitchResult, log: InputLog, options: Options) -> dict[str, Any]:
    """As sources.js reads them."""
    layout, trajectory = result.layout, result.layout.trajectory
    is_scan = trajectory.motion in SCAN_KINDS
    return {
        "corner": layout.box[:2],
        "period": trajectory.period,
        "isScan": is_scan,
        "isBent": options.crop == "warp",
        "names": {index: frame_name(index, log) for index in trajectory.grids},
        "owners": _owner_runs(layout.seams),
        "keyframes": [] if is_scan else list(_keyframes(result)),
        "flaws": [flaw.box for flaw in result.flaws],
    }


def _owner_runs(seams: SeamLabels) -> dict[str, Any]:
    """Run-length coded along the rows or the columns, whichever is shorter."""
    flattened = [seams.owners.ravel(), seams.owners.T.ravel()]
    starts = [np.append(0, np.flatnonzero(owners[1:] != owners[:-1]) + 1) for owners in flattened]
    by_column = int(len(starts[1]) < len(starts[0]))
    return {
        "size": seams.owners.shape[::-1],
        "factor": seams.factor,
        "byColumn": bool(by_column),
        "starts": starts[by_column].tolist(),
        "values": flattened[by_column][starts[by_column]].tolist(),
    }


def _keyframes(result: StitchResult) -> Iterable[dict[str, Any]]:
    trajectory, frames = result.layout.trajectory, result.kept_layers().frames
    count, corner = len(trajectory.grids), np.subtract(result.layout.box[:2], 0.5)
    # Frames from a sensor with few bits are brightened as the picture is.
    white = 255 * white_level(result.image) / 65535 if result.image.dtype == np.uint16 else 255
    for index, grid in trajectory.grids.items():
        cells = min(grid.cells, cells_for(grid.size, _ALL_MESH_CELLS / count), key=math.prod)
        copy = _small_copy((frames.whole or frames.images)[index], min(_COPY_PIXELS, _ALL_COPIES_PIXELS / count), white)
        yield {
            "index": index,
            "size": grid.size,
            "bars": trajectory.shapes[index].bars,
            "cells": cells,
            "vertices": (Grid.sample(grid, grid.size, cells).vertices - corner).round(1).ravel().tolist(),
            "jpeg": base64_jpeg(copy, _COPY_QUALITY, result.metadata.profile),
        }


def _small_copy(image: KeyframeImage, most_pixels: float, white: float) -> Image.Image:
    pixels = image.pixels()
    small = to_8_bits(shrink(pixels, size_within(pixels.shape[1::-1], most_pixels)), white / image.headroom)
    return Image.fromarray(small[..., 0] if small.shape[2] == 1 else small)
