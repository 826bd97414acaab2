"""A program written for commit 651ae40 keeps working.

This module uses each public name, argument, option value, flag and JSON key that the release added to those of
commit 4db932e, and passes on it. Add to it, but change nothing to suit new code: what fails here fails for a user.
"""

import io
import json
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

import spwarp_stream as sp
from tools.clips import write_clip

from ... import scenes
from ..test_interface import DEFAULTS as EARLIER_DEFAULTS
from ..test_interface import read, same_picture
from .cases import FOLDER, SIZE, case
from .test_layouts import pink_boxes

DEFAULTS = {
    "motion": "auto",
    "subjects": "once",
    "lens": "auto",
    "exposure": "auto",
    "denoise": "auto",
    "channels": "rgb",
}
PICTURE_KEYS = {"output", "width", "height", "projection", "motion", "frames", "keyframes", "dropped"}
RUN_KEYS = {"warnings", "seconds", "stages"}


@pytest.fixture(scope="module")
def default_panorama(photos):
    return sp.stitch(photos)


@pytest.fixture(scope="module")
def two_scenes(photos):
    return photos + scenes.frames(scenes.pan(140, 162, 2))


@pytest.fixture
def cameras():
    return case("rig").cameras


@pytest.fixture
def both(run):
    """Stitch with keywords and with flags, which must agree."""

    def both(frames, flags, **options):
        panorama = sp.stitch(frames, **options)
        finished = run(saved(frames), "-o", "a.png", "--json", *flags.split())
        assert (finished.status, json.loads(finished.out)["motion"]) == (0, panorama.motion)
        assert np.array_equal(read("a.png")[..., :3], panorama.image)
        return panorama

    return both


def saved(frames):
    (folder := Path("frames")).mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"{number}.png", compress_level=1)
    return folder


def decoded(path):
    capture, frames = cv2.VideoCapture(str(path)), []
    while (frame := capture.read()[1]) is not None:
        frames.append(frame[..., ::-1])
    capture.release()
    return np.array(frames)


def command(*words, **settings):
    """In a process of its own."""
    words = [sys.executable, "-m", "spwarp_stream", *map(str, words)]
    return subprocess.run(words, capture_output=True, check=False, cwd=Path(sp.__file__).parents[1], **settings)


# Names and options


def test_names():
    imported = {}
    exec("from spwarp_stream import *", imported)
    assert {"WideVideo", "stitch_all", "stitch_rig"} <= imported.keys() & set(sp.__all__) & set(dir(sp))
    assert isinstance(sp.WideVideo, type)


def test_defaults_can_be_spelt_out(run, folder, photos, default_panorama):
    assert same_picture(sp.stitch(photos, **DEFAULTS), default_panorama)
    assert same_picture(list(sp.stream(photos, **DEFAULTS))[-1].panorama(), default_panorama)
    assert same_picture(*sp.stitch_all(photos, **DEFAULTS, **EARLIER_DEFAULTS), default_panorama)
    with sp.Stitcher(**DEFAULTS) as stitcher:
        for photo in photos:
            stitcher.add(photo)
        assert same_picture(stitcher.panorama(), default_panorama)
    (result,) = sp.stitch_many([folder], "out", suffix=".png", jobs=1, progress=True, **DEFAULTS)
    assert np.array_equal(read(result.output), default_panorama.image)
    assert run(folder, "-o", "a.png", *"--motion auto --subjects once --lens auto --channels rgb".split()).status == 0
    assert np.array_equal(read("a.png"), default_panorama.image)


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_bad_value_is_an_option_error(run, folder, photos, name):
    with pytest.raises(sp.OptionError):
        sp.stitch(photos, **{name: "no such value"})
    assert run(folder, f"--{name}=no-such-value").status == 2


@pytest.mark.parametrize("motion", ["pass", "scroll"])
def test_a_pass_and_a_scroll(both, motion):
    panorama = both(case(motion).frames, f"--motion {motion}", motion=motion)
    assert panorama.motion == motion
    assert max(panorama.mask.shape) > 1.4 * SIZE[0]


