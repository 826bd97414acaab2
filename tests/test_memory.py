"""Peak memory does not follow the length of the stream. numpy reports its arrays to tracemalloc."""

import tracemalloc
from itertools import cycle, islice

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from tools.clips import H264, write_clip

from . import scenes

pytestmark = pytest.mark.usefixtures("clip_panorama")  # so that loading the library is not counted


def stitch_traced(source, **options):
    """The panorama, and the most bytes that making it took at once."""
    tracemalloc.start()
    try:
        return sp.stitch(source, threads=2, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("form", "long", "read_ahead"), [("arrays", 360, 0), ("video", 900, 12 << 20)])
def test_frames_of_a_scene_already_seen_are_not_kept(tmp_path, clip_frames, form, long, read_ahead):
    def peak(count):
        frames = (frame.copy() for frame in islice(cycle(clip_frames + clip_frames[::-1]), count))
        source = frames if form == "arrays" else write_clip(tmp_path / "a.mp4", frames, [*H264, "-preset", "ultrafast"])
        panorama, most = stitch_traced(source)
        assert len(panorama.frames) == count
        assert most > panorama.image.nbytes
        return most

    # A frame's place takes a few kB; even its grey plane alone would take a third of its bytes.
    short = 60
    assert peak(long) - peak(short) < read_ahead + (long - short) * clip_frames[0].nbytes / 10


def test_the_keyframes_of_a_long_strip_wait_on_disk():
    def photo(number):
        """Large and deep, so that a few pass the store's share of memory."""
        return cv2.resize(scenes.window(200 * number).astype(np.uint16) * 257, None, fx=4, fy=4)

    def peak(count):
        panorama, most = stitch_traced(map(photo, range(count)), scale=0.1)
        assert len(panorama.keyframes) == count
        return most

    short, long = 6, 12
    growth = (peak(long) - peak(short)) / (long - short)
    assert growth < photo(0).nbytes / 3


def test_a_short_input_needs_no_temporary_folder(monkeypatch, tmp_path, clip_frames, clip_panorama):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert np.array_equal(sp.stitch(clip_frames, crop=False).image, clip_panorama.image)
    monkeypatch.setattr("spwarp_stream.io.array_store._RESERVE", 0)
    with pytest.raises(sp.OutputError, match="cannot hold temporary data"):
        sp.stitch(clip_frames)
