"""What is noted of the frames as they pass, apart from their places, to judge the map by afterwards."""

from dataclasses import dataclass, field

import numpy as np

from ..features.extraction import PreparedFrame
from ..geometry.homography import project
from ..geometry.points import centre
from ..runtime.types import Homography
from .dissolves import DissolveDetector
from .expansion import ExpansionProbe


@dataclass
class Footage:
    is_clip: bool = False  # whether the frames follow each other in time, as photos need not
    passed_over: set[int] = field(default_factory=set)  # frames that were not searched for while tracking was lost
    mixing: DissolveDetector = field(default_factory=DissolveDetector)
    expansion: ExpansionProbe = field(default_factory=ExpansionProbe)

    def add(self, index: int, prepared: PreparedFrame, step: Homography | None) -> None:
        """``step`` leads here from the frame before, if the frame was tracked."""
        size = prepared.frame.size
        shift = np.zeros(2) if step is None else (project(step, centre(size)) - centre(size)) / size
        self.mixing.add(index, prepared.pyramid, float(np.abs(shift).max()))
        self.expansion.add(index, prepared)
