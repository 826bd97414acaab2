"""The stream, its errors, and what it leaves behind."""

import gc
import inspect
import multiprocessing
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import psutil
import pytest

import spwarp_stream as sp
from spwarp_stream.options import Keywords, Options
from spwarp_stream.pipeline import preview
from tools.clips import write_clip

from . import scenes


def test_stream_yields_before_its_source_is_exhausted(clip_frames, clip_panorama):
    pulled = []

    def source():
        for frame in clip_frames:
            pulled.append(frame)
            yield frame

    for index, update in enumerate(sp.stream(source(), crop=False)):
        assert (update.index, len(pulled)) == (index, index + 1)
        assert update.status in (("keyframe", "tracked") if index else ("keyframe",))
    assert np.array_equal(update.panorama().image, clip_panorama.image)


def test_previews_grow_and_change_nothing(clip_frames, clip_panorama):
    updates = sp.stream([np.zeros_like(clip_frames[0]), *clip_frames], crop=False)
    previews = [(update.preview(), update) for update in updates]
    assert previews[0][1].status == "skipped"
    assert np.abs(previews[1][0] - clip_frames[0].astype(float)).mean() < 5
    assert 550 < previews[-1][0].shape[1] <= 1024
    with pytest.warns(sp.StitchWarning, match="blank"):
        assert np.array_equal(previews[-1][1].panorama().image, clip_panorama.image)


def test_previews_cost_nothing_unless_called(monkeypatch, photos):
    monkeypatch.delattr(preview, "render_preview")
    assert [update.index for update in sp.stream(photos)] == [0, 1, 2]


def test_the_push_form_goes_on_after_a_panorama_and_after_a_bad_frame(clip_frames):
    with sp.Stitcher() as stitcher:
        for frame in clip_frames[:15]:
            stitcher.add(frame)
        half = stitcher.panorama()
        with pytest.raises(sp.InputError):
            stitcher.add(np.zeros((3, 3, 7)))
        for frame in clip_frames[15:]:
            stitcher.add(frame)
        whole = stitcher.panorama()
    assert (half.frames, whole.frames) == (list(range(15)), list(range(30)))
    assert whole.mask.shape[1] > half.mask.shape[1] + 100
    with pytest.raises(sp.StitchError, match="closed"):
        stitcher.panorama()


def test_progress_is_told_of_every_frame(photos):
    seen = []
    sp.stitch(photos, progress=lambda update: seen.append(update.index))
    assert seen == [0, 1, 2]


def test_a_source_that_raises_leaves_the_panorama_so_far(clip_frames):
    def source():
        yield from clip_frames[:20]
        raise ConnectionError("camera unplugged")

    updates = []
    with pytest.raises(ConnectionError):
        updates.extend(sp.stream(source()))
    assert updates[-1].panorama().frames == list(range(20))


def test_mapping_round_trips_for_every_frame(clip_panorama):
    points = np.array([[0, 0], [399, 299], [-35, 150], [123.4, 56.7]])
    for index in range(30):
        assert np.allclose(clip_panorama.to_frame(index, clip_panorama.to_panorama(index, points)), points, atol=1e-4)
    assert np.isnan(clip_panorama.to_frame(0, clip_panorama.to_panorama(29, [[399, 150]]))).all()
    assert clip_panorama.to_frame(3, np.zeros((0, 2))).shape == (0, 2)
    with pytest.raises(sp.StitchError, match="frame 30 has no place"):
        clip_panorama.to_panorama(30, points)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda photos: [], "no frames"),
        (lambda photos: photos[:1], "only one frame.*at least two"),
        (lambda photos: photos[0], "only one frame"),
        (lambda photos: [photos[0]] * 20, "never moves"),
        (lambda photos: [photos[0], scenes.look(scenes.view(150))], "no two frames overlap"),
        (lambda photos: np.full((5, 90, 120), 128, np.uint8), "5 of 5 frames are blank"),
        (lambda photos: [np.zeros((3, 90, 120), np.uint8)], r"frame 0: shape \(3, 90, 120\)"),
        (lambda photos: [photos[0], np.full((9, 9), np.nan)], "frame 1: holds NaN"),
        (lambda photos: [photos[0] * 1.0], "must lie in 0..1"),
        (lambda photos: [photos[0].astype(int)], "dtype int64"),
        (lambda photos: [None], "not NoneType"),
        (lambda photos: 7, "not int"),
        (lambda photos: "scheme://nowhere.invalid/a.mp4", "a URL"),
    ],
)
def test_bad_input_is_named(photos, make, message):
    with pytest.raises(sp.StitchError, match=message):
        sp.stitch(make(photos))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mp4", None, "no such file"),
        ("*.jpg", None, "no file matches"),
        ("a.mp4", b"", "empty"),
        ("a.jpg", b"", "empty"),
        ("a.jpg", b"words", "not a picture"),
        ("a.txt", b"words\n" * 500, "not a picture or a video"),
        ("", None, "holds no photos or videos"),
    ],
)
def test_bad_files_are_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(sp.InputError, match=re.escape(str(tmp_path / name)) + ".*" + message):
        sp.stitch(tmp_path / name)


