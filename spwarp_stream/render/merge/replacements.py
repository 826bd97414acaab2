"""Which candidate frames become keyframes, because they show well what the nearest keyframes show badly."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache

import numpy as np

from ...geometry.homography import inverted, project
from ...imaging.sharpness import blurredness
from ...runtime.greedy_cover import GreedyCoverOptions, greedy_cover
from ...runtime.types import Array, Homography
from ...scene.keyframe_image import KeyframeImage
from ...scene.trajectory import Trajectory
from .thumbnails import Comparison, Thumbnail

# Per keyframe. The gain is the share of a frame that a replacement improves: a few glints are not worth its seams.
_COVER = GreedyCoverOptions(min_gain=0.004, max_count=3)
_DIM = 0.8  # of a candidate's highlights: automatic exposure keeps a keyframe's highlights closer than this


def choose_stand_ins(
    trajectory: Trajectory,
    candidates: Collection[int],
    abrupt: Collection[int],
    images: Mapping[int, KeyframeImage],
    white: float,
) -> dict[int, list[int]]:
    """By stand-in: the keyframes that it shows to be spoilt, if any. The compositor decides which parts to show.

    Only ``abrupt`` candidates are compared for more than exposure.
    """
    poses, between, spoilt = trajectory.relative_poses, defaultdict(list), defaultdict(list)
    for index in sorted(poses.keys() & candidates):
        between[poses[index].reference_keyframe].append(index)

    @cache
    def thumbnail(index: int) -> Thumbnail:
        return Thumbnail.of(images[index], white)

    def saved(index: int, other: int, other_from_frame: Homography) -> tuple[Array, Comparison]:
        """At each pixel, from 0 to 1, how much worse the other frame is. NaN outside the other frame."""
        own = thumbnail(index)
        found = Comparison(own, thumbnail(other), project(other_from_frame, own.points))
        dimness = max(1 - max(found.gain, thumbnail(other).highlights / own.highlights) / _DIM, 0)
        blur = float(blurredness(-found.sharpness)) if index in abrupt else 0.0
        burnt = found.clipped & own.unclipped & (found.gain > 1)
        return np.where(found.shared, np.maximum(burnt, max(dimness, blur)), np.nan), found

    def over_keyframes(index: int) -> Array:
        pairs = zip(poses[index].keyframes, poses[index].keyframe_from_frame, strict=True)
        (first, to_first), (second, to_second) = (saved(index, *pair) for pair in pairs)
        # A frame that agrees with one keyframe and not with the other shows that the other is spoilt.
        if index in abrupt and to_first.agrees != to_second.agrees:
            first, second = (np.maximum(first, not to_first.agrees), np.maximum(second, not to_second.agrees))
            spoilt[index].append(poses[index].keyframes[1 if to_first.agrees else 0])
        return np.asarray(np.fmin(first, second))

    def choose_among(frames: Sequence[int]) -> Iterator[int]:
        """The ``frames`` share their reference keyframe."""
        # In a fade, any frame beats a darker keyframe, but only a bright one is worth much.
        brightest = max(thumbnail(index).highlights for index in (*frames, *poses[frames[0]].keyframes))
        worth = {index: (thumbnail(index).highlights / brightest) ** 2 for index in frames}
        gains = {index: worth[index] * np.nan_to_num(over_keyframes(index)) for index in frames}
        for best in greedy_cover(frames, lambda index: gains[index].mean(), _COVER):
            yield best
            del gains[best]
            best_from_keyframe = inverted(poses[best].keyframe_from_frame[0])
            for index, gain in gains.items():
                if gain.mean() > _COVER.min_gain:
                    best_from_frame = best_from_keyframe @ poses[index].keyframe_from_frame[0]
                    gains[index] = np.fmin(gain, worth[index] * saved(index, best, best_from_frame)[0])

    return {index: spoilt[index] for frames in between.values() for index in choose_among(frames)}
