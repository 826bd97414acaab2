"""One self-contained HTML page that shows how a panorama came about, and gives the flags that mend it."""

import json
from collections.abc import Mapping
from importlib.resources import files
from pathlib import PurePath
from string import Template

from ...imaging.depth import in_false_colour
from ...io.atomic import atomic_write
from ...io.gpano import Surround
from ...io.viewer import Additions, write_page
from ...options import Options
from ...pipeline.input_log import InputLog
from ...pipeline.result import StitchResult
from ...runtime.types import AnyPath
from . import figures, marks
from .sources import describe_sources

_SCRIPTS = ("sources.js", "choices.js", "pointing.js")  # each uses those before it, and the viewer's


def write_report(
    path: AnyPath, result: StitchResult, log: InputLog, options: Options, seconds: Mapping[str, float]
) -> None:
    left, _, right, _ = result.layout.box
    is_ring = result.layout.trajectory.period == right - left
    sources = json.dumps(describe_sources(result, log, options), separators=(",", ":"))
    panel = Template(_text_of("panel.html")).substitute(
        toggles=marks.toggles(),
        summary=figures.summary(result),
        flaws=figures.flaw_list(result.flaws, log),
        tables=figures.tables(result, log, seconds),
        sources=sources.replace("<", "\\u003c"),  # a file's name must not end the element
    )
    additions = Additions(
        style=_text_of("report.css") + marks.style(),
        overlay=marks.overlay(result),
        panel=panel,
        script="\n".join(map(_text_of, _SCRIPTS)),
        opens_whole=True,
    )
    flat = Surround(0, 0, spherical=False, ring=is_ring)  # boxes and marks are drawn on the flat picture
    title = PurePath(log.origin).name or log.origin  # a phone has no room for the folders
    with atomic_write(path) as file:
        image = in_false_colour(result.image) if result.metadata.channel_names else result.image
        write_page(file, title, image, result.metadata.profile, None, flat, additions=additions)


def _text_of(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")
