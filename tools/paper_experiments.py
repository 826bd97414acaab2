"""The experiments of Liao and Li's paper, with its settings, on a folder that holds one folder per pair.

In each pair, the first file is the reference and the second the target.
"""

import argparse
import csv
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import spwarp_stream as sp
from spwarp_stream.features.extraction import PHOTO_BUDGET, PreparedFrame
from spwarp_stream.features.match.two_view import match_by_appearance
from spwarp_stream.fitting import TARGET, pair_problem
from spwarp_stream.geometry.grid import Grid, lattice
from spwarp_stream.geometry.homography import Matches
from spwarp_stream.geometry.points import inside, lengths, perpendicular, scatter, unit
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.imaging.resizing import grey
from spwarp_stream.io.listing import expand
from spwarp_stream.io.stills import read_still
from spwarp_stream.options import Warp
from spwarp_stream.runtime.types import Array, Size
from spwarp_stream.warps.mesh.problem import MeshProblem
from spwarp_stream.warps.mesh.solver import MeshSolver

from .tables import geometric_mean, print_header, print_row

WARPS: tuple[Warp, ...] = "homography", "apap", "mesh"
PAPER = sp.MeshWeights.paper()
# The paper's weights suit thousands of matches.
_EFFORT = replace(PHOTO_BUDGET, pixels=3_000_000, keypoints=6000, corners=12_000)
_TRAINING_FACTORS = 0.25, 0.5, 1, 2, 4  # times the training half of the keypoints
Mapping = Callable[[Array], Array]


@dataclass(frozen=True)
class Pair:
    name: str
    reference: Array  # grey
    target: Array
    matches: Matches  # keypoints and lines, from the target to the reference
    salient: Array
    corners: Matches  # tracked ones, which only the test of the number of matches uses

    @classmethod
    def read(cls, folder: Path) -> "Pair":
        frames = [read_still(path, ReadLimits(np.inf)) for path in expand(folder)[:2]]
        reference, target = (PreparedFrame(frame).describe(True, _EFFORT) for frame in frames)
        overlap = match_by_appearance(target, reference)
        if overlap is None:
            raise SystemExit(f"{folder}: the two photos do not match")
        matches, sparse = overlap.matches, overlap.from_keypoints
        return cls(
            folder.name,
            grey(frames[0].luma, frames[0].size),
            grey(frames[1].luma, frames[1].size),
            replace(matches, source=matches.source[sparse], target=matches.target[sparse]),
            target.long_lines,
            Matches(matches.source[~sparse], matches.target[~sparse]),
        )

    @property
    def sizes(self) -> tuple[Size, Size]:
        return self.reference.shape[::-1], self.target.shape[::-1]

    def fit(self, warp: Warp, chosen: Array | slice, lines: bool, weights: sp.MeshWeights = PAPER) -> Mapping:
        m = self.matches
        return sp.fit_warp(
            m.source[chosen],
            m.target[chosen],
            self.sizes[1],
            warp=warp,
            lines=m.source_lines if lines else None,
            reference_lines=m.target_lines if lines else None,
            salient_lines=self.salient,
            reference_size=self.sizes[0],
            weights=weights,
        )

    def rmse(self, mapped: Mapping, chosen: Array) -> float:
        return float(np.sqrt(np.mean(lengths(mapped(self.matches.source[chosen]) - self.matches.target[chosen]) ** 2)))

    def outliers(self, mapped: Mapping) -> float:
        """The % of pixels with none within ten grey levels in a radius of four pixels of where they land."""
        pixels = np.rint(scatter(self.sizes[1], 50_000)).astype(int)
        landed = np.rint(mapped(pixels)).astype(int)
        seen = inside(landed, self.sizes[0], 4)
        (x, y), values = landed[seen].T, self.target[pixels[seen, 1], pixels[seen, 0]]
        offsets = [(dx, dy) for dx in range(-4, 5) for dy in range(-4, 5) if dx * dx + dy * dy <= 16]
        gaps = [np.abs(self.reference[y + dy, x + dx] - values) for dx, dy in offsets]
        return float(100 * np.mean(np.min(gaps, axis=0) >= 10))


def table_one(pairs: list[Pair], splits: int) -> None:
    print_header("pair", "matches", "measure", *WARPS)
    ratios = []
    for pair in pairs:
        random, scores = np.random.default_rng(0), []
        for _ in range(splits):
            train, test = np.array_split(random.permutation(len(pair.matches.source)), 2)
            for warp in WARPS:
                plain, dual = pair.fit(warp, train, False), pair.fit(warp, train, True)
                scores.append(
                    [pair.rmse(plain, train), pair.rmse(plain, test), pair.outliers(plain), pair.outliers(dual)]
                )
        training, testing, without, with_lines = np.reshape(scores, (splits, len(WARPS), 4)).mean(axis=0).T
        print_row(pair.name, len(pair.matches.source), "training RMSE", *training)
        print_row("", "", "test RMSE", *testing)
        print_row("", "", "% outliers", *(f"{a:.2f} / {b:.2f}" for a, b in zip(without, with_lines, strict=True)))
        ratios.append(testing / testing[0])
    print_row("geometric mean", "", "test RMSE / homography's", *map(geometric_mean, np.transpose(ratios)))


