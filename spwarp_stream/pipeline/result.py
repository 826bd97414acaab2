"""What the pipeline gives."""

from dataclasses import dataclass, field, replace

from ..imaging.frame import Metadata
from ..io.gpano import gpano_xmp
from ..io.output import write_picture
from ..mapping.links import Link
from ..runtime.types import AnyPath, Array, Mask
from .layout_data import LayoutData


@dataclass(frozen=True)
class StitchResult:
    image: Array  # (H, W, 3), or (H, W) if grey
    mask: Mask
    layout: LayoutData
    metadata: Metadata
    links: list[Link] = field(default_factory=list)  # the matches behind it, if any were made

    def save(self, path: AnyPath, origin: str | None = None) -> None:
        """``origin`` is as in ``Metadata``."""
        sphere, top, xmp = self.layout.sphere, self.layout.box[1], None
        if sphere:
            xmp = gpano_xmp(self.mask.shape[::-1], sphere.full_turn_width, sphere.horizon_row - top)
        write_picture(path, self.image, self.mask, replace(self.metadata, origin=origin), xmp)
