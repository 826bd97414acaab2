"""What the command does, and what it says."""

import json
import os
import sys
from argparse import Namespace
from contextlib import closing
from dataclasses import asdict
from time import perf_counter
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from ..batch import BatchResult, stitch_many
from ..errors import OutputError, collected_warnings
from ..io.output import fits_format, write_picture
from ..options import Options
from ..pipeline.dropped import describe_dropped
from ..pipeline.opening import open_and_load
from ..runtime.workers import serial_blas
from .paths import checked_inputs

if TYPE_CHECKING:
    from ..panorama import Panorama
    from ..stitcher import Update

_PREVIEW_SECONDS = 1.0
_MOST_REASONS = 10


def run(arguments: Namespace) -> int:
    if arguments.batch:
        return _batch(arguments)
    started, inputs = perf_counter(), checked_inputs(arguments)
    with collected_warnings(lambda message: _say(f"spwarp-stream: warning: {message}")) as notes:
        panorama, stages = _render(inputs, arguments) if arguments.layout else _stitch(inputs, arguments)
    height, width = panorama.mask.shape
    summary = {
        "output": arguments.output,
        "width": width,
        "height": height,
        "projection": panorama._plan.projection,
        "frames": len(panorama.frames),
        "keyframes": panorama.keyframes,
        "dropped": panorama.dropped,
        "warnings": notes,
        "seconds": round(perf_counter() - started, 3),
        "stages": {stage: round(seconds, 3) for stage, seconds in stages.items()},
    }
    if arguments.json:
        print(json.dumps(summary))
    elif not arguments.quiet:
        _say(
            f"{arguments.output}: {width} x {height} on a {summary['projection']}, from {summary['frames']} frames "
            f"({len(panorama.keyframes)} keyframes), {len(panorama.dropped)} dropped, in {summary['seconds']:.1f} s",
            sys.stdout,
        )
        reasons = describe_dropped(panorama.dropped)
        for line in reasons[:_MOST_REASONS] + ["more; --json lists all"] * (len(reasons) > _MOST_REASONS):
            _say(f"  dropped {line}", sys.stdout)
    return 0


def _say(line: str, file: Any = None) -> None:
    file = file or sys.stderr
    encoding = file.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), file)


def _bar(arguments: Namespace, total: int | None, unit: str) -> Any:
    return tqdm(total=total, unit=unit, leave=False, disable=arguments.quiet or None)


def _stitch(inputs: list[str], arguments: Namespace) -> tuple["Panorama", dict[str, float]]:
    with (
        open_and_load(inputs, Options(**arguments.options)) as source,
        _bar(arguments, source.expected_frames, "frame") as bar,
    ):
        from ..stitcher import Stitcher

        with serial_blas(), Stitcher(**arguments.options) as stitcher, closing(stitcher._run(source)) as updates:
            update, due = None, 0.0
            for update in updates:
                bar.update()
                if arguments.preview and update.status == "keyframe" and perf_counter() > due:
                    due = _refresh(arguments.preview, update)
            bar.set_description("rendering")
            panorama = stitcher.panorama()
            if arguments.preview and update:
                _refresh(arguments.preview, update)
    with stitcher._clock.stage("save"):
        _save(panorama, arguments.output)
    if arguments.save_layout:
        panorama.layout.save(arguments.save_layout)
    if arguments.report:
        from .report import write_report

        write_report(arguments.report, source.name, panorama, stitcher._links, stitcher._clock.seconds, stitcher._names)
    return panorama, stitcher._clock.seconds


def _refresh(path: str, update: "Update") -> float:
    """Returns when the next is due. Previews get at most a fifth of the time."""
    started = perf_counter()
    write_picture(path, update.preview())
    return perf_counter() + max(_PREVIEW_SECONDS, 4 * (perf_counter() - started))


def _render(inputs: list[str], arguments: Namespace) -> tuple["Panorama", dict[str, float]]:
    from ..panorama import Layout

    panorama = Layout.load(arguments.layout).render(inputs, labels=arguments.labels, **arguments.options)
    _save(panorama, arguments.output)
    return panorama, {}


def _save(panorama: "Panorama", path: str) -> None:
    """A picture that turns out too large for its format is kept as TIFF, rather than lost."""
    try:
        panorama.save(path)
    except OutputError as error:
        spare = path + ".tif"
        if fits_format(path, panorama.mask.shape) or os.path.lexists(spare):
            raise
        panorama.save(spare)
        raise OutputError(f"{error}. It is saved as {spare} instead") from None


def _batch(arguments: Namespace) -> int:
    started = perf_counter()
    with _bar(arguments, None, "input") as bar:

        def announce(result: BatchResult) -> None:
            bar.update()
            if result.message:
                failed = result.status == "failed"
                _say(f"spwarp-stream: {'error' if failed else f'warning: {result.source}'}: {result.message}")

        suffix = "." + (arguments.suffix or "jpg").lstrip(".")
        settings = {"suffix": suffix, "jobs": arguments.jobs, "scheduler": arguments.scheduler} | arguments.options
        results = stitch_many(arguments.inputs, arguments.output, progress=announce, **settings)
    counts = {status: sum(result.status == status for result in results) for status in ("done", "skipped", "failed")}
    seconds = perf_counter() - started
    if arguments.json:
        print(json.dumps(counts | {"seconds": round(seconds, 3), "results": list(map(asdict, results))}, default=str))
    elif not arguments.quiet:
        for result in results:
            _say(f"{result.status:8}{result.source}" + f" -> {result.output}" * (result.status != "failed"), sys.stdout)
        _say(", ".join(f"{count} {status}" for status, count in counts.items()) + f", in {seconds:.1f} s", sys.stdout)
    return 1 if counts["failed"] else 0
