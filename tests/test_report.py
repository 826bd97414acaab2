"""The report, driven in a browser as a person would who wants to mend a picture."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.cli import main
from spwarp_stream.cli.report import write_report
from spwarp_stream.geometry.homography import project
from spwarp_stream.pipeline import composition
from spwarp_stream.scene.flaw import Flaw
from tools.clips import write_clip

from . import scenes
from .browser import DESKTOP, PHONE, SHIFT, devices, started

BALL = np.array([300, 140, 330, 170])  # in the first photo alone, at a place that the second sees too
MAGENTA = 255, 0, 255
FLAW = Flaw((400, 60, 460, 100), (1, 2), "movement")
MOST_SLIP = 3  # pixels, of a box's edge: for rounding, the slant between frame and picture, and alignment


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with started(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


def read(path):
    with Image.open(path) as picture:
        return np.asarray(picture.convert("RGB"))


def save_photos(folder, photos):
    folder.mkdir()
    for number, photo in enumerate(photos, 1):
        Image.fromarray(photo).save(folder / f"{number}.png", compress_level=1)
    return folder


class Report:
    """What the command made of ``source``, in the folder beside it."""

    def __init__(self, source, *flags):
        self.source, self.page = source, source.with_name("report.html")
        picture, layout = source.with_name("a.png"), source.with_name("layout")
        words = [source, "-o", picture, "--report", self.page, "--save-layout", layout, "-q", *flags]
        assert main(list(map(str, words))) == 0
        self.image, self.layout = read(picture), sp.Layout.load(layout)

    def on_screen(self, browser, points):
        """Where points of the picture are, while the page shows all of it."""
        left, top, *stage = browser.rectangle("main")
        size = np.array(self.image.shape[1::-1])
        return (left, top) + np.divide(stage, 2) + (np.reshape(points, (-1, 2)) - size / 2) * min(stage / size)

    def draw_box(self, browser, device, box):
        start, end = self.on_screen(browser, box).tolist()
        if device["mobile"]:
            browser.click("#draw")
            browser.touch([start], [end])
        else:
            browser.drag(start, end, SHIFT)

    def around(self, index, box):
        """The picture's box around a box of a frame."""
        points = self.layout.to_panorama(index, corners(box)) + 0.5
        return np.rint([*points.min(axis=0), *points.max(axis=0)]).astype(int)


def corners(box):
    return np.asarray(box)[[[0, 1], [2, 1], [2, 3], [0, 3]]] - 0.5


def flags_of(browser):
    """Each flag's box, by what precedes the box."""
    parts = (re.fullmatch(r"(--\w+(?: \d+:| ))([\d,]+)", flag).groups() for flag in browser.texts(".flag code"))
    return {start: np.array(box.split(","), int) for start, box in parts}


def pasted(browser, start):
    (flag,) = (flag for flag in browser.texts(".flag code") if flag.startswith(start))
    return flag.split()


def magenta_area(image):
    return (np.abs(image.astype(int) - MAGENTA).max(axis=2) < 60).sum()


@pytest.fixture(scope="module")
def ball(tmp_path_factory, photos):
    """Three photos with a ball in the first, and a flaw at a known place."""
    first = photos[0].copy()
    first[BALL[1] : BALL[3], BALL[0] : BALL[2]] = MAGENTA
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(composition, "report_flaws", lambda *_: [FLAW])
        return Report(save_photos(tmp_path_factory.mktemp("ball") / "photos", [first, *photos[1:]]))


@devices
def test_pointing_names_the_photo(browser, ball, device):
    browser.open(ball.page, device)
    height, width = ball.image.shape[:2]
    # The outer photos alone see the ends, and the middle photo alone the middle.
    for x, name in ((30, "1.png (frame 0)"), (width / 2, "2.png (frame 1)"), (width - 30, "3.png (frame 2)")):
        browser.point(*ball.on_screen(browser, [x, height / 2])[0])
        assert browser.texts("#tip") == [name]


@devices
def test_a_pasted_keep_shows_the_ball_and_a_pasted_avoid_removes_it(run, browser, ball, device):
    browser.open(ball.page, device)
    ball.draw_box(browser, device, ball.around(0, BALL + (-15, -15, 15, 15)))
    assert run(ball.source, "-o", "kept.png", "--report", "kept.html", *pasted(browser, "--keep 0:")).status == 0
    area = cv2.contourArea(np.float32(ball.layout.to_panorama(0, corners(BALL))))
    assert (magenta_area(ball.image), magenta_area(read("kept.png"))) == (0, pytest.approx(area, rel=0.15))
    browser.open(Path("kept.html").absolute(), device)
    ball.draw_box(browser, device, ball.around(0, BALL + (-15, -15, 15, 15)))
    assert "Supplies 100% of it" in browser.texts("article .note")[0]
    assert run(ball.source, "-o", "avoided.png", *pasted(browser, "--avoid 0:")).status == 0
    assert magenta_area(read("avoided.png")) == 0


