"""The report's figures as HTML, each with words that say whether it is good."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from ...geometry.grid import wrapped
from ...geometry.points import lengths
from ...options import SCAN_KINDS
from ...pipeline.dropped import describe_dropped
from ...pipeline.input_log import InputLog
from ...pipeline.result import StitchResult
from ...runtime.types import Array
from ...scene.flaw import Flaw
from .sources import frame_name

_GOOD_MISS = 1.0  # pixels of the picture, for the median match: blending hides a step of this size
_FAIR_MISS = 3.0  # pixels: such a step shows at actual size, but hardly in the whole picture
_FEW_POINTS = 20  # in a pair of keyframes: with fewer, a mesh can fit the points and still be wrong between them
_SPARSE = 4  # pixels between those that are counted for a share
_CAUSES = {"misalignment": "Edges are broken or bent", "movement": "Something that moved is cut or doubled"}


class _Pair(NamedTuple):
    """Two keyframes that were matched."""

    name: str
    misses: Array  # pixels between the two sightings of each point
    lines: int


def summary(result: StitchResult) -> str:
    layout, trajectory, (left, top, right, bottom) = result.layout, result.layout.trajectory, result.layout.box
    used, dropped, flaws = len(trajectory.shapes), len(trajectory.dropped), len(result.flaws)
    verdicts = []
    if trajectory.motion not in SCAN_KINDS:  # a scan is not inspected
        found = f"{flaws} found, and ringed in the picture. A good picture has none." if flaws else "none found."
        verdicts.append(_verdict("check" if flaws else "good", "Flaws", found))
    if pairs := _pairs(result):
        miss = float(np.median(np.concatenate([pair.misses for pair in pairs])))
        words = f"matched points lie {miss:.2f} pixels apart, at the median. Under {_GOOD_MISS:g} is good."
        verdicts.append(_verdict(_grade(miss), "Alignment", words))
    words = f"{used} of {used + dropped} have a place. " + "The reasons for the rest are below." * bool(dropped)
    verdicts.append(_verdict("check" if dropped else "good", "Frames", words))
    if unseen := 1 - float(result.mask[::_SPARSE, ::_SPARSE].mean()):
        words = (
            f"no frame saw {max(unseen, 0.001):.1%} of the picture, which is {'made up' if layout.fill else 'empty'}."
        )
        verdicts.append(_verdict("check", "Coverage", words))
    return (
        f"<p>{right - left} x {bottom - top} pixels on {layout.surface_name}, "
        f'drawn from {len(trajectory.grids)} keyframes.</p><ul id="verdicts">{"".join(verdicts)}</ul>'
    )


def flaw_list(flaws: Sequence[Flaw], log: InputLog) -> str:
    items = "".join(
        f"<li><button><b>{number}</b> {_CAUSES[flaw.cause]}"
        f"<small>{escape(log.describe(flaw.frames)) if flaw.frames else ''}</small></button></li>"
        for number, flaw in enumerate(flaws, 1)
    )
    return f'<h2>Flaws, the worst first</h2><ol id="flaw-list">{items}</ol>' if flaws else ""


def tables(result: StitchResult, log: InputLog, seconds: Mapping[str, float]) -> str:
    trajectory, pairs = result.layout.trajectory, _pairs(result)
    dropped = _table(
        "Dropped frames",
        "None is best. A dropped frame does no harm if other frames saw the same part of the scene.",
        ["Frames and reason"],
        [[line] for line in describe_dropped(trajectory.dropped, log)] or [["None"]],
    )
    residuals = _table(
        "Residuals, in pixels",
        f"How far apart two keyframes put the same point, the worst pair first. A median under {_GOOD_MISS:g} is good; "
        f"up to {_FAIR_MISS:g} is fair, and shows at actual size; more is poor, unless the seams avoid the place. "
        f"A 95% figure far above the median means near or moving things. Under {_FEW_POINTS} points are few.",
        ["Frames", "Points", "Lines", "Median", "95%", "Verdict"],
        map(_residuals, sorted(pairs, key=lambda pair: -np.median(pair.misses))),
    )
    keyframes = _table(
        "Keyframes",
        "The frames that the picture is drawn from. Flags count frames from 0.",
        ["Frame", "Source"],
        ([index, log.names.get(index) or frame_name(index, log)] for index in trajectory.grids),
    )
    times = _table(
        "Time",
        "Less is better. Stages overlap, so their sum may exceed the whole, and a first run also compiles.",
        ["Stage", "Seconds"],
        ([stage, f"{time:.2f}"] for stage, time in seconds.items()),
    )
    return dropped + residuals * bool(pairs) + keyframes + times


def _pairs(result: StitchResult) -> list[_Pair]:
    grids, pairs = result.layout.trajectory.grids, []
    for link in result.links:
        source, target, matches = grids[link.source], grids[link.target], link.matches
        misses = lengths(wrapped(source(matches.source) - target(matches.target), source.period))
        pairs.append(_Pair(f"{link.source} and {link.target}", misses, len(matches.source_lines)))
    return pairs


def _grade(miss: float) -> str:
    return "good" if miss < _GOOD_MISS else "fair" if miss <= _FAIR_MISS else "poor"


def _residuals(pair: _Pair) -> list[object]:
    median, most = np.percentile(pair.misses, [50, 95])
    verdict = _grade(median) + ", few points" * (len(pair.misses) < _FEW_POINTS)
    return [pair.name, len(pair.misses), pair.lines, f"{median:.2f}", f"{most:.2f}", verdict]


def _verdict(grade: str, subject: str, words: str) -> str:
    return f'<li><span class="{grade}">{grade}</span> <span><b>{subject}:</b> {words}</span></li>'


def _table(title: str, meaning: str, headings: list[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<details><summary>{title}</summary><p>{meaning}</p><table><tr>{head}</tr>{body}</table></details>"
