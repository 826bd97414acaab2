"""What is fixed in the frame while the scene moves: a logo, a caption, an eyepiece's border, a speck on the lens.

Its edges stay at the same pixels, although the scene's motion says that they should have gone on. A
horizon stays too, but the motion explains that. Flat parts are found as the unchanging regions
that such edges bound. Distances are in pixels of a frame about 480 across, in which a date stamp's strokes still show.
"""

import numpy as np

from ..features.differencing import EdgeVotes, add_edge_votes
from ..imaging.neighbourhoods import closed, dilated
from ..imaging.pyramid import blur
from ..runtime.types import Array, GreyImage, Indices, Mask
from ..scene.overlay_masks import OverlayMasks
from .aperture import Aperture

_FEWEST_SAMPLES = 5  # with fewer, the scene's own edges line up by chance
_AMPLE_SAMPLES, _SPARSE_SAMPLING = 12, 4  # an overlay shows in this many; after them, one in so many is taken
_GROWTH = 1.5  # while frames arrive, the mask is worked out again once the samples have grown by this factor
# The squared length of the mean edge vector is about 1 for a solid overlay, less for thin or faint strokes, and
# 1 / samples by chance.
_PERSISTENT, _ABOVE_CHANCE = 0.35, 1.5
_EXPLAINED = 0.5  # of that: what an edge that moves with the scene would keep of it
_SMOOTHING = 1.0  # the sigma over which both are averaged
_SURPLUS = 3.0  # grey levels per sample, by which undoing the motion makes a pixel change more rather than less
_DETAIL, _DETAIL_SIGMA = 1.5, 3.0  # grey levels, pixels: the mean frame shows an overlay, while uneven light is smooth
_FEWEST_EDGE_PIXELS = 30  # in one piece; fewer are chance
_CONTRADICTED = 0.15  # of a piece's edges, that the motion does not explain; those along it never can be
_ROUNDNESS = 0.08  # a piece's weaker edge direction over its stronger: a rail or a skyline has only one
_UNCHANGING = 0.3  # of the variation over time in the frame's livelier parts; auto exposure gives some
_LIVELY = 0.9  # the quantile that stands for those parts, since an eyepiece may hide most of the frame
_MOST_VARIATION = 8.0  # grey levels: the most that counts as unchanging, however lively the rest
_BOUNDED = 0.6  # of an unchanging region's outline, that must lie on fixed edges
_LARGEST_BRIGHT, _DARK = 0.08, 60  # of the frame, and grey levels: a larger and brighter region may be the sky
_BAR_WIDTH = 0.12  # of the frame: a straight edge this near a side bounds a bar
_STROKE_GAP = 2  # edges within twice this are one piece: the two sides of a stroke, or letters of a word
_OUTLINE_REACH = 3  # from a region's outline to a fixed edge that bounds it: smoothing widens an edge by this
_GAP = 7  # closes the gaps between letters, and over digits that change
_MARGIN = 3  # around it all, for soft edges and ringing
_BORDER_LENGTH = 0.3  # of two opposite sides of the frame: a piece along more of them is a border or a bar
_MOST_OF_FRAME = 0.85  # if more seems fixed, the motion was wrong


def split_masks(fixed: Mask | None) -> OverlayMasks:
    if fixed is None:
        return OverlayMasks()
    pieces = _label(fixed)
    lengths = [
        np.bincount(ends.ravel(), minlength=pieces.max() + 1) / ends.size
        for ends in (pieces[[0, -1]], pieces[:, [0, -1]])
    ]
    border = fixed & (np.maximum(*lengths) > _BORDER_LENGTH)[pieces]
    return OverlayMasks(*(mask if mask.any() else None for mask in (border, fixed & ~border)))