@pytest.mark.parametrize("motion", ["turn", "travel"])
def test_a_camera_is_taken_to_move_as_told(both, photos, photo_views, motion):
    panorama = both(photos, f"--motion {motion}", motion=motion)
    assert panorama.motion == motion
    assert np.median(scenes.transfer_errors(panorama, photo_views)) < 0.5


@pytest.mark.parametrize(("subjects", "counts"), [("once", [1]), ("remove", [0]), ("trail", range(2, 20))])
def test_subjects(both, subjects, counts):
    assert len(pink_boxes(both(case("subject").frames, f"--subjects {subjects}", subjects=subjects).image)) in counts


def test_the_kind_of_lens_has_an_effect(both):
    frames = [scenes.look(view, distortion=0.15) for view in scenes.pan(-15, 15, 3, field=70)]
    kinds = [both(frames, f"--lens {lens}", lens=lens) for lens in ("rectilinear", "fisheye")]
    assert [panorama.frames for panorama in kinds] == [[0, 1, 2]] * 2
    assert not same_picture(*kinds)


@pytest.mark.parametrize(("exposure", "flag", "ratio"), [(True, "--exposure", 1), (False, "--no-exposure", 0.7)])
def test_exposure(both, photos, exposure, flag, ratio):
    panorama = both([*photos[:2], (photos[2] * 0.7).astype(np.uint8)], flag, exposure=exposure)
    gains = []
    for index, part in ((0, np.s_[100:200, 20:100]), (2, np.s_[100:200, 300:380])):
        gains.append(scenes.seen_from(panorama, index)[0][part].mean() / photos[index][part].mean())
    assert gains[1] / gains[0] == pytest.approx(ratio, abs=0.05)


def test_denoise(both):
    frames = case("merge").frames
    merged, plain = both(frames, "--denoise", denoise=True), both(frames, "--no-denoise", denoise=False)
    grain = [np.median(np.abs(np.diff(each.image.astype(int), axis=1))) for each in (merged, plain)]
    assert grain[0] < 0.8 * grain[1]


@pytest.mark.parametrize("flags", ["--crop=warp", "--crop warp"])
def test_a_crop_by_warping_keeps_more_than_a_cut(both, photos, flags):
    def kept(panorama):
        border = panorama.to_panorama(0, [[x, y] for x in range(20, 400, 40) for y in (15, 285)])
        return ((border >= 0) & (border < panorama.mask.shape[::-1])).all(axis=1).sum()

    warped = both(photos, flags, crop="warp")
    assert warped.mask.all()
    assert kept(warped) > kept(sp.stitch(photos, crop=True))


def test_channels(run, folder, photos, default_panorama):
    bgr, wanted = [photo[..., ::-1] for photo in photos], default_panorama.image
    panorama = sp.stitch(bgr, channels="bgr")
    assert np.array_equal(panorama.image[..., ::-1], wanted)
    assert same_picture(sp.stitch(folder, channels="bgr"), panorama)
    assert same_picture(panorama.layout.render(bgr, channels=None), panorama)
    assert same_picture(panorama.layout.render(photos, channels="rgb"), default_panorama)
    assert run(folder, "-o", "a.png", "--channels", "bgr", "--save-layout", "bgr").status == 0
    assert same_picture(sp.Layout.load("bgr").render(bgr), panorama)
    panorama.save("b.png")
    assert np.array_equal(read("a.png"), wanted)
    assert np.array_equal(read("b.png"), wanted)


def test_progress_may_be_a_switch(photos, default_panorama):
    assert all(same_picture(sp.stitch(photos, progress=switch), default_panorama) for switch in (True, False))


# Sources and results


