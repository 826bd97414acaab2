"""A program written for release 0.1.0 (commit 4db932e) keeps working.

This module uses each public name, argument, option value, flag and JSON key of that release, and passes on it.
Add to it, but change nothing to suit new code: what fails here fails for a user. It leaves open what may
improve, such as the choice of keyframes, exact pixels and the wording of messages.
"""

import dataclasses
import json
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from PIL import Image

import spwarp_stream as sp

from .. import scenes

ERRORS = ["AlignmentError", "InputError", "LimitError", "OptionError", "OutputError"]
CLASSES = ["BatchResult", "Layout", "MeshWeights", "Panorama", "StitchError", "StitchWarning", "Stitcher", "Update"]
FUNCTIONS = ["fit_warp", "stitch", "stitch_many", "stream"]
WARPS = ["mesh", "apap-qh", "apap", "quasi-homography", "homography"]
BLENDS = ["multiband", "linear", "median"]
DEFAULTS = {
    "warp": "mesh",
    "projection": "auto",
    "reference": None,
    "lines": True,
    "weights": "default",
    "blend": "multiband",
    "crop": "auto",
    "scale": 1.0,
    "mask": None,
    "start": None,
    "end": None,
    "max_megapixels": 1000,
    "threads": None,
}
POINTS = np.array([[60.0, 50], [200, 150], [340, 250]])
BLANK = np.zeros((300, 400, 3), np.uint8)
LOWER_TWO_THIRDS = np.indices((300, 400))[0] >= 100


@pytest.fixture(scope="module")
def default_panorama(photos):
    return sp.stitch(photos)


def same_picture(a, b):
    return np.array_equal(a.image, b.image)


def read(path):
    with Image.open(path) as picture:
        return np.asarray(picture)


def label_images():
    return [np.full((300, 400), label, np.uint8) for label in (10, 20, 30)]


# Names and errors


def test_names():
    imported = {}
    exec("from spwarp_stream import *", imported)
    names = {*ERRORS, *CLASSES, *FUNCTIONS}
    assert names <= imported.keys() & set(sp.__all__) & set(dir(sp))
    assert all(isinstance(imported[name], type) for name in ERRORS + CLASSES)
    assert sp.__version__.split(".")[0].isdigit()


def test_what_catches_what():
    for name in ERRORS:
        assert issubclass(getattr(sp, name), sp.StitchError)
        assert [other for other in ERRORS if issubclass(getattr(sp, name), getattr(sp, other))] == [name]
    assert issubclass(sp.StitchError, Exception)
    assert issubclass(sp.OptionError, ValueError)
    assert issubclass(sp.StitchWarning, UserWarning)


def test_each_cause_has_its_error(tmp_path, photos, photo_panorama):
    with pytest.raises(sp.InputError):
        sp.stitch(tmp_path / "missing.mp4")
    with pytest.raises(sp.InputError):
        sp.Layout.load(tmp_path / "missing.layout")
    with pytest.raises(sp.InputError):
        photo_panorama.to_panorama(3, POINTS)
    with pytest.raises(sp.OptionError):
        sp.stitch(photos, warp="no such warp")
    with pytest.raises(sp.OptionError):
        sp.stream(photos, no_such_option=1)
    with pytest.raises(sp.OptionError):
        sp.MeshWeights(saliency=-1)
    with pytest.raises(sp.AlignmentError):
        sp.stitch(photos[:1])
    with pytest.raises(sp.LimitError):
        sp.stitch(photos, max_megapixels=0.1)
    with pytest.raises(sp.OutputError):
        photo_panorama.save(tmp_path / "missing" / "a.jpg")


# Sources and options


@pytest.mark.parametrize("form", ["folder", "text", "pattern", "paths", "generator", "stack", "pil", "rgba"])
def test_sources(folder, photos, default_panorama, form):
    source = {
        "folder": folder,
        "text": str(folder),
        "pattern": str(folder / "*.png"),
        "paths": sorted(folder.iterdir()),
        "generator": (photo for photo in photos),
        "stack": np.array(photos),
        "pil": [Image.fromarray(photo) for photo in photos],
        "rgba": [np.dstack([photo, np.full((300, 400), 255, np.uint8)]) for photo in photos],
    }[form]
    assert same_picture(sp.stitch(source=source), default_panorama)


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.float32, 1)])
def test_grey_and_depth_come_back(photos, dtype, white):
    image = sp.stitch([(photo[..., 1] / 255 * white).astype(dtype) for photo in photos]).image
    assert (image.ndim, image.dtype) == (2, dtype)