def test_each_frames_flag_and_preview_hold_the_same_place(browser, ball, photo_views):
    browser.open(ball.page, DESKTOP)
    ball.draw_box(browser, DESKTOP, ball.around(0, around := BALL + (-15, -15, 15, 15)))
    flags, second = flags_of(browser), project(scenes.homography(*photo_views[:2]), corners(around)) + 0.5
    assert flags["--keep 0:"] == pytest.approx(around, abs=MOST_SLIP)
    assert flags["--keep 1:"] == pytest.approx([*second.min(axis=0), *second.max(axis=0)], abs=MOST_SLIP)
    assert "--keep 2:" not in flags
    screen, shares = browser.screenshot(), {}
    for place, name in enumerate(browser.texts("article:has(canvas) h3"), 2):
        left, top, width, height = browser.rectangle(f"article:nth-of-type({place}) canvas").astype(int)
        shares[name] = magenta_area(screen[top : top + height, left : left + width]) / (width * height)
    assert shares == pytest.approx({"1.png (frame 0)": 0.25, "2.png (frame 1)": 0}, abs=0.04)


@devices
def test_a_pasted_crop_gives_the_box_that_was_drawn(run, browser, ball, device):
    browser.open(ball.page, device)
    ball.draw_box(browser, device, [120, 60, 520, 200])
    assert run(ball.source, "-o", "cropped.png", *pasted(browser, "--crop")).status == 0
    cropped = read("cropped.png")
    assert cropped.shape == (140, 400, 3)
    _, _, place, _ = cv2.minMaxLoc(cv2.matchTemplate(ball.image, cropped, cv2.TM_SQDIFF))
    assert place == (120, 60)


def test_a_click_copies_the_flag(browser, ball):
    browser.open(ball.page, DESKTOP)
    ball.draw_box(browser, DESKTOP, [120, 60, 520, 200])
    browser.evaluate("navigator.clipboard.writeText = async (text) => (window.copied = text)")
    browser.click(".flag")
    assert browser.evaluate("copied").split() == pasted(browser, "--crop")


@devices
def test_a_flaw_is_ringed_and_its_button_zooms_to_it(browser, ball, device):
    def ring():
        left, top, width, height = browser.rectangle("ellipse")
        return np.array([left + width / 2, top + height / 2, width])

    browser.open(ball.page, device)
    low, high = ball.on_screen(browser, FLAW.box)
    assert ring() == pytest.approx([*(low + high) / 2, np.sqrt(2) * (high - low)[0]], abs=3)
    assert browser.texts("#flaw-list button") == ["1 Something that moved is cut or doubled2.png and 3.png"]
    browser.click("#flaw-list button")
    assert browser.texts("#zoom") == [f"{3 * device['deviceScaleFactor']:.0%}"]
    assert ring()[::2] == pytest.approx([browser.rectangle("main")[2] / 2, 3 * 60 * np.sqrt(2)], abs=3)
    assert {"--keep 1:", "--keep 2:"} <= flags_of(browser).keys()


@pytest.mark.parametrize("scripts", [True, False])
def test_marks_lie_on_the_picture_and_are_switched(browser, ball, scripts):
    def middle_row():
        return browser.screenshot()[360, : int(browser.rectangle("main")[2])].astype(int)

    browser.open(ball.page, DESKTOP, scripts)
    before = middle_row()
    browser.click("#outlines")
    changed = np.flatnonzero(np.abs(middle_row() - before).max(axis=1) > 10)
    borders = [ball.layout.to_panorama(index, [[x, 150]]) + 0.5 for index, x in enumerate((399.5, -0.5, -0.5))]
    borders.append(ball.layout.to_panorama(1, [[399.5, 150]]) + 0.5)
    gaps = np.abs(changed[:, None] - ball.on_screen(browser, borders)[:, 0])
    assert gaps.min(axis=0).max() < MOST_SLIP  # every border is drawn


def test_a_phone_reads_it_without_zooming_or_scrolling_sideways(browser, ball):
    browser.open(ball.page, PHONE)
    browser.click("#flaw-list button")
    browser.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = true))")
    assert browser.rectangle("main")[2] == browser.rectangle("aside")[2] == PHONE["width"]
    parts = "[...document.querySelectorAll('aside, aside *')]"
    assert browser.evaluate(f"Math.max(...{parts}.map((each) => each.getBoundingClientRect().right))") == PHONE["width"]
    assert browser.evaluate(f"Math.min(...{parts}.map((each) => parseFloat(getComputedStyle(each).fontSize)))") >= 12


