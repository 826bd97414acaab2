"""How well the warps align pairs of photos and keep their shape, beside the best homography.

The folder holds one folder per pair, in which the first file is the reference and the second the target.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import cv2
import numpy as np

import spwarp_stream as sp
from spwarp_stream.io.listing import expand
from spwarp_stream.runtime.types import Array, Size

from .pair_truth import PairTruth, rescaled, transformed
from .tables import geometric_mean, print_header, print_row

Mapping = Callable[[Array], Array]

SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "`lines=False`": {"lines": False},
    '`warp="apap-qh"`': {"warp": "apap-qh"},
    '`weights="paper"`': {"weights": "paper"},
}
_REFERENCE, _TARGET = 0, 1
_FEWEST_CHECK_POINTS = 100  # the homography is fitted to the check points, and would overfit fewer
_LOST_POINT_ERROR = 0.03  # of the diagonal, for a point that lands nowhere: as much as the largest parallax checked
_LEAST_MISSED = 0.1  # % of edge pixels: keeps the ratio finite on a pair that aligns perfectly
_BEND_SAMPLES = 20  # points along a segment
_BEND_PERCENTILE = 95  # the eye goes to the worst lines, but the very worst may be a false detection
_AREA_CELLS = 8  # along each side: coarse, so that enlargement is that of a region, and not of one mesh cell
_AREA_MARGIN = 0.03  # of each side, left out


@dataclass(frozen=True)
class Scores:
    """One warp on one pair."""

    error: float  # RMSE of the check points, in pixels
    missed: float  # % of the target's edge pixels in the overlap that land on no edge
    enlargement: float  # the largest growth of area
    bend: float  # how far long segments bow, per 1000 of their length


@dataclass(frozen=True)
class Pair:
    name: str
    files: list[Path]
    size: Size  # of the target
    truth: PairTruth

    @classmethod
    def read(cls, folder: Path) -> "Pair":
        files = expand(folder)[:2]
        photos = [photo for file in files if (photo := cv2.imread(str(file))) is not None]
        if len(photos) < 2:
            raise ValueError("it does not start with two photos that OpenCV reads")
        reference, target = (cv2.cvtColor(photo, cv2.COLOR_BGR2GRAY) for photo in photos)
        return cls(folder.name, files, (target.shape[1], target.shape[0]), PairTruth.find(reference, target))

    def score_homography(self) -> Scores:
        warp = partial(transformed, self.truth.homography)
        return self.score(warp, warp)

    def score_stitch(self, options: dict[str, Any]) -> Scores:
        with warnings.catch_warnings(action="ignore", category=sp.StitchWarning):
            panorama = sp.stitch(self.files, reference=_REFERENCE, projection="plane", crop=False, **options)
        to_picture = partial(panorama.to_panorama, _TARGET)
        return self.score(lambda points: panorama.to_frame(_REFERENCE, to_picture(points)), to_picture)

    def score(self, to_reference: Mapping, to_picture: Mapping) -> Scores:
        """Alignment is measured in the reference photo, and shape in the finished picture."""
        errors = np.linalg.norm(to_reference(self.truth.points) - self.truth.reference_points, axis=1)
        errors[np.isnan(errors)] = _LOST_POINT_ERROR * np.hypot(*self.size)
        return Scores(
            error=float(np.sqrt(np.mean(errors**2))),
            missed=_missed_edges(self.truth, to_reference),
            enlargement=_enlargement(self.size, to_picture),
            bend=_bend(self.truth.segments, to_picture),
        )


def _missed_edges(truth: PairTruth, to_reference: Mapping) -> float:
    landed = np.rint(rescaled(to_reference(truth.edges), truth.edge_scale))
    columns, rows = landed[((landed >= 0) & (landed < truth.near_edge.shape[::-1])).all(axis=1)].astype(int).T
    return 100 * (1 - float(truth.near_edge[rows, columns].mean())) if len(rows) else 100.0


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _enlargement(size: Size, warp: Mapping) -> float:
    steps = np.linspace(_AREA_MARGIN, 1 - _AREA_MARGIN, _AREA_CELLS + 1)
    before = np.dstack(np.meshgrid(steps, steps)) * size
    after = warp(before.reshape(-1, 2)).reshape(before.shape)

    def areas(grid: Array) -> Array:
        return np.abs(_cross(grid[:-1, 1:] - grid[:-1, :-1], grid[1:, :-1] - grid[:-1, :-1]))

    return float((areas(after) / areas(before)).max())


def _bend(segments: Array, warp: Mapping) -> float:
    straight = np.linspace(segments[:, 0], segments[:, 1], _BEND_SAMPLES)
    curves = warp(straight.reshape(-1, 2)).reshape(straight.shape)
    chords = curves[-1] - curves[0]
    bows = np.abs(_cross(curves - curves[0], chords)).max(axis=0) / (chords**2).sum(axis=1)
    return 1000 * float(np.percentile(bows, _BEND_PERCENTILE))


def _ratios(pair: Pair, ours: Scores, homography: Scores) -> tuple[float | None, float, float]:
    """Error, missed edges and enlargement, over the homography's."""
    return (
        ours.error / homography.error if len(pair.truth.points) >= _FEWEST_CHECK_POINTS else None,
        max(ours.missed, _LEAST_MISSED) / max(homography.missed, _LEAST_MISSED),
        ours.enlargement / homography.enlargement,
    )


def _read_pairs(folder: Path) -> list[Pair]:
    pairs = []
    for path in sorted(filter(Path.is_dir, folder.glob("*"))):
        try:
            pairs.append(Pair.read(path))
        except (ValueError, sp.InputError) as error:
            print(f"{path}: left out: {error}", file=sys.stderr)
    return pairs or sys.exit(f"{folder}: holds no folder with a pair of photos")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--bare", nargs="+", default=[], metavar="PREFIX", help="the pairs of bare walls, by the start of their names"
    )
    arguments = parser.parse_args()
    pairs = _read_pairs(arguments.folder)
    planar = [pair.score_homography() for pair in pairs]
    results = {label: [pair.score_stitch(options) for pair in pairs] for label, options in SETTINGS.items()}

    measures = "error", "edges missed", "enlargement", "bend"
    print_header("pair, with the default settings", "check points", *measures)
    for pair, ours, homography in zip(pairs, results["default"], planar, strict=True):
        cells = ("" if ratio is None else ratio for ratio in _ratios(pair, ours, homography))
        print_row(pair.name, len(pair.truth.points), *cells, f"{ours.bend:.1f}")

    print_header("settings", *measures, "edges missed on bare walls, %")
    for label, scores in results.items():
        columns = zip(*map(_ratios, pairs, scores, planar), strict=True)
        known = ([ratio for ratio in column if ratio is not None] for column in columns)
        bare = [s.missed for pair, s in zip(pairs, scores, strict=True) if pair.name.startswith(tuple(arguments.bare))]
        print_row(
            label,
            *(geometric_mean(ratios) if ratios else "" for ratios in known),
            f"{fmean(score.bend for score in scores):.1f}",
            f"{fmean(bare):.1f}" if bare else "",
        )


if __name__ == "__main__":
    main()