def test_defaults_can_be_spelt_out(photos, default_panorama):
    assert same_picture(sp.stitch(photos, progress=None, **DEFAULTS), default_panorama)
    assert same_picture(list(sp.stream(photos, **DEFAULTS))[-1].panorama(), default_panorama)
    with sp.Stitcher(**DEFAULTS) as stitcher:
        for photo in photos:
            stitcher.add(photo)
        assert same_picture(stitcher.panorama(), default_panorama)


# Each value but the default, as a keyword and as flags.
CHOICES = [
    *(({"warp": warp}, f"--warp {warp}") for warp in WARPS[1:]),
    *(({"blend": blend}, f"--blend {blend}") for blend in BLENDS[1:]),
    ({"projection": "cylinder"}, "--projection cylinder"),
    ({"projection": "sphere"}, "--projection sphere"),
    ({"reference": 0}, "--reference 0"),
    ({"lines": False}, "--no-lines"),
    ({"weights": "paper"}, "--weights paper"),
    ({"crop": False}, "--no-crop"),
    ({"scale": 0.5}, "--scale 0.5"),
]


@pytest.mark.parametrize(("options", "flags"), CHOICES, ids=[flags for _, flags in CHOICES])
def test_each_choice_has_an_effect_and_a_flag(run, folder, photos, photo_views, default_panorama, options, flags):
    panorama = sp.stitch(photos, **options)
    assert not same_picture(panorama, default_panorama)
    assert np.median(scenes.transfer_errors(panorama, photo_views)) < 0.5
    assert run(folder, "-o", "a.png", *flags.split()).status == 0
    assert np.array_equal(read("a.png")[..., :3], panorama.image)


@pytest.mark.filterwarnings("ignore:the crop leaves out")
def test_a_crop_can_be_forced(run):
    stairs = [scenes.window(900 + 170 * step, 110 * step) for step in range(4)]
    assert not sp.stitch(stairs).mask.all()
    cropped = sp.stitch(stairs, crop=True)
    assert cropped.mask.all()
    for number, frame in enumerate(stairs):
        Image.fromarray(frame).save(f"step{number}.png")
    assert run("step*.png", "-o", "a.png", "--crop").status == 0
    assert np.array_equal(read("a.png"), cropped.image)


def test_scale_is_a_factor_and_a_plane_keeps_the_references_perspective(photos, photo_panorama):
    panorama = sp.stitch(photos, scale=0.5, crop=False)
    assert panorama.mask.shape == pytest.approx(np.array(photo_panorama.mask.shape) / 2, abs=2)
    shifts = sp.stitch(photos, reference=2, projection="plane").to_panorama(2, POINTS) - POINTS
    assert np.allclose(shifts, shifts[0], atol=0.01)


def test_a_mask_is_an_array_or_a_picture(run, folder, photos):
    Image.fromarray(LOWER_TWO_THIRDS).save("mask.png")
    panorama = sp.stitch(photos, mask=LOWER_TWO_THIRDS)
    assert panorama.to_frame(1, [[panorama.mask.shape[1] / 2, 0]])[0, 1] > 70
    assert same_picture(sp.stitch(photos, mask="mask.png"), panorama)
    assert same_picture(sp.stitch(photos, mask=Path("mask.png")), panorama)
    assert run(folder, "-o", "a.png", "--mask", "mask.png").status == 0
    assert np.array_equal(read("a.png")[..., :3], panorama.image)


@pytest.mark.parametrize(("start", "end"), [("0.2", "0.8"), ("0:00.2", "0:00:00.8")])
def test_start_and_end_are_seconds_and_indices_count_from_start(run, clip, clip_frames, start, end):
    panorama = sp.stitch(clip, start=0.2, end=0.8)
    assert panorama.frames == list(range(18))
    assert scenes.difference(panorama, 0, clip_frames[6]) < 4.5
    assert run(clip, "-o", "a.png", "--start", start, "--end", end).status == 0
    assert np.array_equal(read("a.png"), panorama.image)


