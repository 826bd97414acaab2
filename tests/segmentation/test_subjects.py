"""What moves in the scene appears once, not at all, or along its path."""

import numpy as np
import pytest
from scipy import ndimage

import spwarp_stream as sp
from spwarp_stream.scene.archive import FrameArchive, Reason

from ..scenes import difference, frames, look, pan, view
from .props import PINK, draw_figure, figures, is_pink, paste, patchwork

WHOLE = pytest.approx(1, abs=0.15)


def followed(speed, count=70):
    return [draw_figure(frame, 180 + speed * index) for index, frame in enumerate(frames(pan(0, 100, count)))]


def crossing(count=60):
    scene = look(view())
    return [draw_figure(scene.copy(), x) for x in np.linspace(-40, 420, count)]


@pytest.mark.parametrize("speed", [-1.5, 0.3, 2])
def test_a_followed_figure_is_there_once_and_whole(speed):
    assert figures(sp.stitch(followed(speed), projection="cylinder").image) == [WHOLE]


def test_the_linear_blend_shows_it_once_too():
    assert figures(sp.stitch(followed(0.7), blend="linear", projection="cylinder").image) == [WHOLE]


def test_a_subject_that_hides_most_of_its_row_is_there_once_and_whole():
    subject = patchwork((230, 170))
    clip = [paste(frame, subject, 85 + 10 * np.sin(i / 6), 60) for i, frame in enumerate(frames(pan(0, 100, 70)))]
    pink = is_pink(sp.stitch(clip, projection="cylinder").image)
    assert pink.sum() == pytest.approx(is_pink(subject).sum(), rel=0.15)
    assert np.ptp(np.nonzero(pink)[1]) < 235


def test_a_figure_that_first_stands_and_then_walks_is_not_left_behind():
    views = [view(yaw) for yaw in np.r_[np.zeros(40), np.linspace(0, 90, 60)]]
    clip = [draw_figure(frame, 180 + 0.5 * max(index - 40, 0)) for index, frame in enumerate(frames(views))]
    assert figures(sp.stitch(clip, projection="cylinder").image) == [WHOLE]


@pytest.mark.parametrize("make", [crossing, lambda: crossing(7), lambda: followed(0.7)], ids=["still", "photos", "pan"])
def test_remove_gives_the_empty_scene(make):
    panorama = sp.stitch(make(), subjects="remove")
    assert panorama.mask.all()
    assert figures(panorama.image) == []
    assert difference(panorama, 0, look(view())) < 2


@pytest.mark.parametrize("make", [crossing, lambda: crossing(9), lambda: followed(0.7)], ids=["still", "photos", "pan"])
def test_a_trail_has_whole_figures_apart(make):
    found = figures(sp.stitch(make(), subjects="trail", projection="auto").image)
    assert len(found) >= 4
    assert found == [WHOLE] * len(found)


def test_a_camera_that_never_moves_is_told_of_both():
    with pytest.raises(sp.AlignmentError, match='never moves.*subjects="remove".*"trail"'):
        sp.stitch(crossing())


@pytest.mark.parametrize("seed", range(6))
def test_photos_show_no_part_of_a_figure_without_the_rest(seed):
    """It stands on the edge of an overlap, or of its own photo, in a scene that two rows cover unevenly."""
    random = np.random.default_rng(seed)
    views = [view(yaw + 7 * (pitch > 0), pitch) for pitch in (0, 17) for yaw in (0, 18, 36)]
    photos = frames(views)
    for index in random.choice(6, 2, replace=False):
        draw_figure(photos[index], random.integers(20, 350), random.integers(10, 170))
    draw_figure(photos[0], 8, 175)  # no other photo sees behind this one, so it cannot be left out
    found = figures(sp.stitch(photos, crop=False, projection="cylinder").image)
    assert found, "every figure vanished"
    assert found == [pytest.approx(1, abs=0.25)] * len(found)


def test_a_layout_keeps_what_was_excluded(tmp_path):
    clip = followed(0.7)
    panorama = sp.stitch(clip)
    panorama.layout.save(tmp_path / "walk")
    again = sp.Layout.load(tmp_path / "walk").render(clip)
    assert np.array_equal(again.image, panorama.image)
    assert (again.motion, again.frames) == ("turn", list(range(70)))


def test_the_same_picture_at_any_thread_count():
    assert np.array_equal(*(sp.stitch(followed(0.7), threads=threads).image for threads in (1, 3)))


def test_views_are_kept_only_for_subjects_and_ever_more_rarely(monkeypatch):
    kept, keep = [], FrameArchive.keep

    def counted(archive, index, frame, reason):
        kept.extend([index] * (reason in (Reason.VIEW, Reason.PIECE)))
        keep(archive, index, frame, reason)

    monkeypatch.setattr(FrameArchive, "keep", counted)
    sp.stitch(frames(pan(0, 100, 70)))
    assert not kept
    assert sum(1 for _ in sp.stream(crossing() * 20, subjects="remove")) == 1200
    assert 48 < len(kept) < 150


def test_a_removal_that_leaves_someone_says_so():
    """The figure paces on the spot, so no frame shows what is behind its middle."""
    scene = look(view())
    clip = [paste(scene.copy(), patchwork((70, 110), seed=index), 40 + 8 * np.sin(index), 170) for index in range(40)]
    with pytest.warns(sp.StitchWarning) as said:
        panorama = sp.stitch(clip, subjects="remove")
    assert is_pink(panorama.image).any()
    assert any("is left at the bottom left" in str(each.message) for each in said)


def test_a_trail_of_one_appearance_says_so():
    scene = look(view())
    with pytest.warns(sp.StitchWarning, match="only one whole appearance has room"):
        panorama = sp.stitch([draw_figure(scene.copy(), x) for x in np.linspace(150, 180, 40)], subjects="trail")
    assert len(figures(panorama.image)) == 1


def test_a_pilot_stays_under_the_wing():
    """Nothing visible joins them, and the pilot is too small to be noticed alone."""
    clip = frames(pan(0, 100, 70))
    for index, frame in enumerate(clip):
        x = 170 + index // 2
        frame[60:84, x : x + 70] = frame[135:147, x + 31 : x + 39] = PINK
    labels, count = ndimage.label(is_pink(sp.stitch(clip, projection="cylinder").image))
    assert count == 2
    wing, pilot = ndimage.center_of_mass(labels > 0, labels, [1, 2])
    assert np.subtract(pilot, wing) == pytest.approx((69, 0), abs=6)
