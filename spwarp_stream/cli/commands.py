"""What the command does."""

import os
from argparse import Namespace
from contextlib import closing
from dataclasses import asdict, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

from ..batch import BatchResult, stitch_many
from ..errors import OutputError, collected_warnings
from ..io.output import fits_format, has_transparency, write_picture
from ..options import Options
from ..pipeline.opening import open_and_load
from ..runtime.garbage_collection import gc_paused
from ..runtime.workers import serial_blas
from .paths import checked_inputs, makes_video, name_output, numbered_outputs
from .summary import Output, progress_bar, say, summarise, summarise_batch

if TYPE_CHECKING:
    from ..pipeline.result import StitchResult
    from ..pipeline.stitching import FrameStatus, StitchPipeline

_BATCH_FOLDER = "panoramas"
_SPARSE = 4  # pixels between those that are counted for a share
_PREVIEW_SECONDS = 1.0  # between previews, at least
_WORK_PER_PREVIEW = 4  # times what a preview took, so that previews get at most a fifth of the time


def run(arguments: Namespace) -> int:
    if arguments.compile:
        return _compile(arguments)
    if arguments.batch:
        return _batch(arguments)
    started = perf_counter()
    name_output(arguments)
    inputs = arguments.inputs = checked_inputs(arguments)
    with collected_warnings(lambda message: say(f"spwarp-stream: warning: {message}")) as warnings:
        made, stages, facts = _make(inputs, arguments)
    summarise(arguments, made, warnings, perf_counter() - started, stages, facts)
    return 0


def _compile(arguments: Namespace) -> int:
    from ..runtime.compiling import compile_everything

    count = compile_everything()
    if not arguments.quiet:
        say(f"{count} kernels are compiled and cached")
    return 0


def _make(inputs: list[str], arguments: Namespace) -> tuple[dict[str, Output], dict[str, float], dict[str, Any]]:
    """Each output, the seconds in each stage, and what else there is to say of a video."""
    made, stages = ({}, {}) if arguments.layout or arguments.rig else _stitch(inputs, arguments)
    if not makes_video(arguments):
        return made or _render(inputs, arguments), stages, {}
    with gc_paused():
        from .video import make_video

    layout, facts = make_video(inputs, arguments, made[arguments.output].layout if made else None)
    return {arguments.output: Output(layout)}, stages, facts


class _PreviewFile:
    def __init__(self, path: str | None, pipeline: "StitchPipeline") -> None:
        self._path, self._pipeline, self._due = path, pipeline, 0.0

    def refresh(self, always: bool = False) -> None:
        if self._path and ((started := perf_counter()) > self._due or always):
            write_picture(self._path, self._pipeline.preview())
            self._due = perf_counter() + max(_PREVIEW_SECONDS, _WORK_PER_PREVIEW * (perf_counter() - started))


def _stitch(inputs: list[str], arguments: Namespace) -> tuple[dict[str, Output], dict[str, float]]:
    options = Options(**arguments.options)
    with open_and_load(inputs, options) as source, progress_bar(arguments, source.expected_frames, "frame") as bar:
        from ..pipeline.stitching import StitchPipeline

        with serial_blas(), closing(StitchPipeline(options)) as pipeline:
            preview = _PreviewFile(arguments.preview, pipeline)

            def on_frame(added: "FrameStatus") -> None:
                bar.update()
                if added.status == "keyframe":
                    preview.refresh()

            pipeline.read(source, on_frame)
            bar.set_description("rendering")
            made = {}
            for number, result in enumerate(pipeline.finish_all() if arguments.all else [pipeline.finish()], 1):
                outputs = numbered_outputs(arguments, number) if arguments.all else arguments
                _write(result, outputs, pipeline)
                rate = pipeline.log.clock and pipeline.log.clock.rate
                made[outputs.output] = Output(result.layout, result.flaws, _black_share(result, outputs), rate)
            preview.refresh(always=True)
    return made, pipeline.timer.seconds


def _black_share(result: "StitchResult", outputs: Namespace) -> float:
    if has_transparency(outputs.output) or result.opaque is None:
        return 0.0
    return 1 - float(result.opaque[::_SPARSE, ::_SPARSE].mean())


def _write(result: "StitchResult", outputs: Namespace, pipeline: "StitchPipeline") -> None:
    from ..scene.layout_file import write_layout

    if not makes_video(outputs):
        with pipeline.timer.stage("save"):
            _save(result, outputs)
    if outputs.save_layout:
        write_layout(replace(result.layout, channels=pipeline.options.channels), outputs.save_layout)
    if outputs.report:
        from .report import write_report

        write_report(outputs.report, result, pipeline.log, pipeline.options, pipeline.timer.seconds)


def _render(inputs: list[str], arguments: Namespace) -> dict[str, Output]:
    from ..pipeline.replay import replay
    from ..scene.layout_file import read_layout

    result = replay(read_layout(arguments.layout), inputs, labels=arguments.labels, **arguments.options)
    _save(result, arguments)
    return {arguments.output: Output(result.layout)}


def _save(result: "StitchResult", outputs: Namespace) -> None:
    """A picture that turns out too large for its format is kept as TIFF, rather than lost."""
    path = outputs.output
    try:
        result.save(path, outputs.origin, outputs.saving)
    except OutputError as error:
        spare = path + ".tif"
        if fits_format(path, result.mask.shape) or os.path.lexists(spare):
            raise
        result.save(spare, saving=replace(outputs.saving, quality=None))
        raise OutputError(f"{error}. It is saved as {spare} instead") from None


def _batch(arguments: Namespace) -> int:
    started = perf_counter()
    with progress_bar(arguments, None, "input") as bar:

        def announce(result: BatchResult) -> None:
            bar.update()
            if result.message:
                failed = result.status == "failed"
                say(f"spwarp-stream: {'error' if failed else f'warning: {result.source}'}: {result.message}")

        folder = _BATCH_FOLDER if arguments.output is None else arguments.output
        suffix = "." + (arguments.suffix or ("tif" if arguments.layers else "jpg")).lstrip(".")
        settings = {"suffix": suffix, "jobs": arguments.jobs, "scheduler": arguments.scheduler}
        settings |= arguments.options | asdict(arguments.saving)
        results = stitch_many(arguments.inputs, folder, progress=announce, **settings)
    summarise_batch(arguments, results, perf_counter() - started)
    return 1 if any(result.status == "failed" for result in results) else 0