def test_mesh_weights(photos, default_panorama):
    published = {"naturalness": 5, "perspective": 50, "projective": 5, "saliency": 5, "cell": 40, "balanced": False}
    paper = sp.MeshWeights.paper()
    assert {name: getattr(paper, name) for name in published} == published
    assert sp.MeshWeights(**published) == paper
    assert (sp.MeshWeights().cell, sp.MeshWeights().balanced) == (None, True)
    assert dataclasses.replace(paper, cell=20).cell == 20
    assert same_picture(sp.stitch(photos, weights=paper), sp.stitch(photos, weights="paper"))
    assert same_picture(sp.stitch(photos, weights=sp.MeshWeights(), threads=1), default_panorama)


# Streams and results


def test_progress(photos):
    updates = []
    sp.stitch(photos, progress=updates.append)
    assert [(type(update), update.index) for update in updates] == [(sp.Update, index) for index in range(3)]


def test_stream_and_update(clip_frames):
    elsewhere = scenes.look(scenes.view(150))
    stream = sp.stream(source=[BLANK, *clip_frames, elsewhere])
    updates = [next(stream), *stream]
    stream.close()
    statuses = [update.status for update in updates]
    assert [update.index for update in updates] == list(range(32))
    assert (statuses[0], set(statuses[1:-1]), statuses[-1]) == ("skipped", {"keyframe", "tracked"}, "pending")
    preview = updates[-1].preview()
    assert (preview.dtype, preview.shape[2]) == (np.uint8, 3)
    assert 400 < max(preview.shape) <= 1024
    with pytest.warns(sp.StitchWarning):
        panorama = updates[-1].panorama()
    assert panorama.frames == list(range(1, 31))
    assert {index: type(reason) for index, reason in panorama.dropped.items()} == {0: str, 31: str}


def test_stitcher(folder, photos, default_panorama):
    stitcher = sp.Stitcher()
    updates = [stitcher.add(photos[0]), stitcher.add(frame=Image.fromarray(photos[1])), stitcher.add(folder / "3.png")]
    panorama = stitcher.panorama()
    stitcher.close()
    assert [(type(update), update.index) for update in updates] == [(sp.Update, index) for index in range(3)]
    assert same_picture(panorama, default_panorama)
    with sp.Stitcher() as closed_by_with:
        assert isinstance(closed_by_with, sp.Stitcher)
    for closed in (stitcher, closed_by_with):
        with pytest.raises(sp.StitchError):
            closed.add(photos[0])


def test_panorama(clip_panorama, clip_frames):
    panorama = clip_panorama
    assert isinstance(panorama, sp.Panorama)
    assert isinstance(panorama.layout, sp.Layout)
    assert (panorama.image.shape, panorama.image.dtype) == ((*panorama.mask.shape, 3), np.uint8)
    assert panorama.mask.dtype == bool
    assert (panorama.frames, dict(panorama.dropped)) == (list(range(30)), {})
    assert panorama.keyframes == sorted(panorama.keyframes)
    assert set() < set(panorama.keyframes) < set(panorama.frames)
    assert scenes.difference(panorama, 17, clip_frames[17]) < 2  # so points are x, y, and channels are RGB
    landed = panorama.to_panorama(17, POINTS.tolist())
    assert np.array_equal(panorama.to_panorama(index=17, points=POINTS), landed)
    assert np.allclose(panorama.to_frame(17, landed.tolist()), POINTS, atol=1e-3)
    assert np.allclose(panorama.to_frame(index=17, points=landed), POINTS, atol=1e-3)
    assert np.array_equal(panorama.to_panorama(17, POINTS[0]), landed[0])
    assert np.isnan(panorama.to_frame(17, [[-5000, 0]])).all()


def test_an_image_that_is_replaced_is_the_one_saved(tmp_path, photos):
    panorama = sp.stitch(photos)
    panorama.image = negative = 255 - panorama.image
    panorama.save(str(tmp_path / "a.png"))
    assert np.array_equal(read(tmp_path / "a.png"), negative)


