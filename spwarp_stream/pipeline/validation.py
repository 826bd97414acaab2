"""The check of a fitted layout against the frames, before any picture is made from it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..features.extraction import Features
from ..features.match.agreement import agreement
from ..geometry.cameras import Camera
from ..geometry.homography import overlap_fraction, visible_fractions
from ..geometry.points import lengths, mil
from ..mapping.links import Link, by_keyframe
from ..mapping.motion import MIL_PER_HALF_DIAGONAL, Motion, Turn
from ..options import Options
from ..runtime.types import Array
from ..warps.placement import Placement

_CONFIDENT = 0.5  # share of an overlap's corners that were found: such a link needs no second look
_UNRELATED = 0.15  # agreement: unrelated photos seldom reach this
_STATIC = 0.5  # agreement of a keyframe with a neighbour: most of it is no water, crowd or passer-by
_MOST_LINK_ERROR = 100  # mil: well above the 40 of parallax that a match may have
_RIGID_ERROR, _RIGID_PERCENTILE = (
    3,
    85,
)  # mil, for most links: with more parallax, distant keyframes need not look alike
_LARGE_OVERLAP = 0.5  # of a frame
_SHORTEST_REAL_FOCAL = 0.25  # half diagonals, or 152° across: a fit that ends here is imitating something else
_MOST_SCALE = 6.0  # over the median keyframe's: a frame enlarged further is a blur
_MOST_STRETCH = 40.0  # between the areas at two places in one frame; a plane that is chosen freely stays below 28
_PLACES = np.array([[0.5, 0.5], [0, 0], [1, 0], [0, 1], [1, 1]])  # shares of a frame's size: its centre and corners


@dataclass(frozen=True)
class ValidationResult:
    torn: list[Link] = field(default_factory=list)  # the cameras do not bring their matches together
    distorted: list[int] = field(default_factory=list)  # keyframes that are folded, mirrored or blown up
    conflicting: list[int] = field(default_factory=list)  # keyframes that lie on top of another place

    def __bool__(self) -> bool:
        return bool(self.torn or self.distorted or self.conflicting)


def shows_one_place(link: Link, features: Mapping[int, Features]) -> bool:
    """False if only a part of the overlap matches, as a poster or a watermark in two places does."""
    return link.geometry.confidence >= _CONFIDENT or not _link_agreement(link, features) < _UNRELATED


def find_faults(
    placement: Placement, motion: Motion, features: Mapping[int, Features], options: Options
) -> ValidationResult:
    """Those of the first kind that has any, since one fault brings on others."""
    if not motion.links:
        return ValidationResult()
    errors = np.array([_link_error(motion, link) for link in motion.links])
    if torn := [link for link, error in zip(motion.links, errors, strict=True) if not error < _MOST_LINK_ERROR]:
        return ValidationResult(torn=torn)
    if isinstance(motion, Turn) and motion.focal < _SHORTEST_REAL_FOCAL:
        return ValidationResult(torn=[motion.links[errors.argmax()]])
    if distorted := _distorted(placement, options):
        return ValidationResult(distorted=distorted)
    is_wide = any(camera.is_wide for camera in motion.cameras.values())  # then no homography compares two frames
    is_rigid = np.percentile(errors, _RIGID_PERCENTILE) < _RIGID_ERROR
    return ValidationResult(conflicting=_conflicting(motion, features) if is_rigid and not is_wide else [])


def reach(motion: Motion) -> float:
    """The most that a keyframe lies beside the first, as a share of a frame. A zoom alone gives 0."""
    cameras = motion.cameras

    def seen(source: int, target: int) -> float:
        sizes = np.array([cameras[target].size])
        return float(visible_fractions(motion.between(source, target)[None], sizes, cameras[source].size)[0])

    first = min(cameras)
    return 1 - min(max(seen(first, other), seen(other, first)) for other in cameras)


def _link_error(motion: Motion, link: Link) -> float:
    """The median in mil of the frame that shows it smaller, so that a zoom does not magnify it."""
    cameras = motion.cameras[link.source], motion.cameras[link.target]
    if cameras[0].is_wide:
        return motion.link_error(link)
    rays = np.array([camera.rays(points) for camera, points in zip(cameras, link.sample, strict=True)])

    def error_in(camera: Camera) -> float:
        seen = rays @ camera.frame_from_world.T
        one, other = seen[..., :2] / np.maximum(seen[..., 2:], 1e-9)
        return float(np.median(lengths(one - other))) * MIL_PER_HALF_DIAGONAL

    return min(map(error_in, cameras))


def _distorted(placement: Placement, options: Options) -> list[int]:
    if placement.projection != "plane":  # rotations cannot fold a curved surface, and its poles stretch by right
        return []
    areas = np.array([_areas(placement, keyframe) for keyframe in placement.sizes])
    sound = areas.min(axis=1) > 0
    if options.reference is None and options.projection == "auto":  # a perspective that was asked for may stretch
        sound &= areas.max(axis=1) < _MOST_STRETCH * areas.min(axis=1)
        sound &= areas[:, 0] < _MOST_SCALE**2 * np.median(areas[:, 0])
    return [keyframe for keyframe, is_sound in zip(placement.sizes, sound, strict=True) if not is_sound]


def _areas(placement: Placement, keyframe: int) -> Array:
    """The signed area on the canvas of a square mil, at each of ``_PLACES``."""
    size = placement.sizes[keyframe]
    triangles = _PLACES[:, None] * size + np.array([[0, 0], [1, 0], [0, 1]]) * mil(size)
    landed = placement.canvas_from_frame[keyframe](triangles.reshape(-1, 2)).reshape(-1, 3, 2)
    return np.asarray(np.linalg.det(landed[:, 1:] - landed[:, :1]))


def _conflicting(motion: Motion, features: Mapping[int, Features]) -> list[int]:
    """Of each two keyframes that overlap and show different things, the one that is less sure."""
    links_at = by_keyframe(motion.links)

    def is_static(keyframe: int) -> bool:
        return any(_link_agreement(link, features) > _STATIC for link in links_at[keyframe])

    conflicts = [
        pair
        for pair in _unlinked_overlaps(motion, links_at)
        if agreement(features[pair[0]], features[pair[1]], motion.between(*pair)) < _UNRELATED
        and all(map(is_static, pair))
    ]
    counts = Counter(keyframe for pair in conflicts for keyframe in pair)
    return sorted({max(pair, key=lambda k: (counts[k], -len(links_at[k]), k)) for pair in conflicts})


def _unlinked_overlaps(motion: Motion, links_at: dict[int, list[Link]]) -> list[tuple[int, int]]:
    """For each keyframe, the nearest that it has no link to, if they overlap much."""
    keyframes, cameras, pairs = list(motion.cameras), motion.cameras, set()
    matrices = np.array([camera.frame_from_world for camera in cameras.values()])
    for keyframe, axis in zip(keyframes, np.linalg.inv(matrices)[:, :, 2], strict=True):
        seen = matrices @ axis
        distances = np.hypot(seen[:, 0], seen[:, 1]) / np.maximum(seen[:, 2], 1e-9)
        linked = {keyframe, *(link.other(keyframe) for link in links_at[keyframe])}
        nearest = (keyframes[slot] for slot in np.argsort(distances)[: len(linked) + 1])
        if (other := next((other for other in nearest if other not in linked), None)) is not None:
            sizes = cameras[keyframe].size, cameras[other].size
            if overlap_fraction(motion.between(keyframe, other), *sizes) > _LARGE_OVERLAP:
                pairs.add((min(keyframe, other), max(keyframe, other)))
    return sorted(pairs)


def _link_agreement(link: Link, features: Mapping[int, Features]) -> float:
    return agreement(features[link.source], features[link.target], link.geometry.target_from_source)
