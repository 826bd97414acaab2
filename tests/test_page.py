"""Panoramas in viewers: the GPano tags that others read, and the page that is written for a browser."""

import json
import re
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.io.gpano import Surround, gpano_xmp
from spwarp_stream.io.output import write_picture
from spwarp_stream.options import Saving

from . import scenes
from .browser import CTRL, DESKTOP, PHONE, devices, started

TURN = 360 * scenes.PER_DEGREE
HORIZON = TURN / 4 - 0.5
# Mean grey levels between the screen and what it should show. JPEG and resampling stay under it; a slip of a few
# pixels does not.
MOST_DIFFERENCE = 3.5


@pytest.fixture(scope="module")
def ring_views():
    return [scenes.view(yaw, 12, field=80) for yaw in range(0, 360, 45)]


@pytest.fixture(scope="module")
def ring(ring_views):
    return sp.stitch(scenes.frames(ring_views))


def xmp_of(panorama, path):
    panorama.save(path)
    with Image.open(path) as picture:
        return picture.info.get("xmp", b"").decode()


def test_the_tags_of_a_default_full_turn_say_where_each_pixel_looks(tmp_path, ring, ring_views):
    xmp = xmp_of(ring, tmp_path / "a.jpg")
    tags = {name: int(value) for name, value in re.findall(r"<GPano:(\w+)Pixels>(\d+)", xmp)}
    assert "equirectangular" in xmp
    assert (tags["CroppedAreaImageHeight"], tags["FullPanoWidth"]) == ring.mask.shape
    points = np.array([[200, 15], [30, 150], [200, 280]], float)
    headings = []
    for index, view in enumerate(ring_views):
        x, y = (ring.to_panorama(index, points) + 0.5 + (tags["CroppedAreaLeft"], tags["CroppedAreaTop"])).T
        east, down, north = view.rays(points).T
        latitudes = np.degrees(np.arctan2(down, np.hypot(east, north)))
        assert y / tags["FullPanoHeight"] * 180 - 90 == pytest.approx(latitudes, abs=0.5)
        headings.append(x / tags["FullPanoWidth"] * 360 - np.degrees(np.arctan2(east, north)))
    assert np.abs((np.array(headings) - headings[0][0] + 180) % 360 - 180).max() < 0.5


def test_no_tags_where_they_would_be_false(tmp_path, photos, ring, ring_views):
    assert xmp_of(sp.stitch(photos, projection="cylinder"), tmp_path / "a.jpg") == ""
    halved = ring.layout.render(scenes.frames(ring_views))
    halved.image, halved.mask = halved.image[::2, ::2], halved.mask[::2, ::2]
    assert xmp_of(halved, tmp_path / "a.jpg") == ""
    assert gpano_xmp((1100, 200), Surround(1000, 100, spherical=True, ring=False)) is None


def described(path):
    return json.loads(re.search(r'id="picture">(.*?)</script>', Path(path).read_text("utf-8"))[1])


def test_the_page_knows_the_surface(run, folder, ring):
    ring.save("ring.html")
    assert (described("ring.html")["ring"], described("ring.html")["surface"]["spherical"]) == (True, True)
    assert (
        run(folder, "-o", "plane.html").status == run(folder, "-o", "bent.html", "--projection", "cylinder").status == 0
    )
    assert (described("plane.html")["ring"], described("plane.html")["surface"]) == (False, None)
    surface = described("bent.html")["surface"]
    assert (surface["spherical"], surface["radius"]) == (False, pytest.approx(scenes.view().focal, rel=0.03))


