"""Starting ffmpeg, and reading its complaints."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import imageio_ffmpeg

from ..errors import InputError
from ..runtime.limits import address_space, core_limit

# Containers that hold their own data. Playlists such as concat, HLS and DASH open other files.
_CONTAINERS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,m4v,h264,hevc,ivf,obu,flv,asf,ogg,mxf,dv,nut,"
    "yuv4mpegpipe,mjpeg,mpjpeg,jpeg_pipe,gif,gif_pipe,apng"
)
_CREATE_NO_WINDOW = 0x08000000  # Windows: a console of its own that is never shown
_PIPE_BYTES = 1 << 20  # the most that Linux grants by default; a small pipe makes ffmpeg wait often
_MAX_CAUSE = 300  # characters of a complaint that are passed on


def input_arguments(source: Path | str) -> list[str]:
    """Arguments that make ffmpeg open one local file and nothing else. ``"pipe"`` and ``"fd"`` are its own input."""
    protocol, name = ("file", source.absolute()) if isinstance(source, Path) else (source, "")
    raw = ["-f", "mjpeg"] if Path(source).suffix.lower() in (".mjpeg", ".mjpg") else []
    return ["-protocol_whitelist", protocol, "-format_whitelist", _CONTAINERS, *raw, "-i", f"{protocol}:{name}"]


def thread_arguments(threads: int | None = None) -> list[str]:
    """For the input or output that follows, and for all filters. ffmpeg does not see a container's limits."""
    count = threads or core_limit()
    names = ("-threads", "-filter_threads", "-filter_complex_threads") if count else ()
    return [word for name in names for word in (name, str(count))]


def start_ffmpeg(arguments: list[str], stdin: Any, stderr: Any) -> "subprocess.Popen[bytes]":
    try:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", *arguments]
        settings = _process_settings(shielded=stdin != subprocess.DEVNULL)
        return subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, stderr=stderr, **settings)
    except (RuntimeError, OSError) as error:
        raise InputError(f"videos and HEIC photos need ffmpeg, which cannot be started ({error})") from None


def run_ffmpeg(arguments: list[str], stdin: Any = subprocess.DEVNULL) -> "subprocess.CompletedProcess[bytes]":
    """``stdin`` may also be the bytes to give it."""
    data = stdin if isinstance(stdin, bytes) else None
    with start_ffmpeg(arguments, stdin if data is None else subprocess.PIPE, subprocess.PIPE) as process:
        try:
            out, err = process.communicate(data)
        finally:
            process.kill()
    return subprocess.CompletedProcess(arguments, process.returncode, out, err)


def widen_pipe(pipe: Any) -> None:
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def library_version(banner: str) -> tuple[int, int] | None:
    """That of libavformat, which even a nightly build states."""
    version = re.search(r"libavformat +(\d{1,3})\. *(\d{1,3})", banner)
    return (int(version[1]), int(version[2])) if version else None


def first_error(messages: bytes) -> str:
    """Its first line, without the names and addresses of ffmpeg's parts, and safe to print."""
    lines = messages.decode(errors="replace").strip().splitlines() or ["it ends early"]
    cause = re.sub(r"\[[^]]* @ \w+\] ", "", lines[0][:_MAX_CAUSE])
    return "".join(filter(str.isprintable, cause)).strip()


def _process_settings(shielded: bool) -> dict[str, Any]:
    """A terminal sends Ctrl-C to all its processes. A ``shielded`` one is not among them."""
    if sys.platform == "win32":
        return {"creationflags": _CREATE_NO_WINDOW}  # which also spares a windowed program a flashing console
    # glibc reserves 64 MB of address space for each thread's heap, and ffmpeg has a thread for each tile of a photo.
    environment = {"MALLOC_ARENA_MAX": "1", **os.environ} if address_space() else None
    return {"start_new_session": shielded, "env": environment}