def test_a_capture_is_a_source_and_is_left_open(clip, clip_frames):
    capture = cv2.VideoCapture(str(clip))
    panorama = sp.stitch(capture)
    assert capture.isOpened()
    capture.release()
    assert panorama.frames == list(range(30))
    assert scenes.difference(panorama, 6, clip_frames[6]) < 4.5


def test_the_pages_of_one_file_are_frames(tmp_path, photos, default_panorama):
    first, *others = map(Image.fromarray, photos)
    first.save(tmp_path / "pages.tif", save_all=True, append_images=others)
    assert same_picture(sp.stitch(tmp_path / "pages.tif"), default_panorama)


def test_a_panorama_is_an_array_and_shows_itself(default_panorama):
    assert default_panorama.motion == "turn"
    assert np.array_equal(np.asarray(default_panorama), default_panorama.image)
    assert np.asarray(default_panorama, dtype=np.float32).dtype == np.float32
    with Image.open(io.BytesIO(default_panorama._repr_png_())) as shown:
        assert (shown.format, shown.size[::-1]) == ("PNG", default_panorama.mask.shape)


def test_a_page(run, folder, default_panorama):
    default_panorama.save("a.html")
    assert run(folder, "-o", "b.html").status == 0
    for name in ("a.html", "b.html"):
        assert Path(name).read_text(encoding="utf-8").lower().startswith("<!doctype html")


def test_stitch_all(photos, two_scenes):
    panoramas = sp.stitch_all(source=two_scenes)
    first, second = next(panoramas), *panoramas
    panoramas.close()
    assert [(type(each), each.frames) for each in (first, second)] == [(sp.Panorama, [0, 1, 2]), (sp.Panorama, [3, 4])]
    with pytest.raises(sp.OptionError):
        sp.stitch_all(photos, reference=0)


# Wide videos


def test_play(photos, default_panorama):
    layout = default_panorama.layout
    video = layout.play(source=photos, channels=None, threads=None)
    assert isinstance(video, sp.WideVideo)
    assert iter(video) is video
    images = [next(video), *video]
    assert [(image.shape, image.dtype) for image in images] == [(default_panorama.image.shape, np.uint8)] * 3
    swapped = layout.play([photo[..., ::-1] for photo in photos], channels="bgr", threads=1)
    assert np.array_equal(np.array(list(swapped))[..., ::-1], images)


def test_stitch_rig(cameras):
    options = {"lens": "auto", "exposure": "auto", "channels": "rgb"} | EARLIER_DEFAULTS
    del options["blend"]
    with sp.stitch_rig(sources=cameras, **options) as video:
        assert (type(video), type(video.layout)) == (sp.WideVideo, sp.Layout)
        layout, images = video.layout, list(video)
    assert len(images) == 4
    assert images[0].shape[1] > 1.5 * SIZE[0]
    assert np.diff([pink_boxes(image)[0, 0] for image in images]).min() > 10
    assert [image.shape for image in layout.play(cameras)] == [images[0].shape] * 4


def test_what_a_rig_refuses(cameras):
    with pytest.raises(sp.InputError):
        sp.stitch_rig(cameras[:1])
    with pytest.raises(sp.OptionError):
        sp.stitch_rig(cameras, subjects="remove")
    with pytest.raises(sp.AlignmentError):
        next(sp.stitch_rig([cameras[0][:1], [scenes.look(scenes.view(150))]]))


