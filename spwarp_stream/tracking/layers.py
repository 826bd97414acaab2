"""Which tracks move with the scene, and which of two motions in a frame is the scene's.

A subject that the camera follows, or a logo, may hold more and sharper corners than the scene. But
the scene surrounds them, and it keeps entering at one border and leaving at the other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.flow_fit import LayerFit, find_motion, refine_motion
from ..geometry.homography import fit_similarity, misses, project
from ..geometry.points import lengths, mil, perpendicular, unit
from ..runtime.types import Array, Homography, Indices, Mask, Points, Size


@dataclass(frozen=True)
class LayerOptions:
    tolerance: float = 3  # mil from a layer's motion since the anchor
    fewest_points: int = 6  # in a layer: as few as the nose of a train shows when it enters
    fewest_in_scene: int = 10  # a homography has four points to spare above its own four, and then some
    rejoining: float = 3  # tolerances that a foreign point must move with the scene, to be of the scene again
    distinct: float = 0.6  # of the faster motion: depths in one scene seldom differ by more, a subject nearly always
    followed: tuple[float, float] = (0.15, 0.35)  # of a layer's motion: less is a subject, more the far distance
    usual_shear: float = 0.06  # of the flow, that a similarity misses in a turn through a wide lens
    border_to_border: float = 0.6  # of the frame, along a layer's own motion; corners never quite reach the borders
    flow_odds: float = 100  # lets a band of a fifth of the frame outweigh a subject that fills the rest
    outside: float = 0.15  # of a layer's points, on each side of another layer, to enclose that
    ground_per_odds: float = 3  # mil by which two layers part, for each unit of log odds that the parting may add
    revision_odds: float = 2  # in the rival's favour: the rival becomes the scene
    decisive_odds: float = 12  # against the rival: the question is closed


LAYERS = LayerOptions()


class Layer(NamedTuple):
    """Points that move together."""

    source: Points  # in the anchor
    target: Points
    weights: Array  # how surely each was found

    @property
    def shift(self) -> Points:
        return np.asarray((self.target - self.source).sum(axis=0) / len(self.source))

    @property
    def extent(self) -> float:
        """Grows with the weight of the points, and with the square of the area that they span."""
        x, y = self.source.T
        x, y = x - x.sum() / len(x), y - y.sum() / len(y)
        return float(((x @ x) * (y @ y) - (x @ y) ** 2) * self.weights.sum()) / len(x) ** 2


class Layering(NamedTuple):
    """How the tracks are divided. Masks are by their rows."""

    motion: Homography  # the scene's, since the anchor
    foreign: Mask  # from anchor to anchor, so that a logo has no say while the camera is slow
    native: Mask  # of the scene when the anchor was set. What comes into view later, as a lorry does, cannot take over
    odds: float | None = None  # in the scene's favour, as a logarithm, while a rival may still prove to be the scene
    rival_slip: Points | None = None  # that a rival's step last added: a bare wagon hides a train only for a while
    off_plane: float = 0.0  # the share of the points that the scene's homography misses
    is_revised: bool = False  # the rival has just become the scene

    def moved_by(self, step: Homography) -> "Layering":
        return self._replace(motion=step @ self.motion, is_revised=False)

    def renewed(self, kept: Indices, count: int) -> "Layering":
        """For ``count`` rows at a new anchor, of which the first are those ``kept``."""
        foreign, native = np.zeros((2, count), bool)
        foreign[: len(kept)] = self.foreign[kept]
        native[: len(kept)] = ~self.foreign[kept] | (self.native[kept] & (self.odds is not None))
        return self._replace(motion=np.eye(3), foreign=foreign, native=native)


def sort_layers(flow: Layer, slips: Points, before: Layering, size: Size, is_opening: bool) -> Layering:
    """By the ``flow`` since the anchor, which shows slower differences than one step's ``slips`` do."""
    found, tolerance = flow.weights > 0, LAYERS.tolerance * mil(size)
    weights = flow.weights * ~before.foreign
    fit = refine_motion(flow.source, flow.target, weights, before.motion, size, tolerance)
    scene = (weights > 0) & (fit.misses < tolerance)
    count, others = np.count_nonzero(found), np.count_nonzero(found & ~scene)
    if others in (0, count):
        return before._replace(motion=fit.homography, odds=None, off_plane=float(others > 0))
    moved = lengths(flow.target - flow.source)
    rejoins = found & (fit.misses < tolerance / 2) & (moved > LAYERS.rejoining * tolerance)
    foreign = before.foreign & ~rejoins | found & _are_distinct(flow, fit, tolerance)
    after = before._replace(motion=fit.homography, foreign=foreign, odds=None, off_plane=others / count)
    if np.count_nonzero(strays := foreign & found) < LAYERS.fewest_points:
        return after
    rival_fit = find_motion(flow.source, flow.target, flow.weights * strays, np.eye(3), size, tolerance)
    rival = strays & (rival_fit.misses < tolerance)
    if np.count_nonzero(rival) < LAYERS.fewest_points:
        return after
    odds, slip = before.odds, slips[rival].mean(axis=0)
    if odds is None and np.count_nonzero(rival & before.native & ~before.foreign) >= LAYERS.fewest_points:
        odds = 0.0
    if odds is not None:
        own, other = (Layer(*(part.compress(mask, axis=0) for part in flow)) for mask in (scene, rival))
        evidence = min(float(lengths(slip)) / mil(size) / LAYERS.ground_per_odds, 1)
        odds += evidence * min(max(scene_odds(own, other, size), -1), 1)
        if odds < (0 if is_opening else -LAYERS.revision_odds) and len(other.source) >= LAYERS.fewest_in_scene:
            foreign = scene | found & _are_distinct(flow, rival_fit, tolerance)
            return Layering(rival_fit.homography, foreign, rival, -odds, None, after.off_plane, is_revised=True)
    is_open = odds is not None and odds < LAYERS.decisive_odds
    slip = slip if lengths(slip) > tolerance or before.rival_slip is None else before.rival_slip
    return after._replace(odds=odds if is_open else None, rival_slip=slip)


