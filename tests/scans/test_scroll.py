"""A page scrolls on a screen."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.cli import main

from .sliding_scenes import BLUE, FOOTER, GREEN, HEADER, HEIGHT, PINK, RED, WIDTH, page, patches, screen, texture, write

pytestmark = pytest.mark.filterwarnings("error::spwarp_stream.StitchWarning")

END = 760
TOPS = {
    "pauses and goes back": [
        0,
        0,
        1,
        4,
        15,
        40,
        80,
        80,
        80,
        60,
        45,
        90,
        150,
        230,
        300,
        340,
        345,
        345,
        *range(400, 761, 40),
    ],
    "upwards": range(END, -1, -38),
    "from the middle": [*range(400, -1, -50), *range(70, 760, 69), END],
    "jumps": [0, 140, 150, 290, 425, 425, 560, 700, END],
}
EVEN = range(0, END + 1, 40)


def whole(rows="text"):
    """The page between one header and one footer."""
    return np.vstack([screen(0)[:HEADER], page(rows)[HEADER:-FOOTER], screen(0)[-FOOTER:]])


@pytest.mark.parametrize("rows", ["text", "list"])
@pytest.mark.parametrize("name", TOPS)
def test_pixel_for_pixel(name, rows):
    panorama = sp.stitch(screen(top, rows) for top in TOPS[name])
    assert panorama.motion == "scroll"
    assert np.array_equal(panorama.image, whole(rows))
    for index, top in enumerate(TOPS[name]):
        assert np.allclose(panorama.to_panorama(index, [[7, 100]]), [[7, 100 + top]])
        assert np.allclose(panorama.to_frame(index, [[7, 100 + top]]), [[7, 100]])


def test_after_black_frames():
    with pytest.warns(sp.StitchWarning, match="frames 0-1 "):
        assert np.array_equal(sp.stitch([0 * screen(0)] * 2 + [screen(top) for top in EVEN]).image, whole())


def test_without_bars():
    assert np.array_equal(sp.stitch(screen(top, bars=False) for top in EVEN[:8]).image, page()[: 280 + HEIGHT])


def test_sideways_in_16_bit_grey():
    panorama = sp.stitch(screen(top)[..., 2].T.astype(np.uint16) * 251 for top in EVEN)
    assert panorama.image.dtype == np.uint16
    assert np.array_equal(panorama.image, whole()[..., 2].T.astype(np.uint16) * 251)


@pytest.mark.parametrize("tops", [EVEN, [*range(0, END, 71), END]])
def test_what_floats_over_the_page_shows_at_most_once(tops):
    image = sp.stitch(screen(top, floating=True) for top in tops).image
    assert len(patches(image, PINK)) <= 1
    assert len(patches(image, GREEN)) <= 2  # the scroll bar at each end, where no frame saw behind it
    assert np.array_equal(image[HEIGHT // 2 : -HEIGHT // 2], whole()[HEIGHT // 2 : -HEIGHT // 2])


def test_a_side_bar_shows_once_and_a_busy_one_is_cropped():
    menu = np.full((HEIGHT, 60, 3), 90, np.uint8)
    menu[60:80, 10:50] = PINK
    image = sp.stitch(np.hstack([menu, screen(top), texture(1, 60, HEIGHT).astype(np.uint8)]) for top in EVEN).image
    assert len(patches(image, PINK)) == 1
    assert (image[HEIGHT:, :50] == 90).all()
    assert image.shape[1] == pytest.approx(60 + WIDTH, abs=4)
    assert np.array_equal(image[:, 68 : 52 + WIDTH], whole()[:, 8:-8])


def test_a_clock_and_a_pointer_do_not_move_the_page():
    frames = [screen(top) for top in [0] * 6 + [*EVEN]]
    for index, frame in enumerate(frames):
        write(frame, f"12:{index:02}", 260, 20, (255, 255, 255))
    for index in range(1, 5):
        frames[index][40 * index : 40 * index + 10, 100:108] = 0
    assert np.array_equal(sp.stitch(frames).image[HEADER:], whole()[HEADER:])


def test_compressed_and_resized():
    def recorded(image):
        return cv2.imdecode(cv2.imencode(".jpg", cv2.resize(image, None, fx=0.85, fy=0.85, interpolation=3))[1], 1)

    tops = [*range(0, END, 23), END]
    panorama = sp.stitch(recorded(screen(top)) for top in tops)
    assert panorama.motion == "scroll"
    landed = [panorama.to_panorama(index, [0, 0])[1] for index in range(len(tops))]
    assert landed == pytest.approx(0.85 * np.array(tops), abs=1)
    assert [len(patches(panorama.image, colour)) for colour in (BLUE, RED)] == [1, 1]


def test_other_screens_before_and_between_are_left_out():
    other = texture(1, WIDTH, HEIGHT).astype(np.uint8)
    frames = [other, *[screen(0)] * 9, *map(screen, EVEN[:9]), other, *map(screen, EVEN[9:])]
    with pytest.warns(sp.StitchWarning, match="does not show the page"):
        panorama = sp.stitch(frames)
    assert np.array_equal(panorama.image, whole())
    assert {0, 19} <= panorama.dropped.keys()


def test_two_pages_are_two_scenes():
    frames = [screen(top, rows) for rows in ("text", "list") for top in EVEN]
    first, second = sp.stitch_all(frames)
    assert np.array_equal(first.image, whole())
    assert np.array_equal(second.image, whole("list"))


def test_screenshots_through_the_command(tmp_path, capsys):
    for top in [0, 130, 270, 400, 540, 670, END]:
        cv2.imwrite(str(tmp_path / f"shot{top:03}.png"), screen(top))
    output, report = tmp_path / "page.png", tmp_path / "page.html"
    assert main([str(tmp_path / "shot*.png"), "-o", str(output), "--report", str(report)]) == 0
    assert "motion: scroll" in capsys.readouterr().out
    assert np.array_equal(cv2.imread(str(output)), whole())
    assert "shot270.png" in report.read_text()


def test_a_saved_layout_renders_the_same(tmp_path):
    frames = [screen(top, floating=True) for top in EVEN]
    panorama = sp.stitch(frames)
    panorama.layout.save(tmp_path / "page.layout")
    layout = sp.Layout.load(tmp_path / "page.layout")
    assert np.array_equal(layout.render(frames).image, panorama.image)
    assert (layout.render(frames, labels=True).image == panorama.image).mean() > 0.999


def test_mask_scale_and_limit():
    frames, mask = [screen(top) for top in EVEN], np.ones((HEIGHT, WIDTH), bool)
    mask[110:130, 100:140] = False
    for frame in frames:
        frame[~mask] = PINK
    panorama = sp.stitch(frames, mask=mask)
    assert np.array_equal(panorama.image, whole())
    assert sp.stitch(frames, scale=0.5).image.shape == (500, 160, 3)
    with pytest.raises(sp.LimitError):
        sp.stitch(frames, max_megapixels=0.31)


def test_more_frames_may_follow_a_panorama():
    with sp.Stitcher() as stitcher:
        for top in EVEN:
            update = stitcher.add(screen(top))
            if top == 280:
                assert len(update.panorama().image) == len(update.preview()) == 280 + HEIGHT
        assert np.array_equal(stitcher.panorama().image, whole())


def test_a_scan_that_turns_a_corner_is_no_scroll():
    sheet = np.hstack([page(), page()[::-1]])
    path = [(0, y) for y in range(0, 150, 25)] + [(x, 150) for x in range(0, 200, 25)]
    panorama = sp.stitch([sheet[y : y + HEIGHT, x : x + WIDTH] for x, y in path], crop=False)
    assert panorama.motion != "scroll"
    assert len(panorama.frames) == len(path)


def test_a_slide_in_an_eyepiece_is_no_scroll():
    slide, border = texture(2, 600, HEIGHT).astype(np.uint8), np.zeros((HEIGHT, WIDTH, 1), np.uint8)
    cv2.circle(border, (WIDTH // 2, HEIGHT // 2), 125, 1, -1)
    with sp.Stitcher() as stitcher:
        for x in range(0, 280, 20):
            stitcher.add(slide[:, x : x + WIDTH] * border)
        assert stitcher._pipeline.ingest.scans.accepted() == []


def test_a_scroll_that_the_clip_does_not_bear_out():
    with pytest.raises(sp.AlignmentError, match="no page scrolls"):
        sp.stitch([screen(0)] * 4, motion="scroll")
    with pytest.raises(sp.AlignmentError, match="no page scrolls"):
        sp.stitch("sample_data/photos", motion="scroll")


def test_a_jump_past_all_overlap_is_not_joined_up():
    with pytest.warns(sp.StitchWarning, match="separate scene"):
        panorama = sp.stitch(screen(top) for top in [*range(0, 300, 33), 651, 684, 717])
    assert np.array_equal(panorama.image[:-FOOTER], whole()[: 297 + HEIGHT - FOOTER])


def test_a_video_in_the_page_does_not_stop_it():
    def frame(index, top):
        image, rows = screen(top), np.arange(HEIGHT) + top
        playing = (rows >= 300) & (rows < 360) & (rows >= top + HEADER) & (rows < top + HEIGHT - FOOTER)
        image[playing, 100:200] = texture(index, 100, HEIGHT)[playing]
        return image

    tops = [*range(0, 220, 31), 217, 217, 217, *range(240, END + 1, 26)]
    image = sp.stitch(frame(index, top) for index, top in enumerate(tops)).image
    image[300:360, 100:200] = whole()[300:360, 100:200]
    assert np.array_equal(image, whole())
