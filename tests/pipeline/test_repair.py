"""Each kind of flaw, rendered so that the truth is known: mended where it can be, and reported where it cannot."""

import json

import cv2
import imageio.v3 as iio
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.cli import main
from spwarp_stream.geometry.points import scatter
from spwarp_stream.pipeline import pixel_alignment, repair

from .. import scenes
from ..scenes import SIZE, window
from ..segmentation.props import draw_figure, figures, texture

SHIFT = 220  # between two photos, which then share x from 220 to 400


def pair():
    return [window(700), window(700 + SHIFT)]


@pytest.fixture
def unmended(monkeypatch):
    """Stitches with no repair."""

    def stitch(frames, **options):
        with monkeypatch.context() as patch:
            patch.setattr(repair, "rerouted", lambda draft, detail, found, workers: (draft, found))
            patch.setattr(repair._Repairer, "_try", lambda *_: None)
            return sp.stitch(frames, **options)

    return stitch


def with_kerb():
    """A soft edge on bare ground has no corners. It is nearer than the town, so the second photo shows it lower."""
    photos, rows = pair(), np.arange(SIZE[1])[:, None, None]
    for photo, level in zip(photos, (255, 260), strict=True):
        photo[200:] = np.broadcast_to(120 + 55 * np.tanh((rows - level) / 2), photo.shape)[200:]
    return photos


def kerb_step(panorama):
    """By how many pixels the two photos' kerbs miss each other, at worst, where they overlap."""
    kerb = np.column_stack([np.linspace(10, 170, 9), np.full(9, 260)])
    return np.abs(panorama.to_frame(0, panorama.to_panorama(1, kerb))[:, 1] - 255).max()


@pytest.mark.filterwarnings("ignore:the picture has")
def test_an_edge_with_no_corners_breaks_unless_it_is_mended(unmended):
    broken = unmended(with_kerb(), lines=False, reference=0)
    assert kerb_step(broken) > 2.5
    (flaw,) = broken.flaws
    assert flaw.box[1] < 257 < flaw.box[3]


def test_an_edge_with_no_corners_is_tied_across_the_seam():
    mended = sp.stitch(with_kerb(), lines=False, reference=0)
    assert kerb_step(mended) < 0.7
    assert mended.flaws == []
    points = scatter((170, 150))  # the town, which was in line already
    assert np.median(np.abs(mended.to_frame(0, mended.to_panorama(1, points)) - points - (SHIFT, 0))) < 0.3


def test_a_layout_renders_the_mended_picture(tmp_path):
    mended = sp.stitch(with_kerb(), lines=False)
    mended.layout.save(tmp_path / "kerb.layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "kerb.layout").render(with_kerb()).image, mended.image)


def test_a_mended_layout_finds_new_seams_for_other_frames():
    layout, photos = sp.stitch(pair()).layout, pair()
    for x in range(240, 370, 15):
        (area,) = figures(layout.render([draw_figure(photos[0].copy(), x), photos[1]]).image) or [1]
        assert area == pytest.approx(1, abs=0.06)


@pytest.mark.filterwarnings("ignore:the picture has")
def test_the_papers_weights_give_the_papers_energy_alone(monkeypatch):
    monkeypatch.setattr(pixel_alignment, "aligned_by_pixels", lambda *_: pytest.fail("a photometric term was added"))
    assert kerb_step(sp.stitch(with_kerb(), lines=False, reference=0, weights="paper")) > 2.5


def with_fence(photo, x):
    """Thin rails: on the coarse canvas, a seam through them looks cheaper than the long way round."""
    for y in range(40, 260, 22):
        cv2.line(photo, (x, y), (x + 110, y + 14), (235,) * 3, 2, cv2.LINE_AA)
    return photo


def test_a_seam_goes_round_what_moved():
    first, second = pair()
    panorama = sp.stitch([with_fence(first, 250), with_fence(second, 260 - SHIFT)], reference=0)
    assert panorama.flaws == []
    box = np.s_[30:285, 245:375]
    shown = scenes.seen_from(panorama, 0)[0][box]
    wholes = first, with_fence(window(700), 260), window(700)
    assert min(np.quantile(np.abs(cv2.blur(shown - whole[box], (3, 3))), 0.995) for whole in wholes) < 15


def with_bars():
    """They cross the whole overlap, and the second photo has more of them. No warp and no seam hides that."""
    photos = pair()
    for photo, period in zip(photos, (28, 17), strict=True):
        photo[190:] = np.where(np.arange(110) % period < period / 2, 200, 20)[:, None, None]
    return photos


def test_what_cannot_be_mended_is_listed_and_told(tmp_path, capsys):
    for name, photo in zip("ab", with_bars(), strict=True):
        iio.imwrite(tmp_path / f"{name}.png", photo)
    with pytest.warns(
        sp.StitchWarning, match=r"edges are broken or bent at the bottom \(x \d+, y \d+\), from a.png and b.png;"
    ):
        panorama = sp.stitch(tmp_path, reference=0)
    assert panorama.flaws
    for flaw in panorama.flaws:
        left, top, right, bottom = flaw.box
        assert SHIFT - 20 < left < right < SIZE[0] + 20
        assert 170 < top < bottom <= len(panorama.image)
        assert (flaw.frames, flaw.cause) == ((0, 1), "misalignment")

    assert main([str(tmp_path), "-o", str(tmp_path / "out.jpg"), "--reference", "0", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [tuple(flaw["box"]) for flaw in summary["flaws"]] == [flaw.box for flaw in panorama.flaws]
    assert len(summary["warnings"]) == 1


def test_a_join_in_leaves_is_no_flaw():
    photos = pair()
    for seed, photo in enumerate(photos):
        photo[200:] = (110 + 25 * texture((SIZE[0], 100), 1, seed)).clip(0, 255)[..., None]
    assert sp.stitch(photos).flaws == []


def test_a_sound_clip_is_only_inspected(clip_frames, monkeypatch):
    monkeypatch.setattr(repair._Repairer, "_try", lambda *_: pytest.fail("a repair was tried"))
    assert sp.stitch(clip_frames).flaws == []


def test_a_repair_that_scores_worse_is_not_kept(monkeypatch):
    aligned = pixel_alignment.aligned_by_pixels

    def misaligned(*arguments):
        grids = aligned(*arguments)
        return grids | {1: type(grids[1])(grids[1].size, grids[1].vertices + (0, 4))}

    monkeypatch.setattr(pixel_alignment, "aligned_by_pixels", misaligned)
    panorama = sp.stitch(pair(), reference=0)
    assert panorama.to_frame(0, panorama.to_panorama(1, [[50, 100]]))[0] == pytest.approx((270, 100), abs=0.2)
