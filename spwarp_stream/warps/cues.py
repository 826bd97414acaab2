"""What the frames tell of how their picture should stand, beyond their cameras: which way is up, and at what scale."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..features.extraction import Features
from ..runtime.types import Array, Lines
from ..scene.relative_pose import RelativePose

_QUANTILES = np.linspace(0.15, 0.85, 15)  # a brief zoom, or an end of a chain that has run away, has no say


@dataclass(frozen=True)
class Cues:
    features: Mapping[int, Features] = field(default_factory=dict)  # by keyframe
    poses: Mapping[int, RelativePose] = field(default_factory=dict)  # of the other frames
    opens_upright: bool = False  # a clip does, since a phone sets its rotation tag as recording begins

    def long_lines(self, keyframes: Mapping[int, object]) -> dict[int, Lines]:
        return {keyframe: self.features[keyframe].long_lines for keyframe in keyframes if keyframe in self.features}

    def usual(self, values: Mapping[int, float]) -> float:
        """The geometric mean over time of a scale of each keyframe, less the extremes. Keyframes fall by chance."""
        counts = Counter(keyframe for pose in self.poses.values() for keyframe in pose.keyframes)
        keyframes = sorted(values, key=values.__getitem__)
        weights = np.array([1 + counts[keyframe] / 2 for keyframe in keyframes])
        shares, logs = (weights.cumsum() - weights / 2) / weights.sum(), np.log([values[k] for k in keyframes])
        return float(np.exp(np.interp(_QUANTILES, shares, logs).mean()))

    def brighter_on_the_right(self, keyframes: Mapping[int, object]) -> bool:
        """Light comes from above, which is all that tells the top of photos that are stored on their side."""
        columns: list[Array] = [
            self.features[keyframe].tracking_corners.pyramid().level(-1).mean(axis=0)
            for keyframe in keyframes
            if keyframe in self.features
        ]
        return bool(sum(each @ np.linspace(-1, 1, len(each)) / len(each) for each in columns) > 0)
