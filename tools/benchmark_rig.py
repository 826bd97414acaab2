"""Two videos joined with --rig, beside ffmpeg stacking them side by side with the same encoder settings.

By default they are two rendered 720p clips with no sound, in which only a walker moves. That is the hard case: the
encoder has little to do, and the offset must be looked for in the pictures. Each run is a process of its own, and
start-up counts. Processor time includes ffmpeg's; memory is the peak of all its processes together.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from contextlib import suppress
from itertools import chain
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import psutil

from spwarp_stream.io.encoding import VIDEO_FORMATS

from .clips import H264, ffmpeg_command, write_clip
from .rig_footage import Walker, film
from .tables import print_header, print_row
from .town import Town, View

_RATE, _POLL_SECONDS = 30, 0.2


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float


def _measure(command: list[str]) -> Cost:
    def processor_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before, started, peak = processor_seconds(), perf_counter(), 0
    with psutil.Popen(command, stdin=subprocess.DEVNULL) as process:
        while True:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            with suppress(psutil.TimeoutExpired):
                if process.wait(_POLL_SECONDS):
                    sys.exit(f"failed: {' '.join(command)}")
                return Cost(perf_counter() - started, processor_seconds() - before, peak / 2**20)


def _rendered(folder: Path, seconds: float) -> list[Path]:
    town, clips = Town(), list[Path]()
    for side, gain in ((-1, 1.0), (1, 0.9)):
        view = View((1280, 720), 64, 24 * side, 2, 0.5 * side, (0.05 * side, 0, 0))
        frames = film((town.render(view) * gain).astype(np.uint8), view, Walker(), np.arange(seconds * _RATE) / _RATE)
        clips.append(write_clip(folder / f"camera{len(clips)}.mp4", frames, (*H264, "-preset", "veryfast"), _RATE))
    return clips


def _ours(clips: list[Path], output: Path, *flags: str) -> list[str]:
    return [sys.executable, "-m", "spwarp_stream", "-q", "--rig", *flags, *map(str, clips), "-o", str(output)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, nargs="*", help="two videos of one height, instead of the rendered ones")
    parser.add_argument("--seconds", type=float, default=30, help="the length of the rendered ones")
    parser.add_argument(
        "--times", type=int, default=10, help="how often they are repeated for the long run; 0 for none"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, output = Path(name), Path(name, "wide.mp4")
        clips = arguments.clips or _rendered(folder, arguments.seconds)
        _measure(_ours(clips, output, "--end", "1"))  # fills the kernel cache
        inputs = [word for clip in clips for word in ("-i", clip)]
        stacked = _measure(ffmpeg_command(*inputs, "-filter_complex", "hstack", *chain(*VIDEO_FORMATS[".mp4"]), output))
        joined = _measure(_ours(clips, output))
        print_header("run", "seconds", "processor seconds", "MB")
        print_row("ffmpeg, stacking", *stacked)
        print_row("`--rig`", *joined)
        print_row("`--rig` over ffmpeg", *np.divide(joined, stacked).tolist())
        if arguments.times:
            repeated = [folder / f"long{number}.mp4" for number in range(len(clips))]
            for clip, path in zip(clips, repeated, strict=True):
                loop = "-nostdin", "-stream_loop", str(arguments.times - 1), "-i", clip, "-c", "copy", path
                subprocess.run(ffmpeg_command(*loop), check=True)
            longer = _measure(_ours(repeated, output))
            print_row(f"{arguments.times} times the length, over once", *np.divide(longer, joined).tolist())


if __name__ == "__main__":
    main()
