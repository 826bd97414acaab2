"""Machines unlike the one that runs the tests: containers, tight limits, and what Windows and macOS lack."""

import errno
import os
import queue
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from spwarp_stream.cli import main, paths
from spwarp_stream.io import atomic, ffmpeg
from spwarp_stream.runtime import limits, workers

from .test_start_up import ROOT, python

WINDOWS = SimpleNamespace(platform="win32")


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000\n", "pod/job/cpu.max": "400000 100000\n"}, 1),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ("0::/", {"memory.max": f"{2 << 30}\n", "cpu.max": "800000 100000\n"}, 5),
        ("0::/", {"memory.max": "max\n"}, 64),
        ("4:memory:/", {"memory/memory.limit_in_bytes": f"{256 << 20}\n"}, 1),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "9223372036854771712\n"}, 64),
        (None, {}, 64),
    ],
)
def test_threads_follow_a_containers_quota(tmp_path, monkeypatch, membership, files, cores):
    for name, text in (files | ({"own": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    assert workers.Workers().count == cores
    assert ffmpeg.thread_arguments()[:2] == (["-threads", str(cores)] if cores < 64 else [])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
@pytest.mark.parametrize(("megabytes", "status"), [(300, 1), (800, 1), (1024, 0)])
def test_little_address_space_gives_the_panorama_or_one_line(tmp_path, clip, clip_panorama, megabytes, status):
    command = [sys.executable, "-m", "spwarp_stream", clip, "-q", "-o", tmp_path / "a.jpg"]
    limited = ["sh", "-c", f'ulimit -v {megabytes << 10} && exec "$@"', "sh", *command]
    done = subprocess.run(limited, capture_output=True, text=True, cwd=ROOT, timeout=120, check=False)
    assert (done.returncode, done.stderr.count("\n"), done.stderr.count("address space")) == (status,) * 3


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 0), ("nbc", 500)])
def test_a_cache_file_that_was_cut_short_is_made_again(tmp_path, monkeypatch, suffix, kept):
    (tmp_path / "own.py").write_text("def double(value):\n    return 2 * value\n")

    def compiled():
        from spwarp_stream.runtime.jit import KERNELS, Kernel

        exec(compile((tmp_path / "own.py").read_text(), tmp_path / "own.py", "exec"), names := {"__name__": __name__})
        kernel = Kernel(names["double"], "i8", brief=True)
        KERNELS.remove(kernel)
        return kernel.compile()

    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    compiled()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert compiled()(4) == 8
    assert file.stat().st_size > kept


def test_a_stitch_needs_nothing_that_only_unix_has(tmp_path, clip, clip_panorama):
    script = f"""
import os, sys, numba, scipy.linalg, pyamg, subprocess, threadpoolctl
for name in ("sched_getaffinity", "register_at_fork", "fork"):
    vars(os).pop(name, None)
sys.modules["fcntl"] = sys.modules["resource"] = None
import spwarp_stream as sp
from spwarp_stream.io import ffmpeg
from spwarp_stream.runtime import limits
ffmpeg.sys, limits.sys = (type("sys", (), {{"platform": name}}) for name in ("darwin", "win32"))
limits._OWN_CGROUPS /= "missing"
print(len(sp.stitch({str(clip)!r}).frames))
"""
    assert python("-c", script).stdout == "30\n"


def test_on_windows_ffmpeg_opens_no_console(monkeypatch):
    monkeypatch.setattr(ffmpeg, "sys", WINDOWS)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **settings: settings)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", "ffmpeg")
    settings = ffmpeg.start_ffmpeg([], subprocess.PIPE, None)
    assert (settings["creationflags"], "start_new_session" in settings) == (0x08000000, False)


def test_windows_line_ends_in_ffmpegs_messages(clip):
    from spwarp_stream.io.probe import parse_description

    text = ffmpeg.run_ffmpeg(ffmpeg.input_arguments(clip)).stderr.replace(b"\r", b"")
    assert parse_description(text.replace(b"\n", b"\r\n"), b"", "") == parse_description(text, b"", "")


def test_a_wait_for_frames_returns_to_python_so_that_ctrl_c_is_seen():
    def get(timeout):
        waits.append(timeout)
        if len(waits) < 3:
            raise queue.Empty
        return "frame"

    waits = []
    assert workers.patient_get(SimpleNamespace(get=get)) == "frame"
    assert max(waits) < 1


def test_a_file_that_a_viewer_holds_for_a_moment_is_replaced(tmp_path, monkeypatch):
    attempts = [failing(errno.EACCES), failing(errno.EACCES), os.replace]
    monkeypatch.setattr(os, "replace", lambda *names: attempts.pop(0)(*names))
    with atomic.atomic_write(tmp_path / "a") as file:
        file.write(b"new")
    assert (tmp_path / "a").read_bytes() == b"new"


def test_what_a_killed_writer_left_is_removed_and_no_other_file(tmp_path):
    with atomic.scratch_beside(tmp_path / "a") as own, atomic.scratch_beside(tmp_path / "b") as other:
        own.touch()
        other.touch()
        atomic.remove_partial_files(tmp_path / "a")
        assert list(tmp_path.iterdir()) == [other]


def test_a_file_system_without_sync_or_permissions(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", failing(errno.ENOTSUP))
    monkeypatch.setattr(shutil, "copymode", failing(errno.EPERM))
    with atomic.atomic_write(tmp_path / "a") as file:
        file.write(b"new")
    assert (tmp_path / "a").read_bytes() == b"new"


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_outputs_that_differ_in_case_are_one_file(tmp_path, folder, monkeypatch, capsys, platform):
    monkeypatch.setattr(paths, "sys", SimpleNamespace(platform=platform))
    assert main([str(folder), "-o", str(tmp_path / "a.jpg"), "--preview", str(tmp_path / "A.JPG")]) == 1
    assert "two outputs" in capsys.readouterr().err


@pytest.mark.parametrize(("number", "status"), [(errno.EPIPE, 0), (errno.EINVAL, 0), (errno.ENOSPC, 1), (None, 0)])
def test_standard_output_that_is_closed_full_or_absent(tmp_path, folder, monkeypatch, capsys, number, status):
    with open(tmp_path / "out", "w") as out:
        if number:
            out.write = failing(number)
        monkeypatch.setattr(sys, "stdout", out if number else None)
        assert main([str(folder), "-o", str(tmp_path / "a.jpg"), "--json"]) == status
    assert capsys.readouterr().err.count("\n") == status
    assert (tmp_path / "a.jpg").exists()
