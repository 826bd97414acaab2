"""What is noted of the frames as they pass, apart from their places, to judge the map by afterwards."""

from dataclasses import dataclass, field

from ..features.extraction import PreparedFrame
from ..geometry.homography import centre_shift
from ..geometry.points import mil
from ..runtime.types import Homography
from .dissolves import DissolveDetector
from .expansion import ExpansionProbe


@dataclass
class Footage:
    tracked: int = 0  # frames
    passed_over: set[int] = field(default_factory=set)  # frames that were not searched for while tracking was lost
    ambiguous: set[int] = field(default_factory=set)  # frames that may be off by whole periods of a pattern
    mixing: DissolveDetector = field(default_factory=DissolveDetector)
    expansion: ExpansionProbe = field(default_factory=ExpansionProbe)

    @property
    def is_clip(self) -> bool:
        """Whether most frames follow each other in time. A folder of photos may hold a burst, and is none."""
        return self.tracked + len(self.passed_over) > len(self.mixing) / 2

    def add(self, index: int, prepared: PreparedFrame, step: Homography | None) -> None:
        """``step`` leads here from the frame before, if the frame was tracked."""
        self.tracked += step is not None
        size = prepared.frame.size
        x, y = (0.0, 0.0) if step is None else centre_shift(step, size)
        self.mixing.add(index, prepared.pyramid, max(abs(x) / size[0], abs(y) / size[1]))
        self.expansion.add(index, prepared, complex(x, y) / mil(size))