@pytest.mark.parametrize(
    "options",
    [
        {"warp": "mush"}, {"projection": None}, {"blend": 3}, {"crop": "yes"}, {"lines": "no"}, {"threads": 0},
        {"scale": float("nan")}, {"reference": -1}, {"reference": 9}, {"weights": {}},
        {"start": 2, "end": 1}, {"start": 1},
        {"mask": np.ones((5, 5))}, {"mask": np.zeros((300, 400))}, {"progress": "bar"}, {"channels": "gbr"},
        {"colour": 1},
    ],
)  # fmt: skip
def test_bad_options_are_named(photos, options):
    with pytest.raises(sp.OptionError, match=next(iter(options))):
        sp.stitch(photos, **options)


def test_limits_name_the_way_out(photos, clip):
    with pytest.raises(sp.LimitError, match="canvas would be.*--scale"):
        sp.stitch(photos, scale=1000)
    for source in (photos, clip):
        with pytest.raises(sp.LimitError, match="400 x 300.*--max-megapixels"):
            sp.stitch(source, max_megapixels=0.4)


def test_an_abandoned_stream_leaves_no_process_or_file(tmp_path, monkeypatch, clip_frames):
    clip = write_clip(tmp_path / "long.mp4", clip_frames * 20, "-preset ultrafast".split())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def decoders():
        return [child for child in psutil.Process().children() if "ffmpeg" in child.name()]

    updates = sp.stream(clip)
    next(updates)
    assert decoders()
    del updates
    gc.collect()
    assert not decoders()
    with pytest.raises(ZeroDivisionError) as held:  # its traceback keeps the frames alive
        sp.stitch(clip, progress=lambda update: 1 / 0)
    assert held.traceback
    assert not decoders()
    assert list(tmp_path.iterdir()) == [clip]


def test_the_same_bytes_at_any_thread_count(tmp_path):
    views = scenes.pan(0, 380, 150)
    clip, state = write_clip(tmp_path / "ring.mp4", scenes.frames(views)), np.random.get_state()  # noqa: NPY002
    saved = set()
    for threads in (1, 2, 5):
        panorama = sp.stitch(clip, threads=threads)
        panorama.save(tmp_path / "a.png")
        panorama.layout.save(tmp_path / "a.layout")
        saved.add((tmp_path / "a.png").read_bytes() + (tmp_path / "a.layout").read_bytes())
    assert len(saved) == 1
    assert str(np.random.get_state()) == str(state)  # noqa: NPY002


def test_two_stitchers_in_two_threads(clip_frames, clip_panorama, photos, photo_panorama):
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda source: sp.stitch(source, crop=False).image, [clip_frames, photos] * 2))
    assert all(map(np.array_equal, found, [clip_panorama.image, photo_panorama.image] * 2))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_after_a_fork(clip_frames, clip_panorama):
    with sp.Stitcher(crop=False) as stitcher:
        for frame in clip_frames[:15]:
            stitcher.add(frame)

        def child():
            for frame in clip_frames[15:]:
                stitcher.add(frame)
            assert np.array_equal(stitcher.panorama().image, clip_panorama.image)
            assert np.array_equal(sp.stitch(clip_frames, crop=False).image, clip_panorama.image)

        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
        process.join(120)
    assert process.exitcode == 0


def test_editors_see_every_option_of_stitch_with_its_default():
    spelled_out = inspect.signature(sp.stitch).parameters
    assert Keywords.__annotations__.keys() == asdict(Options()).keys()
    assert {name: spelled_out[name].default for name in Keywords.__annotations__} == asdict(Options())
