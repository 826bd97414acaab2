"""Beside OpenCV, notebooks, pipes and a shell."""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import cv2
import numpy as np
import psutil
import pytest
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.io.opencv import as_bgr
from tools.clips import H264, write_clip

from . import scenes

COMMAND = [sys.executable, "-m", "spwarp_stream"]


def read(path):
    with Image.open(path) as picture:
        return np.asarray(picture.convert("RGB"))


def reversed_channels(frames):
    return [frame[..., ::-1] for frame in frames]


@pytest.fixture(scope="module")
def bgr_panorama(photos):
    return sp.stitch(reversed_channels(photos), channels="bgr", crop=False)


def test_bgr_goes_in_and_comes_out_and_files_are_true(tmp_path, bgr_panorama, photo_panorama):
    assert np.array_equal(bgr_panorama.image, photo_panorama.image[..., ::-1])
    assert bgr_panorama.image.flags.c_contiguous
    bgr_panorama.save(tmp_path / "a.png")
    assert np.array_equal(read(tmp_path / "a.png"), photo_panorama.image)


def test_bgr_leaves_files_images_and_alpha_alone(folder, photos, bgr_panorama, photo_panorama):
    bgra = cv2.cvtColor(photos[0], cv2.COLOR_RGB2BGRA)
    with sp.Stitcher(channels="bgr", crop=False) as stitcher:
        *_, update = map(stitcher.add, (bgra, Image.fromarray(photos[1]), folder / "3.png"))
        assert np.array_equal(stitcher.panorama().image, bgr_panorama.image)
        assert np.array_equal(update.panorama().image, bgr_panorama.image)
        assert np.array_equal(update.preview()[..., ::-1], list(sp.stream(photos))[-1].preview())
    (found,) = sp.stitch_all(folder, channels="bgr", crop=False)
    assert np.array_equal(found.image, bgr_panorama.image)


def test_a_layout_keeps_its_order_of_channels(run, folder, photos, bgr_panorama, photo_panorama):
    assert run(folder, "-o", "a.png", "--no-crop", "--channels", "bgr", "--save-layout", "rig").status == 0
    assert np.array_equal(read("a.png"), photo_panorama.image)
    for layout in (bgr_panorama.layout, sp.Layout.load("rig")):
        assert np.array_equal(layout.render(reversed_channels(photos)).image, bgr_panorama.image)
    assert np.array_equal(bgr_panorama.layout.render(folder).image, bgr_panorama.image)
    assert np.array_equal(bgr_panorama.layout.render(photos, channels="rgb").image, photo_panorama.image)


def test_a_picture_on_disk_is_swapped_there(tmp_path, photos):
    mapped = np.memmap(tmp_path / "a", np.uint8, "w+", shape=photos[0].shape)
    mapped[:] = photos[0]
    assert as_bgr(mapped) is mapped
    assert np.array_equal(mapped, photos[0][..., ::-1])


@pytest.mark.parametrize("channels", ["rgb", "bgr"])
def test_a_video_capture(clip, clip_frames, channels):
    capture = cv2.VideoCapture(str(clip))
    panorama = sp.stitch(capture, channels=channels)
    assert (len(panorama.frames), capture.isOpened()) == (30, True)
    assert scenes.difference(panorama, 15, clip_frames[15][..., :: -1 if channels == "bgr" else 1]) < 4.5
    capture.release()
    with pytest.raises(sp.InputError, match="VideoCapture is not open"):
        sp.stitch(capture)


@pytest.fixture
def piped(monkeypatch):
    """Makes a file's bytes come through a pipe on standard input."""
    senders = []

    def piped(path):
        copy = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())"
        senders.append(subprocess.Popen([sys.executable, "-c", copy, path], stdout=subprocess.PIPE))
        monkeypatch.setattr(sys, "stdin", senders[-1].stdout)

    yield piped
    for sender in senders:
        sender.kill()
        sender.wait()


@pytest.mark.parametrize(
    ("name", "encoding", "options"),
    [
        ("index-last.mp4", "-crf 10", {}),
        ("index-first.mp4", "-crf 10 -movflags +faststart", {"start": 0.2}),
        ("a.ts", "", {"end": 0.8}),
        ("a.mjpeg", "-c:v mjpeg -q:v 3 -pix_fmt yuvj420p", {}),
    ],
)
def test_a_piped_video_gives_the_files_picture(tmp_path, clip_frames, piped, name, encoding, options):
    path = write_clip(tmp_path / name, clip_frames, [*H264, "-preset", "veryfast", *encoding.split()])
    piped(path)
    assert np.array_equal(sp.stitch("-", **options).image, sp.stitch(path, **options).image)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("words", "message"), [(0, "nothing is piped in"), (40_000, "not a picture or")])
