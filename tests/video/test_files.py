"""The files that are written, and what is left when writing fails."""

import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
import pytest

import spwarp_stream as sp
from spwarp_stream.io.encoding import TimedImage, write_video
from spwarp_stream.io.probe import probe
from spwarp_stream.io.sound import Sound

from .rigs import LEFT, RIGHT, decoded, description, ffmpeg, record, still

INTERVAL = 1 / 25
BARS = np.array([[200, 30, 30], [30, 200, 30], [30, 30, 200], [250, 250, 250], [5, 5, 5]], np.uint8)
CHART = BARS.repeat(21, axis=0)[None].repeat(41, axis=0)


def has_bytes(path):
    with suppress(FileNotFoundError):  # the check that the folder can be written makes a file for a moment
        return path.stat().st_size


def images(image, count=6):
    return (TimedImage(image, index * INTERVAL) for index in range(count))


@pytest.mark.parametrize(
    ("suffix", "codecs"), [("mp4", "h264 aac"), ("MOV", "h264 aac"), ("mkv", "h264 aac"), ("webm", "vp9 opus")]
)
def test_each_format_is_tagged_even_and_true_in_colour(tmp_path, suffix, codecs):
    path, short_sound = tmp_path / f"12:30.{suffix}", record(tmp_path / "a.mp4", still(LEFT, 2), sound=np.ones(500))
    assert write_video(path, images(CHART), INTERVAL, Sound(short_sound, probe(short_sound)), None) == ((104, 40), 6)
    video, sound = codecs.split()
    for part in (f"Video: {video}", "yuv420p(tv, bt709", "104x40", "25 fps", f"Audio: {sound}"):
        assert part in description(path)
    assert len(decoded(path)) == 6
    assert np.abs(decoded(path)[:, 20, 10::21].astype(int) - BARS).max() <= 4
    if suffix in ("mp4", "MOV"):
        assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")


@pytest.mark.parametrize(("suffix", "rate"), [("mp4", 30), ("mp4", 2), ("webm", 30)])
def test_large_frames_declare_their_rate_and_a_level_that_phones_play(tmp_path, suffix, rate):
    path, large = tmp_path / f"a.{suffix}", np.zeros((1080, 3400, 3), np.uint8)
    write_video(path, (TimedImage(large, index / rate) for index in range(2)), 1 / rate, None, None)
    assert f" {rate} fps" in description(path)
    if suffix == "mp4":
        assert path.read_bytes().partition(b"avcC")[2][3] == 50  # ten times the level


def test_grey_and_deep_pictures_are_written(tmp_path):
    write_video(tmp_path / "a.mp4", images(CHART[..., 0] * np.uint16(257), 1), INTERVAL, None, 1)
    assert np.abs(decoded(tmp_path / "a.mp4")[0, 20, 10::21].astype(int) - BARS[:, :1]).max() <= 2


def test_a_picture_too_wide_is_scaled(tmp_path):
    with pytest.warns(sp.StitchWarning, match="20160 x 40 is too large for the codec, .* scaled to 8192 x 16"):
        write_video(tmp_path / "a.mp4", images(CHART.repeat(192, axis=1), 2), INTERVAL, None, None)
    assert np.abs(decoded(tmp_path / "a.mp4")[0, 8, 800::1638].astype(int) - BARS).max() <= 4


def test_a_source_that_fails_leaves_the_old_file(tmp_path):
    def failing():
        yield from images(CHART)
        raise BrokenPipeError

    (path := tmp_path / "a.mp4").write_bytes(b"old")
    children = psutil.Process().children()
    with pytest.raises(BrokenPipeError):
        write_video(path, failing(), INTERVAL, None, None)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]
    assert set(psutil.Process().children()) <= set(children)


def test_save_takes_the_frames_that_are_left(tmp_path):
    video = sp.stitch_rig(
        [[frame[..., ::-1] for frame in still(camera, 4)] for camera in (LEFT, RIGHT)], channels="bgr"
    )
    first = next(video)
    with pytest.raises(sp.OutputError, match="not the name of a video"):
        video.save(tmp_path / "a.gif")
    video.save(tmp_path / "a.mp4")
    saved = decoded(tmp_path / "a.mp4")
    assert len(saved) == 3
    assert saved[0].mean(axis=(0, 1)) == pytest.approx(first.mean(axis=(0, 1))[::-1], abs=2)
    with pytest.raises(sp.OutputError, match="no frames are left"):
        video.save(tmp_path / "b.mp4")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_a_full_disk_is_an_error_and_leaves_nothing(tmp_path):
    import resource

    noise, limits = (
        np.random.default_rng(0).integers(0, 255, (400, 600, 3), np.uint8),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    write_video(tmp_path / "a.mp4", images(CHART), INTERVAL, None, None)
    old = (tmp_path / "a.mp4").read_bytes()
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(sp.OutputError, match=r"a.mp4: cannot be written \(File"):
            write_video(tmp_path / "a.mp4", images(noise, 100), INTERVAL, None, None)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [old]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_ctrl_c_or_a_hang_up_leaves_no_file_and_no_process(tmp_path, name):
    ending = getattr(signal, name)
    (out := tmp_path / "out").mkdir()
    for stem, camera in (("a", LEFT), ("b", RIGHT)):
        short = record(tmp_path / "short.mp4", still(camera, 30), sound=np.random.default_rng(0).normal(0, 0.1, 8000))
        ffmpeg("-stream_loop", "200", "-i", short, "-c", "copy", tmp_path / f"{stem}.mp4")
    command = [
        sys.executable,
        "-m",
        "spwarp_stream",
        "--rig",
        tmp_path / "a.mp4",
        tmp_path / "b.mp4",
        "-o",
        out / "w.mp4",
    ]
    heed = partial(signal.signal, ending, signal.SIG_DFL)  # the tests may run under nohup
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        while process.poll() is None and not any(map(has_bytes, out.iterdir())):
            time.sleep(0.05)
        children = process.children()
        assert len(children) == 3  # two decoders and the encoder
        process.send_signal(ending)
        assert process.communicate()[1].endswith("error: interrupted\n")
    assert process.returncode == 130
    assert not list(out.iterdir())
    assert not any(child.is_running() for child in children)
