"""One self-contained HTML page that shows how a panorama came about."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from PIL import Image

from ..geometry.grid import wrapped
from ..geometry.points import lengths
from ..imaging.resizing import shrink, size_within
from ..io.atomic import replacing
from ..mapping.links import Link
from ..panorama import Panorama
from ..pipeline.dropped import describe_dropped
from ..pipeline.layout_data import LayoutData
from ..runtime.types import AnyPath, Array

_PICTURE_PIXELS = 3e6
_MOST_MARKS = 6000
_LAYERS = {"outlines": "#ffd23f", "seams": "#ff3b6b", "meshes": "#7fdbff", "points": "#3dff8b", "lines": "#ff9f1c"}
_SHOWN = ("outlines", "seams")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 1.5em; color: #1d2330; overflow-wrap: anywhere }
svg { display: block; width: 100%; max-height: 85vh; margin-top: .6em; background: #20242c }
path { fill: none; stroke-width: 1; stroke-linecap: round; vector-effect: non-scaling-stroke }
path.points { stroke-width: 2.5 } path.lines, path.seams { stroke-width: 1.6 } path.meshes { opacity: .6 }
label { margin: 0 1.2em 0 .2em; border-bottom: 3px solid }
main { display: flex; flex-wrap: wrap; gap: 0 3em; align-items: start }
table { border-collapse: collapse } td, th { padding: .15em 1.2em .15em 0; text-align: left }
th { border-bottom: 1px solid #99a }
"""


def write_report(
    path: AnyPath,
    title: str,
    panorama: Panorama,
    links: Sequence[Link],
    seconds: Mapping[str, float],
    names: Mapping[int, str],
) -> None:
    plan = panorama._plan
    left, top, right, bottom = plan.box
    toggles = "".join(
        f'<input type="checkbox" id="{name}"{" checked" * (name in _SHOWN)}>'
        f'<label for="{name}" style="border-color:{colour}">{name}</label>'
        for name, colour in _LAYERS.items()
    )
    style = _STYLE + "".join(f"#{name}:not(:checked) ~ svg .{name} {{ display: none }}\n" for name in _LAYERS)
    paths = "".join(
        f'<path class="{name}" stroke="{_LAYERS[name]}" d="{_path(curves, plan)}"/>'
        for name, curves in _curves(plan, links).items()
    )
    place = f'x="{left - 0.5}" y="{top - 0.5}" width="{right - left}" height="{bottom - top}"'
    tables = (
        _table(
            "Dropped frames", ["Frames and reason"], [[line] for line in describe_dropped(plan.dropped)] or [["None"]]
        )
        + _table("Time", ["Stage", "Seconds"], [[stage, f"{time:.2f}"] for stage, time in seconds.items()])
        + _table(
            "Residuals, in pixels",
            ["Keyframes", "Points", "Lines", "Median", "95%"],
            (_residuals(plan, link) for link in links),
        )
        + _table("Keyframes", ["Frame", "File"], ([index, names.get(index, title)] for index in plan.grids))
    )
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
        "img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{style}</style><h1>{escape(title)}</h1>"
        f"<p>{right - left} x {bottom - top} pixels on a {plan.projection}, from {len(plan.shapes)} frames, "
        f"of which {len(plan.grids)} are keyframes.</p>{toggles}"
        f'<svg viewBox="{left - 0.5} {top - 0.5} {right - left} {bottom - top}" role="img" aria-label="The panorama">'
        f'<image {place} preserveAspectRatio="none" href="{_data_url(panorama.image)}"/>{paths}</svg>'
        f"<main>{tables}</main></html>"
    )
    with replacing(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _data_url(image: Array) -> str:
    pixels = np.atleast_3d(image if image.dtype.kind == "u" else (image * 255).astype(np.uint8))
    width, height = size_within((pixels.shape[1], pixels.shape[0]), _PICTURE_PIXELS)
    small = (shrink(pixels, (min(width, 16000), min(height, 16000))) + 0.5).astype(np.uint8)
    encoded = io.BytesIO()
    Image.fromarray(small[..., 0] if small.shape[2] == 1 else small).save(encoded, "JPEG", quality=85)
    return "data:image/jpeg;base64," + base64.b64encode(encoded.getvalue()).decode()


def _curves(plan: LayoutData, links: Sequence[Link]) -> dict[str, list[Array]]:
    curves: dict[str, list[Array]] = {name: [] for name in _LAYERS}
    for grid in plan.grids.values():
        columns, rows = grid.cells
        coarse = grid.vertices[np.linspace(0, rows, rows // 4 + 2).astype(int)][
            :, np.linspace(0, columns, columns // 4 + 2).astype(int)
        ]
        curves["outlines"].append(grid.outline())
        curves["meshes"] += [*coarse, *coarse.swapaxes(0, 1)]
    for axis, along in enumerate(((1, 0), (0, 1))):
        owners = plan.owners.swapaxes(0, axis)
        places = np.argwhere(((owners[1:] != owners[:-1]) & (owners[1:] >= 0) & (owners[:-1] >= 0)).swapaxes(0, axis))
        starts = places[:, ::-1] + along[::-1]
        curves["seams"] += list(np.stack([starts, starts + along], axis=1) / plan.owners_factor - 0.5)
    most = max(_MOST_MARKS // len(links), 4)
    for link in links:
        source, target, matches = plan.grids[link.source], plan.grids[link.target], link.matches
        some = slice(None, None, len(matches.source) // most + 1)
        # Each match is a stroke between its two sightings: a dot where they are aligned.
        curves["points"] += list(np.stack([source(matches.source[some]), target(matches.target[some])], axis=1))
        curves["lines"] += [*source(matches.source_lines[: most // 4]), *target(matches.target_lines[: most // 4])]
    return curves


def _path(curves: list[Array], plan: LayoutData) -> str:
    period, commands = next(iter(plan.grids.values())).period, []
    for curve in curves:
        curve = curve[0] + wrapped(curve - curve[0], period)
        for shift in (-period, 0, period) if period else (0,):
            if curve[:, 0].max() + shift >= 0 and curve[:, 0].min() + shift <= plan.canvas[0]:
                commands.append("M" + " ".join(f"{x + shift:.1f},{y:.1f}" for x, y in curve.tolist()))
    return "".join(commands)


def _residuals(plan: LayoutData, link: Link) -> list[Any]:
    source, target, matches = plan.grids[link.source], plan.grids[link.target], link.matches
    misses = lengths(wrapped(source(matches.source) - target(matches.target), source.period))
    figures = [f"{value:.2f}" for value in np.percentile(misses, [50, 95])]
    return [f"{link.source} and {link.target}", len(misses), len(matches.source_lines), *figures]


def _table(title: str, headings: list[str], rows: Iterable[list[Any]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<section><h2>{title}</h2><table><tr>{head}</tr>{body}</table></section>"
