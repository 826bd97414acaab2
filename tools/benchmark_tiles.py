"""Time, memory and accuracy on grids of rendered tiles, each run in a process of its own.

With --m2stitch, that library places the same tiles. It makes no picture, so its time is for placing alone.
"""

import argparse
import json
import subprocess
import sys
from importlib import import_module
from time import perf_counter

import numpy as np

from spwarp_stream.runtime.types import Points

from .benchmark import peak_megabytes
from .tables import print_header, print_row
from .tiles import stage, tiles

_SIDE, _SHARE, _STAGE_ERROR = 512, 0.08, 4  # pixels, of a side, and pixels


def _ours(stated: Points, true: Points, columns: int) -> Points:
    import spwarp_stream as sp

    panorama = sp.stitch(tiles(true, _SIDE), positions=stated, warp="translation")
    return np.array([panorama.to_panorama(index, (0, 0)) for index in range(len(true))])


def _m2stitch(stated: Points, true: Points, columns: int) -> Points:
    rows, across = np.divmod(np.arange(len(true)), columns)
    images = np.array(list(tiles(true, _SIDE)))
    found, _ = import_module("m2stitch").stitch_images(images, rows, across, row_col_transpose=False)
    return np.asarray(found[["x_pos", "y_pos"]], float)


def _run_here(tool: str, grid: str) -> None:
    columns, rows = map(int, grid.split("x"))
    stated, true = stage(columns, rows, _SIDE, _SHARE, _STAGE_ERROR)
    true, started = true.round(), perf_counter()  # whole pixels, which render in no time
    misses = (_ours if tool == "ours" else _m2stitch)(stated, true, columns) - true
    print(json.dumps([perf_counter() - started, peak_megabytes(), np.abs(misses - np.median(misses, axis=0)).max()]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=["20x15", "60x50"], metavar="COLUMNSxROWS")
    parser.add_argument("--m2stitch", metavar="PYTHON", help="an interpreter that has m2stitch, for the first grid")
    parser.add_argument("--run-here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run_here:
        return _run_here(arguments.run_here, arguments.grids[0])

    def measure(python: str, tool: str, grid: str) -> list[object]:
        command = [python, "-m", "tools.benchmark_tiles", "--run-here", tool, grid]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
        return ["failed", "", ""] if done.returncode else list(json.loads(done.stdout.splitlines()[-1]))

    measure(sys.executable, "ours", "3x3")  # fills the kernel cache
    print_header("tiles", "tool", "s", "MB", "worst error, px")
    for grid in arguments.grids:
        print_row(grid, "ours", *measure(sys.executable, "ours", grid))
    if arguments.m2stitch:
        print_row(arguments.grids[0], "m2stitch", *measure(arguments.m2stitch, "m2stitch", arguments.grids[0]))


if __name__ == "__main__":
    main()
