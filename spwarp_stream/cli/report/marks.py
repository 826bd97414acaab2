"""What the report draws over the picture, as SVG in the picture's pixels, counted from its top left corner."""

import math
from collections.abc import Sequence

import numpy as np

from ...geometry.grid import wrapped
from ...mapping.links import Link
from ...pipeline.result import StitchResult
from ...runtime.types import Array
from ...scene.flaw import Flaw
from ...scene.layout_data import LayoutData, SeamLabels

_MESH_STEP = 4  # cells between the mesh lines drawn
_POINTS_PER_LINE = 4  # among the marks
_MOST_MARKS = 6000  # matches drawn; more would hide the picture
_COLOURS = {
    "flaws": "#ff4df0",
    "seams": "#ff3b6b",
    "outlines": "#ffd23f",
    "meshes": "#7fdbff",
    "points": "#3dff8b",
    "lines": "#ff9f1c",
}
_SHOWN = ("flaws", "seams", "outlines")


def toggles() -> str:
    return "".join(
        f'<label><input type="checkbox" id="{name}"{" checked" * (name in _SHOWN)}>'
        f'<span style="border-color:{colour}">{name}</span></label>'
        for name, colour in _COLOURS.items()
    )


def style() -> str:
    """The toggles need no script. They set variables, since those also reach the copies on a ring."""
    return "".join(
        f".{name} {{ color: {colour}; display: var(--{name}, inline) }}\n"
        f"body:has(#{name}:not(:checked)) {{ --{name}: none }}\n"
        for name, colour in _COLOURS.items()
    )


def overlay(result: StitchResult) -> str:
    layout, (left, top, right, bottom) = result.layout, result.layout.box
    width, height = right - left, bottom - top
    paths = "".join(
        f'<path class="{name}" d="{_path(curves, layout)}"/>' for name, curves in _curves(layout, result.links).items()
    )
    rings = "".join(_ring(number, flaw) for number, flaw in enumerate(result.flaws, 1))
    laps = (-width, width) if layout.trajectory.period == width else ()
    return (
        f'<svg id="overlay" viewBox="0 0 {width} {height}" aria-hidden="true"><g id="marks">'
        f'<svg width="{width}" height="{height}">{paths}</svg><g class="flaws">{rings}</g><rect id="box"/></g>'
        + "".join(f'<use href="#marks" x="{lap}"/>' for lap in laps)
        + '</svg><p id="tip" role="status" hidden></p>'
    )


def _ring(number: int, flaw: Flaw) -> str:
    """Through the corners of the flaw's box."""
    left, top, right, bottom = flaw.box
    return (
        f'<g transform="translate({(left + right) / 2} {(top + bottom) / 2})">'
        f'<ellipse rx="{(right - left) / math.sqrt(2):.1f}" ry="{(bottom - top) / math.sqrt(2):.1f}"/>'
        f"<text>{number}</text></g>"
    )


def _curves(layout: LayoutData, links: Sequence[Link]) -> dict[str, list[Array]]:
    curves: dict[str, list[Array]] = {name: [] for name in _COLOURS if name != "flaws"}
    for grid in layout.trajectory.grids.values():
        columns, rows = grid.cells
        coarse = grid.vertices[np.linspace(0, rows, rows // _MESH_STEP + 2).astype(int)][
            :, np.linspace(0, columns, columns // _MESH_STEP + 2).astype(int)
        ]
        curves["outlines"].append(grid.outline())
        curves["meshes"] += [*coarse, *coarse.swapaxes(0, 1)]
    curves["seams"] = _seams(layout.seams)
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


def _seams(seams: SeamLabels) -> list[Array]:
    """One stroke for each straight stretch of border between two keyframes."""
    strokes: list[Array] = []
    for owners, order in ((seams.owners, [0, 1]), (seams.owners.T, [1, 0])):
        is_border = (owners[1:] != owners[:-1]) & (owners[1:] >= 0) & (owners[:-1] >= 0)
        rows, columns = np.nonzero(np.diff(is_border, axis=1, prepend=False, append=False))  # starts and ends, in turn
        strokes += list(np.column_stack([columns, rows + 1])[:, order].reshape(-1, 2, 2) / seams.factor - 0.5)
    return strokes


def _path(curves: list[Array], layout: LayoutData) -> str:
    period, corner, commands = layout.trajectory.period, np.subtract(layout.box[:2], 0.5), []
    for curve in curves:
        curve = curve[0] + wrapped(curve - curve[0], period)
        for shift in (-period, 0, period) if period else (0,):
            if curve[:, 0].max() + shift >= 0 and curve[:, 0].min() + shift <= layout.canvas[0]:
                commands.append("M" + " ".join(f"{x + shift:.1f},{y:.1f}" for x, y in (curve - corner).tolist()))
    return "".join(commands)