def _are_distinct(flow: Layer, layer: LayerFit, tolerance: float) -> Mask:
    """The points that move so unlike the layer that parallax cannot explain it."""
    moved, carried = (lengths(end - flow.source) for end in (flow.target, project(layer.homography, flow.source)))
    return np.asarray(layer.misses > np.maximum(tolerance, LAYERS.distinct * np.maximum(moved, carried)))


def scene_odds(a: Layer, b: Layer, size: Size) -> float:
    """The log odds, from one frame, that ``a`` is the scene rather than ``b``."""
    flow = _flows_past(a, b, size) - _flows_past(b, a, size)
    return float(
        np.log((a.extent + 1) * _rigidity(a, size) / ((b.extent + 1) * _rigidity(b, size)))
        + flow * np.log(LAYERS.flow_odds)
    )


def _rigidity(layer: Layer, size: Size) -> float:
    """From 0 to 1. A homography can also shear to fit the sky and the near ground at once, which no camera does."""
    shear = misses(fit_similarity(layer.source, layer.target), layer.source, layer.target).mean()
    flow = lengths(layer.target - layer.source).mean() + LAYERS.tolerance * mil(size)
    return float(1 / (1 + (shear / flow / LAYERS.usual_shear) ** 2) ** 2)


def _flows_past(layer: Layer, other: Layer, size: Size) -> float:
    """Up to 1 if the layer crosses the frame while the other stays, unless that lies to both sides, as of a train."""
    stays = np.interp(lengths(other.shift) / (lengths(layer.shift) + 1e-9), LAYERS.followed, (1, 0))
    if not stays:
        return 0
    along = unit(layer.shift)
    span = np.ptp(layer.source @ along) + lengths(layer.shift)  # points that have left are part of the layer too
    own, others = layer.target @ perpendicular(along), other.target @ perpendicular(along)
    enclosed = min(np.mean(others < own.min()), np.mean(others > own.max())) > LAYERS.outside
    return float(stays) * (span > LAYERS.border_to_border * (np.abs(along) @ size) and not enclosed)
