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
from ..io.atomic import atomic_write
from ..mapping.links import Link
from ..pipeline.dropped import describe_dropped
from ..pipeline.result import StitchResult
from ..runtime.types import AnyPath, Array
from ..scene.layout_data import LayoutData

_PICTURE_PIXELS = 3e6  # fills a screen, in a page of about a megabyte
_LONGEST_SIDE = 16_000  # pixels: browsers show no more
_MESH_STEP = 4  # cells between the mesh lines drawn
_POINTS_PER_LINE = 4  # among the marks
_MOST_MARKS = 6000  # matches drawn; more would hide the picture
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
    result: StitchResult,
    seconds: Mapping[str, float],
    names: Mapping[int, str],
) -> None:
    layout, trajectory, links = result.layout, result.layout.trajectory, result.links
    left, top, right, bottom = layout.box
    toggles = "".join(
        f'<input type="checkbox" id="{name}"{" checked" * (name in _SHOWN)}>'
        f'<label for="{name}" style="border-color:{colour}">{name}</label>'
        for name, colour in _LAYERS.items()
    )
    style = _STYLE + "".join(f"#{name}:not(:checked) ~ svg .{name} {{ display: none }}\n" for name in _LAYERS)
    paths = "".join(
        f'<path class="{name}" stroke="{_LAYERS[name]}" d="{_path(curves, layout)}"/>'
        for name, curves in _curves(layout, links).items()
    )
    place = f'x="{left - 0.5}" y="{top - 0.5}" width="{right - left}" height="{bottom - top}"'
    tables = (
        _table(
            "Dropped frames",
            ["Frames and reason"],
            [[line] for line in describe_dropped(trajectory.dropped)] or [["None"]],
        )
        + _table("Time", ["Stage", "Seconds"], [[stage, f"{time:.2f}"] for stage, time in seconds.items()])
        + _table(
            "Residuals, in pixels",
            ["Keyframes", "Points", "Lines", "Median", "95%"],
            (_residuals(layout, link) for link in links),
        )
        + _table("Keyframes", ["Frame", "File"], ([index, names.get(index, title)] for index in trajectory.grids))
    )
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
        "img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{style}</style><h1>{escape(title)}</h1>"
        f"<p>{right - left} x {bottom - top} pixels on a {layout.projection}, from {len(trajectory.shapes)} frames, "
        f"of which {len(trajectory.grids)} are keyframes.</p>{toggles}"
        f'<svg viewBox="{left - 0.5} {top - 0.5} {right - left} {bottom - top}" role="img" aria-label="The panorama">'
        f'<image {place} preserveAspectRatio="none" href="{_data_url(result.image)}"/>{paths}</svg>'
        f"<main>{tables}</main></html>"
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _data_url(image: Array) -> str:
    pixels = np.atleast_3d(image if image.dtype.kind == "u" else (image * 255).astype(np.uint8))
    width, height = size_within((pixels.shape[1], pixels.shape[0]), _PICTURE_PIXELS)
    small = (shrink(pixels, (min(width, _LONGEST_SIDE), min(height, _LONGEST_SIDE))) + 0.5).astype(np.uint8)
    encoded = io.BytesIO()
    Image.fromarray(small[..., 0] if small.shape[2] == 1 else small).save(encoded, "JPEG", quality=85)
    return "data:image/jpeg;base64," + base64.b64encode(encoded.getvalue()).decode()


def _curves(layout: LayoutData, links: Sequence[Link]) -> dict[str, list[Array]]:
    curves: dict[str, list[Array]] = {name: [] for name in _LAYERS}
    for grid in layout.trajectory.grids.values():
        columns, rows = grid.cells
        coarse = grid.vertices[np.linspace(0, rows, rows // _MESH_STEP + 2).astype(int)][
            :, np.linspace(0, columns, columns // _MESH_STEP + 2).astype(int)
        ]
        curves["outlines"].append(grid.outline())
        curves["meshes"] += [*coarse, *coarse.swapaxes(0, 1)]
    for axis, along in enumerate(((1, 0), (0, 1))):
        owners = layout.seams.owners.swapaxes(0, axis)
        places = np.argwhere(((owners[1:] != owners[:-1]) & (owners[1:] >= 0) & (owners[:-1] >= 0)).swapaxes(0, axis))
        starts = places[:, ::-1] + along[::-1]
        curves["seams"] += list(np.stack([starts, starts + along], axis=1) / layout.seams.factor - 0.5)
    most = max(_MOST_MARKS // max(len(links), 1), _POINTS_PER_LINE)
    for link in links:
        source, target, matches = (
            layout.trajectory.grids[link.source],
            layout.trajectory.grids[link.target],
            link.matches,
        )
        some = slice(None, None, len(matches.source) // most + 1)
        # Each match is a stroke between its two sightings: a dot where they are aligned.
        curves["points"] += list(np.stack([source(matches.source[some]), target(matches.target[some])], axis=1))
        curves["lines"] += [
            *source(matches.source_lines[: most // _POINTS_PER_LINE]),
            *target(matches.target_lines[: most // _POINTS_PER_LINE]),
        ]
    return curves


def _path(curves: list[Array], layout: LayoutData) -> str:
    period, commands = layout.trajectory.period, []
    for curve in curves:
        curve = curve[0] + wrapped(curve - curve[0], period)
        for shift in (-period, 0, period) if period else (0,):
            if curve[:, 0].max() + shift >= 0 and curve[:, 0].min() + shift <= layout.canvas[0]:
                commands.append("M" + " ".join(f"{x + shift:.1f},{y:.1f}" for x, y in curve.tolist()))
    return "".join(commands)


def _residuals(layout: LayoutData, link: Link) -> list[Any]:
    source, target, matches = layout.trajectory.grids[link.source], layout.trajectory.grids[link.target], link.matches
    misses = lengths(wrapped(source(matches.source) - target(matches.target), source.period))
    figures = [f"{value:.2f}" for value in np.percentile(misses, [50, 95])]
    return [f"{link.source} and {link.target}", len(misses), len(matches.source_lines), *figures]


def _table(title: str, headings: list[str], rows: Iterable[list[Any]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<section><h2>{title}</h2><table><tr>{head}</tr>{body}</table></section>"
