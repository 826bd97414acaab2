"""Time, memory and accuracy on grids of rendered tiles, each in a process of its own."""

import argparse
import json
import subprocess
import sys
from time import perf_counter

import numpy as np

import spwarp_stream as sp

from .benchmark import peak_megabytes
from .tables import print_header, print_row
from .tiles import stage, tiles

_SIDE, _SHARE, _STAGE_ERROR = 512, 0.08, 4  # pixels, of a side, and pixels


def _run_here(grid: str) -> None:
    columns, rows = map(int, grid.split("x"))
    stated, true = stage(columns, rows, _SIDE, _SHARE, _STAGE_ERROR)
    true, started = true.round(), perf_counter()  # whole pixels, which render in no time
    panorama = sp.stitch(tiles(true, _SIDE), positions=stated, warp="translation")
    misses = np.array([panorama.to_panorama(index, (0, 0)) for index in range(len(true))]) - true
    print(json.dumps([perf_counter() - started, peak_megabytes(), np.abs(misses - np.median(misses, axis=0)).max()]))


def _measure(grid: str) -> list[float]:
    command = [sys.executable, "-m", "tools.benchmark_tiles", "--run-here", grid]
    return list(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grids", nargs="*", default=["20x15", "60x50"], metavar="COLUMNSxROWS")
    parser.add_argument("--run-here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run_here:
        return _run_here(arguments.grids[0])
    _measure("3x3")  # fills the kernel cache
    print_header("tiles", "s", "MB", "worst error, px")
    for grid in arguments.grids:
        print_row(grid, *_measure(grid))


if __name__ == "__main__":
    main()
