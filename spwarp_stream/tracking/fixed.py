"""What is fixed in the frame while the scene moves: a logo, a caption, an eyepiece's border, a speck on the lens.

Its edges stay at the same pixels, although the scene's motion says that they should have gone on. A
horizon stays too, but the motion explains that. Flat parts are found as the unchanging regions
that such edges bound.
"""

from typing import NamedTuple

import numpy as np

from ..features.differencing import EdgeVotes, add_edge_votes
from ..imaging.neighbourhoods import dilated
from ..imaging.pyramid import blur
from ..runtime.types import Array, GreyImage, Mask

_FEWEST_SAMPLES = 5  # with fewer, the scene's own edges line up by chance
_PERSISTENT = 0.42  # squared length of the mean edge vector: about 1 for an overlay, and 1 / samples by chance
_EXPLAINED = 0.5  # of that: what an edge that moves with the scene would keep of it
_SMOOTHING = 0.8  # pixels: the sigma over which both are averaged
_SURPLUS = 3.0  # grey levels per sample by which undoing the motion makes a pixel change more, not less
_DETAIL, _DETAIL_SIGMA = (
    1.5,
    2.0,
)  # grey levels and pixels: the mean frame shows an overlay, where uneven light is smooth
_FEWEST_EDGE_PIXELS = 12  # in one piece; fewer are chance
_UNCHANGING = 0.3  # of the variation over time in the frame's livelier parts; auto exposure gives some
_MOST_VARIATION = 8.0  # grey levels, likewise
_BOUNDED = 0.6  # of an unchanging region's outline that must lie on persistent edges
_CONTRADICTED = 0.15  # and on those of them that the motion does not explain
_GAP = 4  # pixels: closes the gaps between letters, and over digits that change
_MARGIN = 1  # pixels around it all, for soft edges and ringing
_BORDER_LENGTH = 0.3  # of two opposite sides of the frame: a piece along more of them is a border or a bar
_MOST_OF_FRAME = 0.85  # if more seems fixed, the motion was wrong


class Fixed(NamedTuple):
    """Each mask spans the frame, and is None if it would be empty."""

    border: Mask | None = None  # never any part of the picture
    overlays: Mask | None = None

    @classmethod
    def split(cls, fixed: Mask | None) -> "Fixed":
        if fixed is None:
            return cls()
        from scipy import ndimage

        pieces, _ = ndimage.label(fixed)
        is_border = (
            np.bincount(pieces[[0, -1]].ravel(), minlength=pieces.max() + 1) / pieces[[0, -1]].size > _BORDER_LENGTH
        )
        is_border |= (
            np.bincount(pieces[:, [0, -1]].ravel(), minlength=len(is_border)) / pieces[:, [0, -1]].size > _BORDER_LENGTH
        )
        border = fixed & is_border[pieces]
        return cls(*(mask if mask.any() else None for mask in (border, fixed & ~border)))


class FixedEvidence:
    """Gathers frames of one size, each with an earlier one, as it was and warped by the scene's motion."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.samples = 0
        self._votes = np.zeros((len(EdgeVotes._fields), *shape), np.float32)

    def add(self, image: GreyImage, earlier: GreyImage, warped: GreyImage) -> None:
        add_edge_votes(image, earlier, warped, self._votes)
        self.samples += 1

    def mask(self) -> Mask | None:
        """None if nothing is fixed."""
        if self.samples < _FEWEST_SAMPLES:
            return None
        votes, samples = EdgeVotes(*self._votes), self.samples
        persistence = blur((votes.across**2 + votes.down**2) / samples**2, _SMOOTHING)
        mean = votes.sums / samples
        detailed = dilated(np.abs(mean - blur(mean, _DETAIL_SIGMA)) > _DETAIL, 1)
        persistent = detailed & (persistence > _PERSISTENT + 1 / samples)
        # Where no earlier frame reached, the motion contradicts nothing.
        explained = blur((votes.products + 1) / (votes.counts + 1), _SMOOTHING)
        edges = persistent & (
            (explained < _EXPLAINED * persistence + 1 / samples) | (votes.surplus > _SURPLUS * samples)
        )
        if np.count_nonzero(edges) < _FEWEST_EDGE_PIXELS:
            return None
        variation = np.sqrt(np.maximum(votes.squares / samples - mean**2, 0))
        fixed = _grow(edges, persistent, variation)
        return fixed if 0 < fixed.mean() < _MOST_OF_FRAME else None


def _grow(edges: Mask, persistent: Mask, variation: Array) -> Mask:
    """From the edges that the motion contradicts to all that they belong to."""
    from scipy import ndimage  # slow to import, and most clips never get here

    pieces, _ = ndimage.label(dilated(edges, 1))
    edges = edges & (np.bincount(pieces[edges], minlength=pieces.max() + 1) >= _FEWEST_EDGE_PIXELS)[pieces]
    if not edges.any():
        return edges
    # Edges along the direction of motion cannot be contradicted, so they go with the piece that they are part of.
    pieces, _ = ndimage.label(dilated(persistent, 1))
    fixed = persistent & (_shares(pieces, persistent, dilated(edges, 1)) > _CONTRADICTED)[pieces] | edges
    unchanging = variation < min(_UNCHANGING * np.quantile(variation, 0.9), _MOST_VARIATION)
    regions, _ = ndimage.label(unchanging & ~persistent)
    outlines = (regions > 0) & dilated(regions == 0, 1)
    bounded = _shares(regions, outlines, dilated(fixed, 2)) > _BOUNDED
    closed = ~dilated(~dilated(np.pad(fixed | bounded[regions], _GAP + 1), _GAP), _GAP)
    return dilated(closed[_GAP + 1 : -_GAP - 1, _GAP + 1 : -_GAP - 1], _MARGIN)


def _shares(labels: Array, among: Mask, marked: Mask) -> Array:
    """For each label, the share of its pixels ``among`` some that are ``marked``."""
    count = labels.max() + 1
    return np.bincount(labels[among & marked], minlength=count) / np.maximum(
        np.bincount(labels[among], minlength=count), 1
    )