@pytest.mark.parametrize(
    ("suffix", "kind"),
    [("jpg", "JPEG"), ("jpeg", "JPEG"), ("png", "PNG"), ("webp", "WEBP"), ("tif", "TIFF"), ("tiff", "TIFF")],
)
def test_saving(tmp_path, default_panorama, suffix, kind):
    default_panorama.save(path=tmp_path / f"a.{suffix}")
    with Image.open(tmp_path / f"a.{suffix}") as saved:
        assert (saved.format, saved.size[::-1]) == (kind, default_panorama.mask.shape)


def test_layout(tmp_path, photos, default_panorama):
    default_panorama.layout.save(str(tmp_path / "a"))
    sp.Layout.load(str(tmp_path / "a")).save(path=tmp_path / "b")
    layout = sp.Layout.load(path=tmp_path / "b")
    assert isinstance(layout.render(photos), sp.Panorama)
    assert same_picture(layout.render(source=photos, blend=None, labels=False, threads=None), default_panorama)
    blended = [layout.render(photos, blend=blend, threads=1) for blend in BLENDS]
    assert [same_picture(panorama, default_panorama) for panorama in blended] == [True, False, False]
    assert np.unique(layout.render(label_images(), labels=True).image).tolist() == [10, 20, 30]


@pytest.mark.parametrize("weights", ["default", "paper", sp.MeshWeights(cell=25)], ids=["default", "paper", "own"])
@pytest.mark.parametrize("warp", WARPS)
def test_fit_warp(warp, weights):
    random, shift = np.random.default_rng(0), (150, -20)
    points, lines = random.uniform(30, 240, (40, 2)), random.uniform(30, 240, (6, 2, 2))
    mapped = sp.fit_warp(
        points=points,
        reference_points=points + shift,
        size=(400, 300),
        warp=warp,
        lines=lines,
        reference_lines=lines + shift,
        salient_lines=[[[10, 20], [390, 40]]],
        reference_size=(420, 310),
        weights=weights,
    )
    assert np.allclose(mapped(points=POINTS), POINTS + shift, atol=0.1)


def test_fit_warp_by_position():
    points = np.random.default_rng(0).uniform(30, 240, (40, 2))
    mapped = sp.fit_warp(points.tolist(), (points + (150, -20)).tolist(), (400, 300))
    assert np.allclose(mapped([[10, 20], [300, 40]]), [[160, 0], [450, 20]], atol=0.1)


# Batches


@pytest.fixture(scope="module")
def scheduler():
    settings = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp://", **settings) as cluster:
        yield cluster.scheduler_address


def test_stitch_many(tmp_path, folder, photo_panorama):
    sources, out, seen = [folder, tmp_path / "missing.mp4"], tmp_path / "out", []
    options = DEFAULTS | {"crop": False}
    done, failed = sp.stitch_many(sources, out, suffix=".png", jobs=1, scheduler=None, progress=seen.append, **options)
    assert seen == [done, failed]
    assert (done.source, done.output, done.status, done.message) == (str(folder), out / "photos.png", "done", "")
    assert done.seconds > 0
    assert np.array_equal(read(done.output)[..., :3], photo_panorama.image)
    assert failed.status == "failed"
    assert "missing.mp4" in failed.message
    (skipped,) = sp.stitch_many(sources=[str(folder)], folder=str(out), suffix=".png")
    assert (type(skipped), skipped.status) == (sp.BatchResult, "skipped")


def test_stitch_many_on_a_cluster(tmp_path, folder, scheduler):
    (result,) = sp.stitch_many(folder, tmp_path / "out", scheduler=scheduler)
    assert (result.status, result.output.name, result.output.exists()) == ("done", "photos.jpg", True)


def test_batch_result():
    fields = {"source": "a.mp4", "output": Path("a.jpg"), "status": "done", "message": "note", "seconds": 1.5}
    assert sp.BatchResult(*fields.values()) == sp.BatchResult(**fields)
    assert dataclasses.asdict(sp.BatchResult(**fields)).items() >= fields.items()
    assert sp.BatchResult("a.mp4", Path("a.jpg"), "done") == sp.BatchResult(**fields | {"message": "", "seconds": 0})


# The command


