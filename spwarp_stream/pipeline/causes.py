"""Why a frame is in no panorama, and the words that the caller gets."""

from enum import Enum


class Cause(Enum):
    BLANK = "blank, or too little detail to match"
    PASSED_OVER = "passed over while tracking was lost: move more slowly, with still things in view"
    ALONE = "overlaps no other frame"
    SEPARATE = "part of a separate scene"
    STILL = "the camera never moves in this scene"
    NARROW = "this scene is hardly larger than one frame"
    MIXED = "part of a dissolve between two shots"
    FORWARD = "the camera moves forward or back, which widens no view: turn it, or move it sideways"
    TORN = "no one camera motion joins it to the rest: turn on the spot, or choose a part with start and end"
    DISTORTED = "would be folded or smeared, as by near things or a long zoom: turn on the spot, at one zoom"
    CONFLICTING = (
        "lands on frames that show something else, as when a pattern repeats: overlap more, with landmarks in view"
    )
    NOTHING_PASSES = "nothing passes"  # before and after a pass, which is no cause for a warning
    PASS_LOST = "what passes could not be followed"
    CAMERA_MOVED = "the camera no longer stands still"
    OTHER_SCREEN = "does not show the page that scrolls"

    def __str__(self) -> str:
        return self.value


Why = Cause | Exception  # an error that a scene's own fit raised is a cause too