@pytest.mark.parametrize(("miss", "grade"), [(0, "good"), (2, "fair"), (5, "poor")])
def test_the_figures_say_what_is_good(browser, folder, monkeypatch, miss, grade):
    def write_with_matches_off(path, result, *rest):
        """Each match is moved to miss by exactly that much."""
        grids, links = result.layout.trajectory.grids, []
        for link in result.links:
            target = grids[link.target].inverse(grids[link.source](link.matches.source) + (miss, 0))
            matches = replace(link.matches, target=target)
            links.append(SimpleNamespace(source=link.source, target=link.target, matches=matches))
        write_report(path, replace(result, links=links), *rest)

    monkeypatch.setattr("spwarp_stream.cli.report.write_report", write_with_matches_off)
    browser.open(Report(folder).page, DESKTOP)
    assert browser.texts("#verdicts li") == [
        "good Flaws: none found.",
        f"{grade} Alignment: matched points lie {miss}.00 pixels apart, at the median. Under 1 is good.",
        "good Frames: 3 of 3 have a place. ",
    ]
    browser.click("details:nth-of-type(2) summary")
    assert browser.texts("details[open] td:last-child")[:2] == [grade, grade]


def test_a_clip_names_frame_and_time_and_its_flags_count_the_bars(tmp_path, browser, clip_frames):
    barred = [np.pad(frame, ((40, 40), (0, 0), (0, 0))) for frame in clip_frames]
    report = Report(write_clip(tmp_path / "pan.mp4", barred))
    browser.open(report.page, DESKTOP)
    browser.point(*report.on_screen(browser, [report.image.shape[1] - 3, 150])[0])
    assert browser.texts("#tip") == ["frame 29, at 1.0 s of the clip"]
    report.draw_box(browser, DESKTOP, report.around(29, box := [300, 160, 350, 220]))
    assert flags_of(browser)["--keep 29:"] == pytest.approx(box, abs=MOST_SLIP)


def test_a_box_across_the_ends_of_a_ring(tmp_path, browser):
    views = [scenes.view(yaw, 3, field=80) for yaw in range(0, 360, 45)]
    report = Report(save_photos(tmp_path / "photos", scenes.frames(views)))
    height, width = report.image.shape[:2]
    browser.open(report.page, DESKTOP)
    start, end = report.on_screen(browser, [[width / 4, 0], [3 * width / 4, 0]]).tolist()
    browser.drag(start, end)  # the ends are now in the middle
    box = np.array([-30, height // 2 - 30, 30, height // 2 + 30])
    report.draw_box(browser, DESKTOP, box + (width / 2, 0) * 2)
    flags, expected = flags_of(browser), {}
    for index in range(len(views)):
        points = report.layout.to_frame(index, corners(box) % (width, np.inf)) + 0.5
        if ((points > 0) & (points < scenes.SIZE)).all():
            expected[f"--keep {index}:"] = [*points.min(axis=0), *points.max(axis=0)]
    assert expected
    for flag, place in expected.items():
        assert flags[flag] == pytest.approx(place, abs=MOST_SLIP)
    assert "--crop " not in flags


def test_a_scroll_names_its_screenshots_and_takes_only_a_crop(tmp_path, run, browser):
    shots = [scenes.window(x) for x in range(0, 900, 150)]
    report = Report(save_photos(tmp_path / "shots", shots), "--motion", "scroll")
    browser.open(report.page, DESKTOP)
    browser.point(*report.on_screen(browser, [1100, 150])[0])
    assert browser.texts("#tip") == ["6.png (frame 5)"]
    report.draw_box(browser, DESKTOP, [200, 50, 700, 250])
    assert list(flags_of(browser)) == ["--crop "]
    assert run(report.source, "--motion", "scroll", "-o", "b.png", *pasted(browser, "--crop")).status == 0
    assert np.array_equal(read("b.png"), report.image[50:250, 200:700])


def test_a_bent_picture_offers_no_crop(browser, folder):
    report = Report(folder, "--crop=warp")
    browser.open(report.page, DESKTOP)
    report.draw_box(browser, DESKTOP, [20, 60, 80, 120])
    assert list(flags_of(browser)) == ["--keep 0:"]


def test_it_holds_every_mark_and_names_what_was_dropped(run, folder):
    name = "4 <img src=x onerror=alert(1)> & co.png"
    Image.fromarray(scenes.look(scenes.view(150))).save(folder / name)
    assert list(json.loads(run(folder, "-o", "a.png", "--json", "--report", "r.html").out)["dropped"]) == ["3"]
    parser, tags, text = HTMLParser(), [], []
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed(Path("r.html").read_text("utf-8"))
    assert all(word in "".join(text) for word in (name, "Residuals", "seams", "exposure", "3 of 4 have a place"))
    assert [each[key][:5] for _, each in tags for key in ("href", "src") if key in each] == ["data:"]
    assert [len(each["d"]) > 500 for tag, each in tags if tag == "path" and "class" in each] == [True] * 5


def test_names_stay_text_and_nothing_is_fetched(browser, folder):
    name = "1 <!--<script> <img src=x onerror=alert(1)> $sources 'é\".png"
    (folder / "1.png").rename(folder / name)
    report = Report(folder)
    browser.open(report.page, DESKTOP)
    report.draw_box(browser, DESKTOP, [20, 60, 80, 120])
    assert browser.texts("article:has(canvas) h3") == [f"{name} (frame 0)"]
    requests = [each["request"]["url"] for each in browser.of_kind("Network.requestWillBeSent")]
    assert [url[:5] for url in requests if not url.startswith("data:")] == ["file:"]