def test_a_pipe_without_a_video(tmp_path, piped, words, message):
    (tmp_path / "a").write_bytes(b"word " * words)
    piped(tmp_path / "a")
    with pytest.raises(sp.InputError, match=f"standard input: {message}"):
        sp.stitch("-")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with pytest.raises(sp.OptionError, match="cannot be listed with other inputs"):
        sp.stitch(["-", tmp_path / "a"])


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_a_pipe_that_stays_open_and_saves_the_panorama(tmp_path, clip_frames):
    stream = write_clip(tmp_path / "a.mjpeg", clip_frames, "-c:v mjpeg -q:v 3".split()).read_bytes()
    settings = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"PYTHONPATH": str(Path(sp.__file__).parents[1])}
    words = [*COMMAND, "-", "--json", "--preview", "preview.png"]
    with subprocess.Popen(words, cwd=tmp_path, env=environment, start_new_session=True, **settings) as process:
        process.stdin.write(stream[:-3000])  # the last frame is cut in two
        process.stdin.flush()
        deadline = time.monotonic() + 120
        while process.poll() is None and not (tmp_path / "preview.png").exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        (decoder,) = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        summary = json.loads(process.stdout.read())
        assert (process.wait(), process.stderr.read()) == (0, b"")
    assert (summary["output"], summary["frames"], decoder.is_running()) == ("panorama.jpg", 29, False)
    assert read(tmp_path / "panorama.jpg").shape[1] > 600


def saved(finished):
    assert (finished.status, finished.err) == (0, "")
    return [line.partition(":")[0] for line in finished.out.splitlines()]


def test_with_no_output_it_is_named_after_the_input_and_replaces_only_its_own(run, folder, clip, photos):
    assert saved(run(folder)) == saved(run("photos/*.png", "--scale", "0.5")) == ["photos.jpg"]
    assert read("photos.jpg").shape[0] < 200
    Image.fromarray(photos[0]).save("pan.jpg")
    foreign = Path("pan.jpg").read_bytes()
    assert saved(run(clip)) == ["pan_2.jpg"]
    assert Path("pan.jpg").read_bytes() == foreign
    shutil.copytree(folder, "other/photos", ignore=shutil.ignore_patterns("3.png"))
    assert saved(run("other/photos")) == ["photos_2.jpg"]


@pytest.mark.parametrize(
    ("flags", "name"), [("", "photos.jpg"), ("--all", "photos-1.jpg"), ("--all -o a.png", "a-1.png")]
)
def test_a_second_run_in_the_folder_reads_none_of_its_outputs(run, folder, monkeypatch, flags, name):
    monkeypatch.chdir(folder)
    assert saved(run(".", *flags.split())) == [name]
    first = Path(name).read_bytes()
    assert saved(run(*sorted(os.listdir()), *flags.split())) == [name]
    assert Path(name).read_bytes() == first


def test_a_batch_with_no_output_fills_a_folder(run, folder, photo_panorama):
    os.mkdir("panoramas")
    photo_panorama.save("panoramas/photos.jpg")
    assert json.loads(run(folder, "--batch", "--json").out)["skipped"] == 1


def test_a_panorama_is_an_array(photo_panorama):
    assert np.asarray(photo_panorama) is photo_panorama.image
    assert not np.shares_memory(np.array(photo_panorama), photo_panorama.image)
    assert np.array_equal(np.asarray(photo_panorama, float), photo_panorama.image)


def test_a_notebook_shows_true_colours_at_a_bounded_size(photos, bgr_panorama, photo_panorama):
    shown = np.asarray(Image.open(io.BytesIO(bgr_panorama._repr_png_())))
    assert np.array_equal(shown, np.dstack([photo_panorama.image, photo_panorama.mask * 255]))
    large = photo_panorama.layout.render(np.float32(photos) / 255)
    large.image, large.mask = np.tile(large.image, (1, 10, 1)), np.tile(large.mask, (1, 10))
    small = Image.open(io.BytesIO(large._repr_png_()))
    assert small.width == 1600
    assert np.asarray(small)[20:50, :, :3].mean() == pytest.approx(photo_panorama.image[90:220].mean(), rel=0.1)


def test_progress_true_shows_a_bar(tmp_path, folder, photos, capsys):
    sp.stitch(photos, progress=False)
    assert capsys.readouterr().err == ""
    sp.stitch(photos, progress=True)
    assert "3/3" in capsys.readouterr().err
    (tmp_path / "photos.jpg").touch()
    sp.stitch_many([folder], tmp_path, progress=True)
    assert "1/1" in capsys.readouterr().err