@dataclasses.dataclass
class Finished:
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the installed ``spwarp-stream`` in this process, in an empty folder."""
    (script,) = entry_points(group="console_scripts", name="spwarp-stream")
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = script.load()(list(map(str, words)))
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capsys.readouterr())

    return run


def test_version_and_help(run):
    command = [sys.executable, "-m", "spwarp_stream", "--version"]
    version = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(sp.__file__).parents[1])
    assert version.stdout.split() == ["spwarp-stream", sp.__version__]
    for flag in ("-h", "--help"):
        finished = run(flag)
        assert (finished.status, "--output" in finished.out) == (0, True)


def test_default_flags_can_be_spelt_out_between_inputs(run, folder, default_panorama):
    flags = "--warp mesh --projection auto --lines --weights default --blend multiband --scale 1"
    flags += " --max-megapixels 1000 --threads 1"
    first, *others = sorted(folder.iterdir())
    finished = run(first, *flags.split(), *others, "--output", "a.png")
    assert (finished.status, finished.err, "a.png" in finished.out) == (0, "", True)
    assert np.array_equal(read("a.png"), default_panorama.image)


@pytest.mark.parametrize("flag", ["-q", "--quiet"])
def test_quiet(run, folder, flag):
    assert run(folder, "-o", "a.jpg", flag) == Finished(0, "", "")
    assert Path("a.jpg").exists()


@pytest.mark.parametrize("projection", ["plane", "cylinder", "sphere"])
def test_json_summary(run, folder, projection):
    Image.fromarray(BLANK).save(folder / "4.png")
    finished = run(folder, "-o", "a.png", "--json", "--projection", projection)
    summary, (height, width) = json.loads(finished.out), read("a.png").shape[:2]
    expected = {"output": "a.png", "width": width, "height": height, "projection": projection, "frames": 3}
    assert finished.status == 0
    assert {key: summary[key] for key in expected} == expected
    assert summary["keyframes"] == [0, 1, 2]
    assert {index: type(reason) for index, reason in summary["dropped"].items()} == {"3": str}
    (warning,) = summary["warnings"]
    assert warning in finished.err
    assert summary["seconds"] > 0
    assert sum(summary["stages"].values()) > 0


def test_report_and_preview(run, folder):
    assert run(folder, "-o", "a.jpg", "--report", "report.html", "--preview", "preview.png").status == 0
    assert "<html" in Path("report.html").read_text(encoding="utf-8").lower()
    assert 400 < read("preview.png").shape[1] <= 1024


def test_layout_flags(run, folder, photos, default_panorama):
    assert run(folder, "-o", "a.png", "--save-layout", "rig").status == 0
    finished = run(folder, "-o", "b.png", "--layout", "rig", "--blend", "linear", "--threads", "1", "--json")
    assert (finished.status, json.loads(finished.out)["frames"]) == (0, 3)
    assert np.array_equal(read("b.png"), default_panorama.layout.render(photos, blend="linear").image)
    for number, labels in enumerate(label_images()):
        Image.fromarray(labels).save(f"labels{number}.png")
    assert run("labels*.png", "-o", "c.png", "--layout", "rig", "--labels").status == 0
    assert np.unique(read("c.png")).tolist() == [10, 20, 30]


def test_batch_flags_and_json(run, folder, scheduler):
    finished = run(folder, "missing.mp4", "--batch", "-o", "out", "--suffix", ".png", "--jobs", "1", "--json")
    summary = json.loads(finished.out)
    done, failed = summary["results"]
    assert (finished.status, summary["done"], summary["skipped"], summary["failed"]) == (1, 1, 0, 1)
    assert (done["source"], done["status"], done["message"]) == (str(folder), "done", "")
    assert Path(done["output"]).samefile("out/photos.png")
    assert summary["seconds"] > 0 < done["seconds"]
    assert (failed["status"], "missing.mp4" in failed["message"]) == ("failed", True)
    assert run(folder, "--batch", "-o", "out", "--scheduler", scheduler).status == 0
    assert Path("out/photos.jpg").exists()


@pytest.mark.parametrize(
    ("flags", "status"), [("--max-megapixels 0.1", 1), ("--threads 0", 2), ("--labels", 2), ("--no-such-flag", 2)]
)
def test_exit_status(run, folder, flags, status):
    finished = run(folder, "-o", "a.jpg", *flags.split())
    assert (finished.status, finished.out, finished.err.count("\n")) == (status, "", 1)


def test_exit_status_when_interrupted(run, folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupt)  # while the picture is being saved
    assert run(folder, "-o", "a.jpg").status == 130