def test_a_video_ends_when_closed(cameras):
    video = sp.stitch_rig(cameras)
    next(video)
    video.close()
    with sp.stitch_rig(cameras) as closed_by_with:
        next(closed_by_with)
    assert list(video) == list(closed_by_with) == []


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "webm"])
def test_a_video_saves_the_frames_that_are_left(tmp_path, cameras, suffix):
    video = sp.Layout.load(FOLDER / "rig.layout").play(cameras)
    first = next(video)
    with pytest.raises(sp.OutputError):
        video.save(str(tmp_path / "a.unknown"))
    video.save(path=tmp_path / f"a.{suffix}", progress=suffix == "mp4")
    height, width = (side // 2 * 2 for side in first.shape[:2])
    assert decoded(tmp_path / f"a.{suffix}").shape == (3, height, width, 3)


# The command


def test_with_no_output_the_input_gives_the_name(run, folder, clip):
    for words, name in (([folder], "photos.jpg"), ([clip], "pan.jpg")):
        assert json.loads(run(*words, "--json").out)["output"] == name
        assert read(name).shape[1] > 400
    assert run(folder, "--batch", "--jobs", "1").status == 0
    assert Path("panoramas/photos.jpg").exists()


def test_a_video_from_standard_input(tmp_path, clip):
    finished = command("-", "-o", tmp_path / "a.png", "--json", input=clip.read_bytes())
    assert (finished.returncode, json.loads(finished.stdout)["frames"]) == (0, 30)
    assert read(tmp_path / "a.png").shape[1] > 600


def test_all_and_its_json(run, two_scenes):
    finished = run(saved(two_scenes), "--all", "-o", "a.png", "--save-layout", "a.layout", "--json")
    summary = json.loads(finished.out)
    assert finished.status == 0
    assert summary.keys() >= RUN_KEYS
    assert [(each["output"], each["frames"]) for each in summary["panoramas"]] == [("a-1.png", 3), ("a-2.png", 2)]
    for number, picture in enumerate(summary["panoramas"], 1):
        assert picture.keys() >= PICTURE_KEYS
        assert read(picture["output"]).shape[:2] == (picture["height"], picture["width"])
        assert sp.Layout.load(f"a-{number}.layout").render(two_scenes).keyframes == picture["keyframes"]


def test_a_video_as_output_and_its_json(run, clip):
    finished = run(clip, "-o", "wide.mp4", "--end", "0.5", "--json")
    summary = json.loads(finished.out)
    assert (finished.status, summary["output"], summary["frames"]) == (0, "wide.mp4", 15)
    assert summary.keys() >= PICTURE_KEYS | RUN_KEYS
    assert decoded("wide.mp4").shape == (15, summary["height"], summary["width"], 3)


def test_rig_and_its_json(run, tmp_path, cameras):
    sound, files = np.random.default_rng(0).normal(0, 0.1, 16000).astype("<f4"), []
    for name, camera, start in zip(("left", "right"), cameras, (0, 0.5), strict=True):
        sound[round(8000 * start) :].tofile(raw := tmp_path / f"{name}.raw")
        encoding = ["-f", "f32le", "-ar", "8000", "-i", raw, "-pix_fmt", "yuv420p"]
        files.append(write_clip(tmp_path / f"{name}.mp4", camera[:1] * round(20 - 10 * start), encoding, rate=10))
    finished = run("--rig", *files, "-o", "wide.mp4", "--save-layout", "rig", "--json")
    summary = json.loads(finished.out)
    assert finished.status == 0
    assert summary.keys() >= PICTURE_KEYS | RUN_KEYS
    assert (summary["offsets"], summary["offset_cues"]) == (pytest.approx([0, 0.5], abs=0.01), [None, "sound"])
    assert decoded("wide.mp4").shape == (summary["frames"], summary["height"], summary["width"], 3)
    for flags in ([], ["--rig"]):
        again = json.loads(run(*files, *flags, "--layout", "rig", "-o", "again.mp4", "--json").out)
        assert decoded(again["output"]).shape == decoded("wide.mp4").shape


def test_compile_is_a_flag_that_takes_no_input(run, folder):
    """Compiling is slow, and is left to ``tests/runtime/test_start_up.py``."""
    assert "--compile" in run("--help").out
    assert run("--compile", folder).status == 2


@pytest.mark.parametrize(
    "flags", ["--rig", "--all --batch", "--all --reference 0", "--motion pass --projection sphere"]
)
def test_wrong_usage(run, folder, flags):
    finished = run(folder, *flags.split())
    assert (finished.status, finished.out, finished.err.count("\n")) == (2, "", 1)