def match_count_sweep(pairs: list[Pair], splits: int) -> None:
    """The same test points as in ``table_one``, with fewer training keypoints, or with tracked corners added."""
    print_header("training matches, median", "test RMSE / homography's")
    for factor in _TRAINING_FACTORS:
        counts, ratios = [], []
        for pair in pairs:
            keypoints, corners, errors = pair.matches, pair.corners, []
            source, target = (
                np.vstack([keypoints.source, corners.source]),
                np.vstack([keypoints.target, corners.target]),
            )
            pooled = replace(pair, matches=Matches(source, target))
            random, corner_random = np.random.default_rng(0), np.random.default_rng(1)
            for _ in range(splits):
                train, test = np.array_split(random.permutation(len(keypoints.source)), 2)
                added = len(keypoints.source) + corner_random.permutation(len(corners.source))
                chosen = np.concatenate([train, added])[: round(factor * len(train))]
                errors.append([pair.rmse(pooled.fit(warp, chosen, False), test) for warp in ("homography", "mesh")])
            planar, mesh = np.mean(errors, axis=0)
            counts.append(len(chosen))
            ratios.append(mesh / planar)
        print_row(round(np.median(counts)), geometric_mean(ratios))


def _bend(pair: Pair, mapped: Mapping) -> float:
    curves = mapped(np.linspace(pair.salient[:, 0], pair.salient[:, 1], 20))
    chords = curves[-1] - curves[0]
    bows = np.abs(((curves - curves[0]) * perpendicular(unit(chords))).sum(axis=2)).max(axis=0)
    return float(np.percentile(1000 * bows / lengths(chords), 95))


def saliency_sweep(pairs: list[Pair]) -> None:
    def enlargement(pair: Pair, mapped: Mapping) -> float:
        return float(Grid.sample(mapped, pair.sizes[1], (8, 8)).corner_areas().max())

    print_header("λs", "bend, per 1000", "enlargement / homography's")
    planar = [enlargement(pair, pair.fit("homography", slice(None), True)) for pair in pairs]
    for weight in (0, 5, 50, 500, 5000):
        fits = [pair.fit("mesh", slice(None), True, replace(PAPER, saliency=weight)) for pair in pairs]
        print_row(
            weight,
            float(np.mean(list(map(_bend, pairs, fits)))),
            geometric_mean(np.divide(list(map(enlargement, pairs, fits)), planar)),
        )


def residual_curves(pair: Pair) -> dict[str, list[float]]:
    """The relative residual at each step, from all vertices at zero and from the homography."""
    problem = MeshProblem(*pair_problem(pair.matches, *pair.sizes, pair.salient), PAPER)
    matrix, rhs = problem.system()
    placed = problem.bases[TARGET](lattice(pair.sizes[1], problem.unknowns.cells[TARGET])).ravel()

    def curve(start: Array) -> list[float]:
        iterates = [start, *MeshSolver(matrix, rhs, problem.unknowns, start).iterate()]
        return [float(np.linalg.norm(rhs - matrix @ x) / np.linalg.norm(rhs + matrix @ placed)) for x in iterates]

    return {"cold": curve(-placed), "homography": curve(0 * placed)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="PREFIX", help="the pairs whose names start so")
    parser.add_argument("--splits", type=int, default=20)
    parser.add_argument("--curves", type=Path, metavar="FILE.csv", help="save every step of the residual curves")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.StitchWarning)
    folders = [
        path
        for path in sorted(arguments.folder.iterdir())
        if path.is_dir() and path.name.startswith(tuple(arguments.only))
    ]
    pairs = list(map(Pair.read, folders))
    table_one(pairs, arguments.splits)
    match_count_sweep(pairs, arguments.splits)
    saliency_sweep(pairs)
    curves, shown = {pair.name: residual_curves(pair) for pair in pairs}, (0, 1, 2, 5, 10)
    print_header("start", *(f"step {step}" for step in shown), "steps to converge")
    for start in ("cold", "homography"):
        runs = [curve[start] for curve in curves.values()]
        means = (geometric_mean(run[min(step, len(run) - 1)] for run in runs) for step in shown)
        print_row(start, *(f"{mean:.1e}" for mean in means), float(np.mean([len(run) - 1 for run in runs])))
    if arguments.curves:
        with arguments.curves.open("w", newline="") as file:
            rows = [
                (name, start, *point)
                for name, curve in curves.items()
                for start in curve
                for point in enumerate(curve[start])
            ]
            csv.writer(file).writerows([("pair", "start", "step", "residual"), *rows])


if __name__ == "__main__":
    main()
