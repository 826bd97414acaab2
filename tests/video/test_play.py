"""A clip played on its panorama."""

import json

import numpy as np
import pytest

import spwarp_stream as sp
from tools.clips import write_clip

from ..scenes import frames, pan
from ..segmentation.props import FIGURE_AREA, draw_figure, is_pink
from .rigs import decoded, flicker, frame_times, sound_of


@pytest.fixture(scope="module")
def followed():
    """A figure that the camera keeps in view, while its exposure swings and a logo sits in a corner."""
    clip = []
    for index, frame in enumerate(frames(pan(-32, 32, 60))):
        frame = draw_figure((frame * (0.9 + 0.08 * np.sin(index / 4))).astype(np.uint8), 170 + index // 3)
        frame[30:60, 300:360] = 0, 255, 0
        frame[38:52, 310:350:8] = 0
        clip.append(frame)
    return clip


@pytest.fixture(scope="module")
def panorama(followed):
    return sp.stitch(followed, projection="cylinder")


@pytest.fixture(scope="module")
def played(followed, panorama):
    return list(panorama.layout.play(followed))


def test_the_subject_is_there_once_at_its_place(followed, panorama, played):
    assert len(played) == len(followed)
    for index, (frame, image) in enumerate(zip(followed, played, strict=True)):
        assert image.shape == panorama.image.shape
        assert is_pink(image).sum() == pytest.approx(FIGURE_AREA, rel=0.12)
        wanted = panorama.to_panorama(index, np.argwhere(is_pink(frame))[:, ::-1]).mean(axis=0)
        assert np.argwhere(is_pink(image)).mean(axis=0)[::-1] == pytest.approx(wanted, abs=1.5)


def test_neither_the_frames_edge_nor_its_exposure_nor_its_logo_shows(played):
    assert flicker(played) < 3


def test_a_source_that_can_be_read_only_once_plays_the_same(followed, panorama, played, tmp_path):
    panorama.layout.save(tmp_path / "pan.layout")
    once = sp.Layout.load(tmp_path / "pan.layout").play(
        (frame[..., ::-1] for frame in followed), channels="bgr", threads=1
    )
    assert all((image[..., ::-1] == wanted).all() for image, wanted in zip(once, played, strict=True))


def test_frames_with_no_place_are_passed_over(clip_frames):
    clip = [*clip_frames[:10], np.zeros_like(clip_frames[0]), *clip_frames[10:]]
    with pytest.warns(sp.StitchWarning, match="left out"):
        layout = sp.stitch(clip).layout
    assert len(list(layout.play(clip))) == len(clip_frames)
    with pytest.raises(sp.InputError, match="needs frame 11, but the source ends before it"):
        next(layout.play(clip[:10]))


def test_the_command_keeps_an_uneven_rate_and_the_sound(run, tmp_path, clip_frames):
    beep = np.sin(np.arange(16000) * 0.7) * (np.abs(np.arange(16000) - 6000) < 400)
    beep.astype("<f4").tofile(tmp_path / "beep.raw")
    uneven = "-vf", "setpts='PTS+max(N-15,0)/30/TB'", "-fps_mode", "passthrough", "-pix_fmt", "yuv420p"
    write_clip(tmp_path / "pan.mp4", clip_frames, ["-f", "f32le", "-ar", "8000", "-i", "beep.raw", *uneven])
    done = run("pan.mp4", "-o", "wide.mp4", "--start", "0.2", "--json")
    summary, times = json.loads(done.out), frame_times("pan.mp4")[6:]
    assert decoded("wide.mp4").shape == (24, summary["height"], summary["width"], 3)
    assert frame_times("wide.mp4") == pytest.approx(times - times[0], abs=1e-3)
    assert np.flatnonzero(np.abs(sound_of("wide.mp4")) > 0.3).mean() / 8000 == pytest.approx(0.75 - 0.2, abs=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pan.mp4 --all -o a.mp4", "--all cannot be used with a video"),
        ("- -o a.mp4", "read more than once"),
        ("pan.mp4 -o pan.mp4", "is one of the inputs"),
        ("pan.mp4 --rig", "two or more cameras"),
        ("pan.mp4 pan.mp4 --rig -o a.jpg", "not the name of a video"),
        ("pan.mp4 pan.mp4 --rig --subjects remove", "--subjects cannot be used with --rig"),
    ],
)
def test_wrong_use_is_refused_before_any_work(run, tmp_path, words, message):
    (tmp_path / "pan.mp4").write_bytes(b"never read")
    done = run(*words.split())
    assert done.status
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["pan.mp4"]