def test_a_batch_tells_whose_page_it_finds(tmp_path, folder, ring):
    ring._save(tmp_path / "photos.html", "0123", Saving())
    (tmp_path / "photos_2.html").touch()
    assert sp.stitch_many([folder], tmp_path, suffix=".html")[0].output.name == "photos_2.html"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with started(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


def assert_shows(browser, device, expected):
    """``expected`` has the screen's size in CSS pixels. The title and the buttons are left out."""
    screen = cv2.resize(browser.screenshot(), (device["width"], device["height"]), interpolation=cv2.INTER_AREA)
    gaps = cv2.blur(screen.astype(np.float32) - expected, (3, 3))[80:-160]
    assert np.abs(gaps).mean() < MOST_DIFFERENCE
    assert (
        np.abs(gaps).mean(axis=(0, 2)).max() < 5 * MOST_DIFFERENCE
    )  # no hairline between tiles, or where a ring meets


def flat_view(picture, device, x, zoom, y=None):
    """With column ``x`` and row ``y``, or the middle row, in the middle of the screen."""
    size = np.array([device["width"], device["height"]])
    shift = (size - 1) / 2 - zoom * (np.array([x, len(picture) / 2 if y is None else y]) - 0.5)
    return cv2.warpAffine(picture, np.column_stack([zoom * np.eye(2), shift]), size.tolist())


def camera_view(device, yaw, pitch, focal):
    size = device["width"], device["height"]
    return scenes.look(scenes.view(yaw, pitch, size=size, field=2 * np.degrees(np.arctan(size[0] / 2 / focal))))


def drag(browser, device, x, y):
    start, end = (200, 300), (200 + x, 300 + y)
    browser.touch([start], [end]) if device["mobile"] else browser.drag(start, end)


def zoom_twofold(browser, device):
    x, y = device["width"] / 2, device["height"] / 2
    if device["mobile"]:
        browser.touch([(x - 40, y), (x + 40, y)], [(x - 80, y), (x + 80, y)])
    else:
        browser.wheel(x, y, -400)


@devices
def test_a_strip_is_dragged_and_zoomed(tmp_path, browser, device):
    strip = np.hstack([scenes.wall(), scenes.wall()[::-1], scenes.wall()])[:, :-2]
    write_picture(tmp_path / "a.html", strip)
    browser.open(tmp_path / "a.html", device)
    assert_shows(browser, device, flat_view(strip, device, strip.shape[1] / 2, 1))
    browser.press(*["PageUp"] * 13)
    drag(browser, device, 150, 0)  # it stops at its start
    assert_shows(browser, device, flat_view(strip, device, start := device["width"] / 2, 1))
    drag(browser, device, -180, 0)
    browser.press(*["ArrowRight"] * 10)
    zoom_twofold(browser, device)
    along = 180 + 10 * 0.15 * min(device["width"], device["height"])
    assert_shows(browser, device, flat_view(strip, device, start + along, 2))


@pytest.mark.parametrize(("device", "spherical"), [(DESKTOP, False), (PHONE, True)], ids=["cylinder", "sphere"])
def test_a_ring_is_looked_around_and_wraps(tmp_path, browser, device, spherical):
    radius, rows = TURN / (2 * np.pi), np.arange(-480, 500) + 0.5
    source = HORIZON + (rows if spherical else radius * np.arctan(rows / radius))
    band = cv2.remap(scenes.sphere(), *np.float32(np.meshgrid(np.arange(TURN), source)), cv2.INTER_CUBIC)
    write_picture(tmp_path / "a.html", band, surround=Surround(TURN, 479.5, spherical, ring=True))
    browser.open(tmp_path / "a.html", device)
    focal = max(device["width"], device["height"]) / 2 / np.tan(np.radians(40))
    step = np.degrees(0.15 * min(device["width"], device["height"]) / focal)
    presses = round(190 / step)  # past the picture's end
    browser.press(*["ArrowRight"] * presses)
    assert_shows(browser, device, camera_view(device, presses * step, 0, focal))


@devices
def test_a_sphere_is_seen_up_to_its_pole(tmp_path, browser, device):
    write_picture(tmp_path / "a.html", scenes.sphere(), surround=Surround(TURN, HORIZON, spherical=True, ring=True))
    browser.open(tmp_path / "a.html", device)
    focal = max(device["width"], device["height"]) / 2 / np.tan(np.radians(40))
    drag(browser, device, -150, 100)
    browser.press("+")
    yaw, pitch = np.degrees([150 / focal, 100 / focal])
    assert_shows(browser, device, camera_view(device, yaw, pitch, 1.4 * focal))
    browser.press("0", *["ArrowDown"] * 20)
    assert_shows(browser, device, camera_view(device, 0, -90, focal))


@devices
def test_the_zoom_is_shown_and_actual_size_is_pixel_for_pixel(tmp_path, browser, device):
    picture, density = scenes.sphere()[:, :2000], device["deviceScaleFactor"]
    write_picture(tmp_path / "a.html", picture)
    browser.open(tmp_path / "a.html", device)
    opening = min(device["width"] / 2000, device["height"] / len(picture))
    assert browser.texts("#zoom") == [f"{opening * density:.0%}"]
    browser.click("#actual")
    assert browser.texts("#zoom") == ["100%"]
    assert_shows(browser, device, flat_view(picture, device, 1000, 1 / density))
    browser.click("#in")
    assert browser.texts("#zoom") == ["140%"]


@devices
def test_full_screen_is_entered_and_left(tmp_path, browser, photos, device):
    write_picture(tmp_path / "a.html", photos[0])
    browser.open(tmp_path / "a.html", device)
    for is_full in (True, False):
        browser.evaluate(
            "void (changed = new Promise((done) => setTimeout((document.onfullscreenchange = done), 9000)))"
        )
        browser.click("#full")
        assert browser.evaluate("changed.then(() => document.fullscreenElement !== null)") is is_full


@devices
def test_flat_and_perspective_keep_the_zoom_and_every_button_fits(tmp_path, browser, device):
    write_picture(tmp_path / "a.html", scenes.sphere(), surround=Surround(TURN, HORIZON, spherical=True, ring=True))
    browser.open(tmp_path / "a.html", device)
    focal = 1.4 * max(device["width"], device["height"]) / 2 / np.tan(np.radians(40))
    browser.press("+", "f")
    assert_shows(browser, device, flat_view(scenes.sphere(), device, TURN / 2, focal * 2 * np.pi / TURN))
    left, _, _, height = browser.rectangle("nav")
    assert (left >= 0, height) == (True, 44)
    browser.press("+", "f")
    assert_shows(browser, device, camera_view(device, 0, 0, 1.4 * focal))


def tall_page(width):
    return np.ascontiguousarray(scenes.wall()[:width].swapaxes(0, 1))


def test_a_tall_page_scrolls_with_the_wheel_and_the_page_keys(tmp_path, browser):
    write_picture(tmp_path / "a.html", page := tall_page(640))
    browser.open(tmp_path / "a.html", DESKTOP)

    def assert_at(top, zoom=1):
        assert_shows(browser, DESKTOP, flat_view(page, DESKTOP, 320, zoom, top + 360))

    assert_at(0)
    browser.wheel(640, 360, 300)
    assert_at(300)
    browser.press("PageDown", " ")
    assert_at(300 + 2 * 648)
    browser.press("End", "PageUp")
    assert_at(len(page) - 720 - 648)
    browser.press("Home")
    browser.wheel(640, 360, -80, CTRL)
    assert_at(0, zoom=2)


@pytest.mark.parametrize(("width", "height"), [(300, 2880), (300, 720)])
def test_a_tall_picture_fills_a_phones_width(tmp_path, browser, width, height):
    write_picture(tmp_path / "a.html", page := tall_page(width)[:height])
    browser.open(tmp_path / "a.html", PHONE)
    zoom = PHONE["width"] / width
    assert_shows(browser, PHONE, flat_view(page, PHONE, width / 2, zoom, PHONE["height"] / 2 / zoom))


@devices
def test_without_scripts_there_is_a_still_picture(tmp_path, browser, device):
    write_picture(tmp_path / "a.html", scenes.sphere())
    browser.open(tmp_path / "a.html", device, scripts=False)
    smooth = cv2.GaussianBlur(scenes.sphere(), (0, 0), 0.3 * TURN / device["width"])  # as a browser shrinks it
    assert_shows(browser, device, flat_view(smooth, device, TURN / 2, device["width"] / TURN))
    assert browser.texts("button") == []


def test_without_scripts_a_tall_page_still_fills_the_width_and_scrolls(tmp_path, browser):
    write_picture(tmp_path / "a.html", page := tall_page(PHONE["width"]))
    browser.open(tmp_path / "a.html", PHONE, scripts=False)
    browser.evaluate("document.getElementById('viewer').scrollTop = 1000")
    assert_shows(browser, PHONE, page[1000 : 1000 + PHONE["height"]])


def test_without_webgl_a_ring_is_flat_and_still_wraps(tmp_path, browser):
    write_picture(tmp_path / "a.html", scenes.wall(), surround=Surround(TURN, 239.5, spherical=True, ring=True))
    source = """const real = HTMLCanvasElement.prototype.getContext;
    HTMLCanvasElement.prototype.getContext = function (kind) { return kind === "2d" && real.call(this, kind); };"""
    script = browser.call("Page.addScriptToEvaluateOnNewDocument", source=source)
    browser.open(tmp_path / "a.html", DESKTOP)
    browser.call("Page.removeScriptToEvaluateOnNewDocument", **script)
    browser.press(*["ArrowRight"] * 15)
    assert_shows(browser, DESKTOP, flat_view(np.tile(scenes.wall(), (1, 2, 1)), DESKTOP, TURN / 2 + 15 * 108, 1))


def test_the_name_stays_text_and_nothing_is_fetched(tmp_path, browser, photos):
    name = "<img src=x onerror=alert(1)> & 'é\" $tiles $script <!--"
    write_picture(path := tmp_path / f"{name}.html", photos[0][..., 1].astype(np.uint16) * 257)
    browser.open(path, DESKTOP)
    assert browser.screenshot()[100:600, 200:1080].mean() == pytest.approx(photos[0][42:250, 17:383, 1].mean(), abs=2)
    assert browser.evaluate("[document.title, document.querySelector('h1').textContent]") == [name, name]
    requests = [each["request"]["url"] for each in browser.of_kind("Network.requestWillBeSent")]
    assert [url[:5] for url in requests if not url.startswith("data:")] == ["file:"]
