"""The shift between two tiles, from all the pixels that they share. An overlap may be too thin to hold corners."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...geometry.homography import Matches
from ...imaging.pyramid import blur
from ...runtime.types import Array, GreyImage, Homography, Indices, Mask, Points
from ..extraction import Corners


@dataclass(frozen=True)
class OverlapOptions:
    reach: float = 0.1  # of a frame, by which a stage may miss its stated step
    least_area: float = 0.02  # of a frame
    shading: float = 2.0  # pixels, a sigma: what changes more slowly would correlate at any shift
    smoothing: float = 0.8  # pixels, a sigma: keeps the image about linear over half a pixel
    border: int = 2  # pixels, in which the shading's blur shows the frame's edge
    peak_radius: int = 3  # pixels: a shift that is further from the best one is a rival
    # In Fisher's z times the root of the overlap's area. Neighbouring pixels are alike, so chance gives about 3.
    least_lead: float = 8.0
    least_unguided: float = 0.7  # correlation of the plain grey levels, where any of very many shifts may be taken
    matches_a_side: int = 4  # of the lattice that stands for the overlap in the adjustment


OVERLAP = OverlapOptions()


def match_overlap(source: Corners, target: Corners, guess: Homography | None) -> Matches | None:
    """Points over the overlap, if one shift near the ``guess``, or else anywhere, correlates clearly best."""
    pyramid = source.pyramid()
    if not np.allclose(pyramid.step, target.pyramid().step):
        return None
    (one, one_valid), (other, other_valid) = _detail(source), _detail(target)
    sides, other_sides = np.array(one.shape), np.array(other.shape)
    low, high = 1 - sides, other_sides - 1  # of the shifts, down and across
    if guess is not None:
        expected, reach = np.rint(guess[1::-1, 2] / pyramid.step[::-1]).astype(int), round(OVERLAP.reach * max(sides))
        low, high = np.maximum(low, expected - reach), np.minimum(high, expected + reach)
        if (low > high).any():
            return None
    start, other_start = (-high).clip(0), low.clip(0)
    part = tuple(map(slice, start, np.minimum(sides, other_sides - low)))
    other_part = tuple(map(slice, other_start, np.minimum(other_sides, sides + high)))
    shifts = [np.arange(low[axis], high[axis] + 1) + start[axis] - other_start[axis] for axis in range(2)]
    scores, areas = _correlations(one[part], one_valid[part], other[other_part], other_valid[other_part], shifts)
    if (peak := _clear_peak(scores, areas, OVERLAP.least_area * one.size)) is None:
        return None
    shift = low + peak
    first, last = (-shift).clip(0), np.minimum(sides, other_sides - shift)
    part, other_part = tuple(map(slice, first, last)), tuple(map(slice, first + shift, last + shift))
    one, other = pyramid.level(0)[part], target.pyramid().level(0)[other_part]
    valid = one_valid[part] * other_valid[other_part] > 0
    if guess is None and np.corrcoef(one[valid], other[valid])[0, 1] < OVERLAP.least_unguided:
        return None
    rows, columns = np.linspace(first, last - 1, OVERLAP.matches_a_side).T
    points = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
    return Matches(pyramid.to_frame(points), pyramid.to_frame(points + shift[::-1] + _fraction(one, other, valid)))


def _fraction(one: GreyImage, other: GreyImage, valid: Mask) -> Points:
    """One Lucas-Kanade step along x and y. The two are cut alike, so the shading's blur errs alike at their edges."""
    one, other = (blur(each, OVERLAP.smoothing) - blur(each, OVERLAP.shading) for each in (one.copy(), other.copy()))
    other *= np.sqrt(np.vdot(one[valid], one[valid]) / (np.vdot(other[valid], other[valid]) + 1e-9))
    down, across = np.gradient((one + other) / 2)
    return np.asarray(
        np.linalg.lstsq(np.column_stack([across[valid], down[valid]]), (one - other)[valid])[0].clip(-1, 1)
    )


def _detail(corners: Corners) -> tuple[GreyImage, GreyImage]:
    """The frame less its shading, and 1 where that is valid."""
    pyramid, edge = corners.pyramid(), OVERLAP.border
    image = pyramid.level(0)
    valid = np.zeros_like(image)
    valid[edge:-edge, edge:-edge] = 1
    if corners.valid_region.cells is not None:
        valid *= corners.valid_region(pyramid.to_frame(np.moveaxis(np.indices(image.shape)[::-1], 0, -1)))
    return (image - blur(image, OVERLAP.shading)) * valid, valid


def _correlations(
    one: GreyImage, one_valid: GreyImage, other: GreyImage, other_valid: GreyImage, shifts: list[Array]
) -> tuple[Array, Array]:
    """Normalised over each overlap alone, and the areas of those: for every pair of a shift down and one across."""
    shape = [scipy.fft.next_fast_len(int(side), True) for side in np.add(one.shape, other.shape)]
    own = scipy.fft.rfft2([one, one * one, one_valid], shape).conj()
    theirs = scipy.fft.rfft2([other, other * other, other_valid], shape)
    sums = scipy.fft.irfft2(own[[0, 1, 2, 2]] * theirs[[0, 2, 1, 2]], shape)
    products, energy, other_energy, areas = sums[:, *np.ix_(*shifts)]
    floor = 1e-5 * sums[1:3].max() + 1e-6  # the transform's rounding
    return products / np.sqrt(np.maximum(energy, floor) * np.maximum(other_energy, floor)), areas


def _clear_peak(scores: Array, areas: Array, least_area: float) -> Indices | None:
    """Its row and column. Along a lone edge or in a pattern, rivals score as well."""
    fisher = np.arctanh(scores.clip(-0.99, 0.99))
    evidence = fisher * np.sqrt(np.maximum(areas, 0)) * (areas > least_area)
    y, x = map(int, np.unravel_index(evidence.argmax(), evidence.shape))
    best, radius = evidence[y, x], OVERLAP.peak_radius
    evidence[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1] = 0
    return np.array([y, x]) if best - evidence.max() > OVERLAP.least_lead else None