class OverlayDetector:
    """Gathers frames of one size."""

    def __init__(self, first: GreyImage) -> None:
        self._aperture, shape = Aperture.find(first), first.shape
        self.recent_mask = self.rim = self._aperture.outside(shape) if self._aperture else None
        self._offers = self._samples = self._samples_at_mask = 0
        self._votes = np.zeros((len(EdgeVotes._fields), *shape), np.float32)

    def wants_sample(self) -> bool:
        """For each one on offer. Once enough have shown nothing, a few will do."""
        self._offers += 1
        return self._samples < _AMPLE_SAMPLES or self.recent_mask is not None or self._offers % _SPARSE_SAMPLING == 0

    def add(self, image: GreyImage, earlier: GreyImage, warped: GreyImage) -> None:
        """With an earlier frame, as it was and warped onto this one by the scene's motion."""
        add_edge_votes(image, earlier, warped, self._votes)
        self._samples += 1
        if self._samples >= _GROWTH * self._samples_at_mask:
            self.recent_mask, self._samples_at_mask = self.mask(), self._samples

    def check_aperture(self, image: GreyImage) -> None:
        if self._aperture and (found := Aperture.find(image)) and not found.is_near(self._aperture):
            self._aperture = self.rim = None
            self.recent_mask = self.mask()

    def mask(self) -> Mask | None:
        """None if nothing is fixed."""
        masks = [mask for mask in (self.rim, self._by_motion()) if mask is not None]
        return np.any(masks, axis=0) if masks else None

    def _by_motion(self) -> Mask | None:
        votes, samples = EdgeVotes(*self._votes), self._samples
        if samples < _FEWEST_SAMPLES:
            return None
        persistence, mean = blur((votes.across**2 + votes.down**2) / samples**2, _SMOOTHING), votes.sums / samples
        detailed = dilated(np.abs(mean - blur(mean, _DETAIL_SIGMA)) > _DETAIL, 1)
        persistent = detailed & (persistence > _PERSISTENT + _ABOVE_CHANCE / samples)
        # Where no earlier frame reached, the motion contradicts nothing.
        explained = (
            blur((votes.products + 1) / (votes.counts + 1), _SMOOTHING) >= _EXPLAINED * persistence + 1 / samples
        )
        contradicted = persistent & (~explained | (votes.surplus > _SURPLUS * samples))
        if np.count_nonzero(contradicted) < _FEWEST_EDGE_PIXELS:
            return None
        edges = _fixed_edges(persistent, contradicted, votes)
        if not edges.any():
            return None
        variation = np.sqrt(np.maximum(votes.squares / samples - mean**2, 0))
        fixed = dilated(closed(edges | _bounded_regions(edges, persistent, mean, variation), _GAP), _MARGIN)
        return fixed if fixed.mean() < _MOST_OF_FRAME else None


def _fixed_edges(persistent: Mask, contradicted: Mask, votes: EdgeVotes) -> Mask:
    """The connected pieces of persistent edges that the motion contradicts, and that are shapes or bound a bar."""
    pieces = _label(dilated(persistent, _STROKE_GAP))
    areas = _sums(pieces, persistent) + 1e-9
    xx, xy, yy = (_sums(pieces, persistent, a * b) for a, b in ((votes.across,) * 2, votes[:2], (votes.down,) * 2))
    is_shape = xx * yy - xy * xy > _ROUNDNESS * (xx + yy) ** 2
    y, x = (
        np.minimum(along + 0.5, side - along - 0.5) / side
        for along, side in zip(np.indices(pieces.shape), pieces.shape, strict=True)
    )
    is_bar = _sums(pieces, persistent & (np.minimum(x, y) > _BAR_WIDTH)) == 0
    evidence = _sums(pieces, contradicted)
    kept = (evidence >= _FEWEST_EDGE_PIXELS) & (evidence > _CONTRADICTED * areas) & (is_shape | is_bar)
    return np.asarray(persistent & kept[pieces])


def _bounded_regions(edges: Mask, persistent: Mask, mean: GreyImage, variation: GreyImage) -> Mask:
    unchanging = variation < min(_UNCHANGING * np.quantile(variation, _LIVELY), _MOST_VARIATION)
    regions = _label(unchanging & ~persistent)
    inside, outlines = regions > 0, (regions > 0) & dilated(regions == 0, 1)
    areas = _sums(regions, inside)
    bounded = _sums(regions, outlines & dilated(edges, _OUTLINE_REACH)) > _BOUNDED * _sums(regions, outlines)
    return np.asarray(
        (bounded & ((areas < _LARGEST_BRIGHT * inside.size) | (_sums(regions, inside, mean) < _DARK * areas)))[regions]
    )


def _sums(labels: Indices, where: Mask, values: Array | None = None) -> Array:
    """By label: of ``values``, or else of the pixels."""
    return np.bincount(labels[where], None if values is None else values[where], labels.max() + 1)


def _label(mask: Mask) -> Indices:
    from scipy import ndimage  # slow to import, and most clips never get here

    return np.asarray(ndimage.label(mask)[0])
