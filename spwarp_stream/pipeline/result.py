"""What the pipeline gives."""

from dataclasses import dataclass, field, replace

from ..errors import InputError
from ..imaging.frame import Metadata
from ..io.gpano import Surround
from ..io.output import write_picture
from ..mapping.links import Link
from ..render.layers import KeyframeLayers
from ..runtime.types import AnyPath, Array, Mask
from ..scene.flaw import Flaw
from ..scene.layout_data import LayoutData


@dataclass(frozen=True)
class StitchResult:
    image: Array  # (H, W, 3), or (H, W) if grey
    mask: Mask
    layout: LayoutData
    metadata: Metadata
    links: list[Link] = field(default_factory=list)  # the matches behind it, if any were made
    flaws: list[Flaw] = field(default_factory=list)
    layers: KeyframeLayers | None = None

    @property
    def opaque(self) -> Mask | None:
        """What a file shows; None if all of it, since what was not seen is filled."""
        return None if self.layout.fill else self.mask

    def kept_layers(self) -> KeyframeLayers:
        if self.layers is None:
            raise InputError("a copy of a panorama has no keyframes' pixels; render its layout again to get them")
        return self.layers

    def save(self, path: AnyPath, origin: str | None = None) -> None:
        """``origin`` is as in ``Metadata``."""
        write_picture(path, self.image, self.opaque, replace(self.metadata, origin=origin), self._surround())

    def _surround(self) -> Surround | None:
        layout, (left, top, right, bottom) = self.layout, self.layout.box
        if self.image.shape[:2] != (bottom - top, right - left):  # a program has cut or resized it
            return None
        turn, horizon = layout.sphere or (0.0, 0.0)
        return Surround(turn, horizon - top, layout.projection == "sphere", layout.trajectory.period == right - left)
