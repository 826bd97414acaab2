"""What is fixed in the frame, and so no part of the scene."""

from typing import NamedTuple

from ..runtime.types import Mask


class OverlayMasks(NamedTuple):
    """Each mask spans the frame, and is None if it would be empty."""

    border: Mask | None = None  # never any part of the picture
    overlays: Mask | None = None
