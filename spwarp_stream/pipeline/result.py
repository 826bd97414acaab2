"""What the pipeline gives."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ..errors import InputError
from ..imaging.frame import Metadata, Photo
from ..io.gpano import Surround
from ..io.output import PROJECT_SUFFIX, check_output, check_saving, names_project, write_picture
from ..mapping.links import Link
from ..options import Saving
from ..render.layers import KeyframeLayers
from ..runtime.types import AnyPath, Array, Mask
from ..scene.flaw import Flaw
from ..scene.layout_data import LayoutData

if TYPE_CHECKING:
    from ..io.tiff_output import Layers

_PLAINLY = Saving()


@dataclass(frozen=True)
class StitchResult:
    image: Array  # (H, W, 3), or (H, W) if grey
    mask: Mask
    layout: LayoutData
    metadata: Metadata
    links: list[Link] = field(default_factory=list)  # the matches behind it, if any were made
    flaws: list[Flaw] = field(default_factory=list)
    layers: KeyframeLayers | None = None
    photos: dict[int, Photo] = field(default_factory=dict)  # the keyframes that are files

    @property
    def opaque(self) -> Mask | None:
        """What a file shows; None if all of it, since what was not seen is filled."""
        return None if self.layout.fill else self.mask

    def kept_layers(self) -> KeyframeLayers:
        if self.layers is None:
            raise InputError("a copy of a panorama has no keyframes' pixels; render its layout again to get them")
        return self.layers

    def save(self, path: AnyPath, origin: str | None = None, saving: Saving = _PLAINLY) -> None:
        """``origin`` is as in ``Metadata``."""
        check_output(path, [PROJECT_SUFFIX])
        check_saving(path, saving)
        if names_project(path):
            from ..scene.hugin import write_project

            links = [(link.source, link.target, link.matches) for link in self.links]
            return write_project(path, self.layout, self.photos, links)
        metadata = replace(self.metadata, origin=origin, camera=self.metadata.camera if saving.metadata else {})
        if (ground := self.layout.ground) and self._is_whole:
            metadata = replace(metadata, ground=ground.cropped(*self.layout.box[:2]))
        if metadata.dpi:  # so that a print is of the same size at any scale
            metadata = replace(metadata, dpi=(metadata.dpi[0] * self.layout.scale, metadata.dpi[1] * self.layout.scale))
        layers = self._tiff_layers() if saving.layers else None
        write_picture(path, self.image, self.opaque, metadata, self._surround(), saving.quality, layers)

    def _tiff_layers(self) -> "Layers":
        from ..io.tiff_output import Layer, Layers

        kept, picture = self.kept_layers(), self.layout.box
        boxes = {k: box for k in sorted(kept.frames.grids) if (box := kept.bounds(k, picture))}

        def layer(keyframe: int) -> Layer:
            name = self.photos[keyframe].file.name if keyframe in self.photos else f"frame {keyframe}"
            box = boxes[keyframe]
            return Layer(name, *kept.render(keyframe, box), (box[0] - picture[0], box[1] - picture[1]))

        pixels = sum((right - left) * (bottom - top) for left, top, right, bottom in boxes.values())
        return Layers(pixels, map(layer, boxes))

    @property
    def _is_whole(self) -> bool:
        """False if a program has cut or resized the image."""
        left, top, right, bottom = self.layout.box
        return self.image.shape[:2] == (bottom - top, right - left)

    def _surround(self) -> Surround | None:
        layout, (left, top, right, _) = self.layout, self.layout.box
        if not self._is_whole:
            return None
        turn, horizon = layout.sphere or (0.0, 0.0)
        return Surround(turn, horizon - top, layout.projection == "sphere", layout.trajectory.period == right - left)
