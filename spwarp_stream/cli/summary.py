"""What the command says: warnings as they come, and the closing summary."""

import errno
import json
import os
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

from tqdm import tqdm

from ..batch import BatchResult
from ..errors import OutputError
from ..scene.flaw import Flaw

if TYPE_CHECKING:
    from ..scene.layout_data import LayoutData

_LARGELY_BLACK = 0.15  # of a picture: more than the corners of a ragged outline


class Output(NamedTuple):
    layout: "LayoutData"
    flaws: Sequence[Flaw] = ()
    black_share: float = 0.0  # of a picture in a format that has no transparency
    rate: float | None = None  # frames a second, if the input is one video


def say(line: str) -> None:
    """To standard error, above any progress bar."""
    _write(line, sys.stderr)


def _print(line: str) -> None:
    _write(line, sys.stdout)


def _write(line: str, file: TextIO | None) -> None:
    """Whatever the terminal's encoding, and whether or not anyone still reads."""
    if file is None:  # a windowed program has no console
        return
    encoding = getattr(file, "encoding", None) or "utf-8"
    try:
        tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), file)
        file.flush()
    except OSError as error:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), file.fileno())  # or Python fails again as it flushes at exit
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # a closed pipe, as Unix and Windows report it
            raise OutputError(f"{file.name}: cannot be written ({error.strerror})") from None


def progress_bar(arguments: Namespace, total: int | None, unit: str) -> Any:
    return tqdm(total=total, unit=unit, leave=False, disable=arguments.quiet or None)


def summarise(
    arguments: Namespace,
    outputs: Mapping[str, Output],
    warnings: list[str],
    seconds: float,
    stages: Mapping[str, float],
    video: Mapping[str, Any],
) -> None:
    """``outputs`` are by their files' names. There is one, except with ``--all``. ``video`` amends its facts."""
    pictures = [_describe(name, output.layout, output.flaws) | dict(video) for name, output in outputs.items()]
    if arguments.json:
        for picture, output in zip(pictures, outputs.values(), strict=True):
            picture["cameras"] = _cameras(output.layout)
        rounded = {stage: round(time, 3) for stage, time in stages.items()}
        run = {"warnings": warnings, "seconds": round(seconds, 3), "stages": rounded}
        _print(json.dumps(({"panoramas": pictures} if arguments.all else pictures[0]) | run))
    elif not arguments.quiet and "offsets" in video:
        _summarise_rig(pictures[0], arguments.inputs, seconds)
    elif not arguments.quiet:
        for picture in pictures:
            output = outputs[picture["output"]]
            source = f"{picture['frames']} frames"
            source = f"{picture['frames'] / output.rate:.1f} s of video ({source})" if output.rate else source
            line = "{output}: {width} x {height} on {0}, from {1}".format(output.layout.surface_name, source, **picture)
            line += "" if arguments.all else f", in {seconds:.1f} s"
            _print(f"{line}; motion: {picture['motion']}")
            if ground := output.layout.ground:
                _print(
                    f"  north is up, at {ground.metres_per_pixel:.3g} m a pixel (within {ground.scale_error:.1%}), in "
                    f"EPSG:{ground.epsg}; the GPS tags agree with the pictures to {ground.tag_error:.1f} m"
                )
            if output.black_share > _LARGELY_BLACK:
                _print(
                    f"  {output.black_share:.0%} of it is black, where no frame saw; {_black_advice(arguments.options)}"
                )


def _black_advice(options: Mapping[str, Any]) -> str:
    cut = "" if "crop" in options else "--crop cuts it off, "
    return f"{cut}--fill makes it up, and a .png leaves it clear"


def _summarise_rig(video: Mapping[str, Any], names: list[str], seconds: float) -> None:
    line = "{output}: {width} x {height} on a {projection}, {frames} frames".format(**video)
    _print(f"{line} from {len(names)} cameras, in {seconds:.1f} s")
    for name, offset, cue in list(zip(names, video["offsets"], video["offset_cues"], strict=True))[1:]:
        when = f"{abs(offset):.2f} s {'after' if offset > 0 else 'before'}" if offset else "with"
        found = f"began {when} {names[0]}, going by the {cue}"
        _print(f"  {name} " + (found if cue else f"is taken to begin with {names[0]}: no sound or motion tells"))


def _describe(output: str, layout: "LayoutData", flaws: Sequence[Flaw]) -> dict[str, Any]:
    (left, top, right, bottom), trajectory = layout.box, layout.trajectory
    return {
        "output": output,
        "width": right - left,
        "height": bottom - top,
        "projection": layout.projection,
        "motion": trajectory.motion,
        "frames": len(trajectory.shapes),
        "keyframes": sorted(trajectory.grids),
        "dropped": trajectory.dropped,
        "flaws": list(map(asdict, flaws)),
    } | ({"ground": layout.ground.cropped(left, top)._asdict()} if layout.ground else {})


def _cameras(layout: "LayoutData") -> dict[int, dict[str, Any]]:
    from ..scene.camera import camera_of  # which loads numba

    cameras = {keyframe: camera_of(layout, keyframe) for keyframe in sorted(layout.trajectory.grids)}
    return {
        keyframe: asdict(camera) | {"homography": None if camera.homography is None else camera.homography.tolist()}
        for keyframe, camera in cameras.items()
    }


def summarise_batch(arguments: Namespace, results: list[BatchResult], seconds: float) -> None:
    counts = {status: sum(result.status == status for result in results) for status in ("done", "skipped", "failed")}
    if arguments.json:
        _print(json.dumps(counts | {"seconds": round(seconds, 3), "results": list(map(asdict, results))}, default=str))
    elif not arguments.quiet:
        for result in results:
            _print(f"{result.status:8}{result.source}" + f" -> {result.output}" * (result.status != "failed"))
        _print(", ".join(f"{count} {status}" for status, count in counts.items()) + f", in {seconds:.1f} s")
