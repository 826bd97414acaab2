"""The one way in: which kind of wide video a source and a layout make."""

from typing import Any

from ..options import Options
from ..runtime.limits import check_address_space
from ..scene.layout_data import LayoutData
from .play.playing import PanVideo
from .rig.rig_video import RigVideo

OpenVideo = PanVideo | RigVideo


def open_video(source: Any, options: Options, layout: LayoutData | None) -> OpenVideo:
    """For a rig, ``source`` has one for each camera. With no ``layout``, it is a new rig."""
    check_address_space()
    return RigVideo(source, options, layout) if layout is None or layout.rig else PanVideo(source, options, layout)
