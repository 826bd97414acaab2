"""Where a photo of bare sky belongs, if the others were taken in even steps, row by row."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..features.extraction import Features
from ..geometry.homography import frame_shift, inverted, project
from ..runtime.types import Homography
from .links import Link, guessed_link
from .motion import Motion


@dataclass(frozen=True)
class EvenStepOptions:
    fewest_steps: int = 4  # between placed photos: fewer are even by chance
    longest_row: int = 60  # photos
    tolerance: float = 0.12  # of a frame: a steady hand's steps, or a tripod head's
    most_corners: int = 8  # that a neighbour may show where the bare photo shows none
    most_darker: float = 3  # times a neighbour: then a cap covered the lens


EVEN_STEPS = EvenStepOptions()


class _Step(NamedTuple):
    """From a photo to the next in its row, or in its column."""

    source: int
    target: int
    row: int | None  # along which it goes, since steps are shorter in a row that looks up; None between rows


def links_to_bare_photos(motion: Motion, features: Mapping[int, Features], bare: Mapping[int, Features]) -> list[Link]:
    """One for each bare photo that the raster puts beside a placed photo, which is bare there too."""
    rasters = [(_misfit(steps, motion), steps) for steps in _rasters(max(*motion.cameras, *bare) + 1)]
    misfit, steps = min(rasters, key=lambda raster: raster[0])
    if misfit > EVEN_STEPS.tolerance:
        return []
    usual = {row: each[len(each) // 2] for row, each in _measured(steps, motion).items()}
    placed, links = {keyframe: features[keyframe] for keyframe in motion.cameras}, []
    sizes = {index: each.size for index, each in {**placed, **bare}.items()}
    known = [(step.source, step.target, usual[step.row]) for step in steps if step.row in usual]
    known += [(target, source, inverted(homography)) for source, target, homography in known]

    def is_next(source: int, target: int, homography: Homography) -> bool:
        is_open = source in placed and target in bare and target not in placed and sizes[source] == sizes[target]
        return is_open and _could_follow(placed[source], bare[target], homography)

    while step := next((step for step in known if is_next(*step)), None):
        links.append(guessed_link(*step, sizes))
        placed[step[1]] = bare[step[1]]
    return links


def _rasters(count: int) -> Iterator[list[_Step]]:
    """For each length of a row, with the rows run one way or to and fro. Steps between rows come first."""
    for length in sorted({count, *range(2, min(count, EVEN_STEPS.longest_row))}):
        for turns_back in (False, True):
            steps = [
                _Step(index, index + (2 * (length - index % length) - 1 if turns_back else length), None)
                for index in range(count)
            ]
            steps += [_Step(index, index + 1, index // length) for index in range(count) if (index + 1) % length]
            yield [step for step in steps if step.target < count]


def _measured(steps: list[_Step], motion: Motion) -> dict[int | None, list[Homography]]:
    """By row: target_from_source, of the steps between placed photos."""
    found = defaultdict(list)
    for source, target, row in steps:
        if source in motion.cameras and target in motion.cameras:
            found[row].append(motion.between(source, target))
    return found


def _misfit(steps: list[_Step], motion: Motion) -> float:
    """In frames: how far the most uneven step is from the others of its row."""
    size, misses = next(iter(motion.cameras.values())).size, []
    for homographies in _measured(steps, motion).values():
        shifts = np.array([frame_shift(homography, size) for homography in homographies])
        if not (np.maximum(np.abs(shifts.real), np.abs(shifts.imag)) < 1).all():  # neighbours overlap
            return np.inf
        misses += np.abs(shifts - shifts.mean()).tolist() * (len(shifts) > 1)
    return max(misses) if len(misses) >= EVEN_STEPS.fewest_steps else np.inf


def _could_follow(placed: Features, bare: Features, bare_from_placed: Homography) -> bool:
    corners = bare.dense_corners.valid_region(project(bare_from_placed, placed.tracking_corners.strong_points))
    own, other = (each.tracking_corners.pyramid().level(-1).mean() for each in (bare, placed))
    return bool(corners.sum() <= EVEN_STEPS.most_corners and EVEN_STEPS.most_darker * own > other)
