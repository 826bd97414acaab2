"""The command's videos: a clip played on its panorama, and a rig's cameras joined."""

from argparse import Namespace
from contextlib import closing
from dataclasses import replace
from typing import Any

from ..io.encoding import write_video
from ..io.source import one_per_camera
from ..options import Options
from ..pipeline.replay import options_for
from ..scene.layout_data import LayoutData
from ..scene.layout_file import read_layout, write_layout
from ..video.opening import open_video
from ..video.rig.rig_video import RigVideo
from .summary import progress_bar


def make_video(inputs: list[str], arguments: Namespace, layout: LayoutData | None) -> tuple[LayoutData, dict[str, Any]]:
    """``layout`` is the clip's own, if it has just been stitched. Returns the one used, and what the summary adds."""
    options = Options(**arguments.options)
    if arguments.layout:
        layout = read_layout(arguments.layout)
        layout = replace(layout, rig=layout.rig or arguments.rig, blend=arguments.options.get("blend", layout.blend))
    if layout:
        options = options_for(layout, options.threads)
    if layout is None or layout.rig:
        one_per_camera(inputs, list(layout.trajectory.shapes) if layout else None)
    with progress_bar(arguments, None, "frame") as bar:
        bar.set_description("preparing")
        with closing(open_video(inputs, options, layout)) as video:
            if layout is None and arguments.save_layout:
                write_layout(replace(video.layout, channels=options.channels), arguments.save_layout)
            bar.set_description("writing")
            bar.reset(video.expected)
            written = write_video(
                arguments.output, video.images, video.interval, video.sound, options.threads, lambda _: bar.update()
            )
    facts: dict[str, Any] = {"width": written.size[0], "height": written.size[1], "frames": written.frames}
    if isinstance(video, RigVideo):
        offsets, cameras = video.offsets, len(inputs)
        facts["offsets"] = [round(seconds, 3) for seconds in offsets.seconds] if offsets else [0.0] * cameras
        facts["offset_cues"] = offsets.cues if offsets else [None] * cameras
    return video.layout, facts
