"""What is measured in each frame, once. Everything that watches the stream reads this."""

from dataclasses import dataclass
from typing import NamedTuple

from ..features.extraction import PreparedFrame
from ..imaging.frame import Frame
from ..imaging.pyramid import Pyramid
from ..runtime.types import Array, Homography, Indices, Mask, Points, Size


class Tracks(NamedTuple):
    """Points that were followed into a frame, in its pixels. Frames that share their ``ids`` have the same rows."""

    anchor: int  # the frame whose windows are searched for
    ids: Indices  # ascending; a point keeps its id from anchor to anchor, whatever the keyframes are
    anchored: Points  # in the anchor
    points: Points
    found: Mask  # in this frame, and borne out by the neighbours
    clear: Mask  # in view, and strong enough that losing the point means something
    foreign: Mask  # of another layer than the scene: a subject, an overlay or a train
    is_faint: bool  # whether the windows are those of the amplified texture

    @property
    def in_scene(self) -> Mask:
        return self.found & ~self.foreign


class Change(NamedTuple):
    """From the frame before, once the scene's motion is undone."""

    gain: float  # its logarithm
    spoilt: float  # the share of the frame that the gain does not explain
    residuals: Array  # (side, side) log ratios, less the gain; 0 where unknown


@dataclass(frozen=True, slots=True)
class FrameRecord:
    index: int
    time: int  # the count of measured frames before. One that only repeats its predecessor is not measured
    prepared: PreparedFrame
    tracks: Tracks
    step: Homography | None  # the scene's motion since the frame before; None where tracking broke off
    shift: complex  # of the view's centre in that step, in frame widths and heights
    change: Change | None  # None with no step
    follows: bool  # whether it was tracked from the frame before, or at least looks like that
    is_complete: bool  # whether all tracks were followed, and not only enough for a steady pan
    is_layered: bool  # whether many tracks leave the scene's homography, as in other layers or at other depths
    changes_scene: bool  # another layer has turned out to be the scene, so the latest steps were not the camera's
    sharpness: float  # its logarithm, beside that of the other frames since tracking last broke off
    log_energies: tuple[float, float]  # of the gradients, at a finer and a coarser scale

    @property
    def frame(self) -> Frame:
        return self.prepared.frame

    @property
    def pyramid(self) -> Pyramid:
        return self.prepared.pyramid

    @property
    def size(self) -> Size:
        return self.prepared.frame.size

    @property
    def ground(self) -> float:
        """How far the view moved in the step, in frames."""
        return max(abs(self.shift.real), abs(self.shift.imag))
