"""Time and peak memory beside OpenCV's Stitcher and bare decoding, each in a process of its own.

OpenCV is given every 15th frame of a video. Times run from the first import to the finished picture.
Seconds per stage come from a further run, of the command with --json.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

_STAGES = "read", "track", "describe", "match", "adjust", "warp", "layers", "exposure", "seams", "blend"


def _ours(source: Path) -> None:
    import spwarp_stream as sp

    with warnings.catch_warnings(action="ignore", category=sp.StitchWarning):
        sp.stitch(source, crop=False)


def _opencv(source: Path, scans: bool) -> None:
    import cv2

    frames: list[Any] = []
    if source.is_dir():
        frames = [cv2.imread(str(path)) for path in sorted(source.iterdir())]
    else:
        video, index = cv2.VideoCapture(str(source)), 0
        while video.grab():
            if index % 15 == 0:
                frames.append(video.retrieve()[1])
            index += 1
    if cv2.Stitcher.create(cv2.Stitcher_SCANS if scans else cv2.Stitcher_PANORAMA).stitch(frames)[0]:
        sys.exit("OpenCV made no panorama")


def _run_here(tool: str, source: Path, warm: bool) -> None:
    for _ in range(1 + warm):
        started = perf_counter()
        if tool == "ours":
            _ours(source)
        else:
            _opencv(source, scans=tool == "scans")
    print(json.dumps({"seconds": perf_counter() - started, "megabytes": peak_megabytes()}))


def peak_megabytes() -> int:
    """Of this process alone. On Linux, ``getrusage`` starts from the peak of the process that started it."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) >> 10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def measure(tool: str, source: Path, warm: bool = False) -> dict[str, float]:
    """Seconds and megabytes; empty if the tool failed."""
    command = [sys.executable, "-m", "tools.benchmark", "--run-here", tool, *["--warm"] * warm, "--", str(source)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    return {} if done.returncode else json.loads(done.stdout)


def _stage_seconds(source: Path) -> dict[str, float]:
    """Empty if the command failed. It saves its picture, which OpenCV does not, so this run is not the one compared."""
    with tempfile.TemporaryDirectory() as folder:
        flags = "--no-crop", "--json", "-o", str(Path(folder, "panorama.tif"))
        command = [sys.executable, "-m", "spwarp_stream", *flags, "--", str(source)]
        done = subprocess.run(command, capture_output=True, check=False)
    return {} if done.returncode else json.loads(done.stdout)["stages"]


def _decode(source: Path) -> float:
    from .clips import ffmpeg_command

    command, started = ffmpeg_command("-nostdin", "-i", f"file:{source}", "-an", "-f", "null", "-"), perf_counter()
    subprocess.run(command, check=True)
    return perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, help="videos, or folders of photos")
    parser.add_argument("--warm", action="store_true", help="time a second call in the same process")
    parser.add_argument(
        "--scans", nargs="*", default=[], metavar="WORD", help="OpenCV's flat mode for names with these"
    )
    parser.add_argument("--run-here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run_here:
        return _run_here(arguments.run_here, arguments.inputs[0], arguments.warm)

    from .tables import geometric_mean, print_header, print_row

    measure("ours", arguments.inputs[0])  # fills the kernel cache
    print_header("input", "ours s", "OpenCV s", "speed-up", "ours MB", "OpenCV MB", "decoding %")
    speedups = []
    for source in arguments.inputs:
        ours = measure("ours", source, arguments.warm)
        peer = measure(
            "scans" if any(word in source.name for word in arguments.scans) else "panorama", source, arguments.warm
        )
        if ours and peer:
            speedups.append(peer["seconds"] / ours["seconds"])
        times, sizes = ([run.get(key, "failed") for run in (ours, peer)] for key in ("seconds", "megabytes"))
        decoding = round(100 * _decode(source) / ours["seconds"]) if ours and source.is_file() else ""
        print_row(source.stem, *times, speedups[-1] if ours and peer else "", *sizes, decoding)
    for name, summary in (("geometric mean", geometric_mean), ("median", median), ("worst", min)):
        print_row(name, "", "", summary(speedups) if speedups else "", "", "", "")
    print_header("input", *_STAGES)
    for source in arguments.inputs:
        stages = _stage_seconds(source)
        print_row(source.stem, *(stages.get(stage, 0.0) if stages else "failed" for stage in _STAGES))


if __name__ == "__main__":
    main()
