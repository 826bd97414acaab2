"""How fast the view moved at each keyframe of a clip, which a rolling shutter turns into skew."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..geometry.cameras import normaliser
from ..geometry.homography import inverted
from ..runtime.types import Array, Homography, Size
from ..scene.relative_pose import RelativePose
from .links import Link


def keyframe_velocities(
    sizes: Mapping[int, Size], links: Sequence[Link], poses: Mapping[int, RelativePose]
) -> dict[int, Array]:
    """As ``shutter_offsets`` takes them, from the frames just before and after. Zero if neither was tracked."""
    tracked = {(link.source, link.target): link for link in links if link.tracked}

    def from_keyframe(keyframe: int, frame: int) -> Homography | None:
        if (pose := poses.get(frame)) and keyframe in pose.keyframes:
            return inverted(pose.keyframe_from_frame[pose.keyframes.index(keyframe)])
        link = tracked.get((min(keyframe, frame), max(keyframe, frame)))
        return link.leaving(keyframe) if link else None

    velocities = {}
    for keyframe, size in sizes.items():
        to_normalised, steps = normaliser(size), []
        for side in (-1, 1):
            if (homography := from_keyframe(keyframe, keyframe + side)) is not None:
                step = to_normalised @ homography @ inverted(to_normalised)
                steps.append(side * (step / step[2, 2] - np.eye(3)))
        velocities[keyframe] = np.mean(steps, axis=0) if steps else np.zeros((3, 3))
    return velocities
