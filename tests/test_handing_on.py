"""What other programs get: single frames on the canvas, layers, a Hugin project, tags, and a live outline."""

import re
import shutil
import subprocess

import cv2
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, JpegImagePlugin

import spwarp_stream as sp
from tools.clips import write_clip

from . import scenes

BASE, GPS = ExifTags.Base, ExifTags.GPS


def test_a_warped_keyframe_lies_where_its_points_do(photo_panorama, photos):
    image, mask = photo_panorama.warped(0)
    assert (image.shape, mask.shape) == (photo_panorama.image.shape, photo_panorama.mask.shape)
    assert not image[~mask].any()
    pixels = np.stack(np.meshgrid(np.arange(5, 395), np.arange(5, 295)), axis=-1)
    x, y = np.moveaxis(photo_panorama.to_panorama(0, pixels).astype(np.float32), -1, 0)
    assert np.abs(cv2.remap(image, x, y, cv2.INTER_CUBIC) - photos[0][5:295, 5:395].astype(float)).mean() < 3
    assert np.array_equal(np.any([photo_panorama.warped(index)[1] for index in range(3)], axis=0), photo_panorama.mask)


def test_a_loaded_layout_maps_points(photo_panorama, tmp_path):
    photo_panorama.layout.save(tmp_path / "a.layout")
    layout, points = sp.Layout.load(tmp_path / "a.layout"), np.array([[20.0, 30], [350, 200]])
    assert layout.to_panorama(2, points) == pytest.approx(photo_panorama.to_panorama(2, points), abs=0.01)
    assert layout.to_frame(2, layout.to_panorama(2, points)) == pytest.approx(points, abs=0.01)


def test_layers_are_named_pages_with_their_positions(folder, tmp_path):
    panorama = sp.stitch(folder)
    panorama.save(tmp_path / "a.tif", layers=True)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert [page.tags["PageName"].value for page in file.pages] == ["panorama", "1.png", "2.png", "3.png"]
        assert np.array_equal(file.pages[0].asarray(), panorama.image)
        for index, page in enumerate(file.pages[1:]):
            x, y = (round(np.divide(*page.tags[f"{axis}Position"].value) * page.resolution[0]) for axis in "XY")
            placed, layer = np.zeros((*panorama.mask.shape, 4), np.uint8), page.asarray()
            placed[y : y + layer.shape[0], x : x + layer.shape[1]] = layer
            image, mask = panorama.warped(index)
            assert np.array_equal(placed[..., 3] > 0, mask)
            assert np.abs(placed[..., :3] - image.astype(int)).max() <= 1


def turn_of_photos(folder, orientation=1):
    """As a camera stores them, with a tag that says how to turn each."""
    views, exif = scenes.pan(-33, 33, 4, pitch=6), Image.Exif()
    exif[BASE.Orientation] = orientation
    for number, frame in enumerate(scenes.frames(views)):
        Image.fromarray(np.rot90(frame, {1: 0, 6: 1}[orientation])).save(
            folder / f"{number}.jpg", quality=95, exif=exif
        )
    return views


def lines_of(project, kind):
    lines = [line.split()[1:] for line in project.read_text().splitlines() if line.startswith(f"{kind} ")]
    return [dict(re.fullmatch(r"(\w)(.*)", word).groups() for word in words if word[0].isalpha()) for words in lines]


def test_a_hugin_project_has_the_true_cameras_and_control_points(tmp_path):
    views = turn_of_photos(tmp_path)
    sp.stitch(tmp_path, projection="cylinder").save(tmp_path / "a.pto")
    images, points = lines_of(tmp_path / "a.pto", "i"), lines_of(tmp_path / "a.pto", "c")
    assert [image["n"] for image in images] == [f'"{number}.jpg"' for number in range(4)]
    assert (float(images[0]["v"]), images[1]["v"]) == (pytest.approx(scenes.FIELD, abs=1), "=0")
    assert np.diff([float(image["y"]) for image in images]) == pytest.approx([22] * 3, abs=0.5)
    assert [float(image["p"]) for image in images] == pytest.approx([6] * 4, abs=0.7)
    assert len(points) >= 60
    for point in points:
        found = scenes.homography(views[int(point["n"])], views[int(point["N"])]) @ (
            float(point["x"]),
            float(point["y"]),
            1,
        )
        assert found[:2] / found[2] == pytest.approx((float(point["X"]), float(point["Y"])), abs=1)


@pytest.mark.skipif(not shutil.which("nona"), reason="Hugin's tools are not installed")
@pytest.mark.parametrize(("projection", "orientation"), [("plane", 1), ("sphere", 6), ("panini", 1)])
def test_hugin_renders_the_same_picture(tmp_path, projection, orientation):
    turn_of_photos(tmp_path, orientation)
    panorama = sp.stitch(tmp_path, projection=projection, rotate=(3, 2, 4))
    panorama.save(tmp_path / "a.pto")
    subprocess.run(["nona", "-m", "TIFF", "-o", "theirs", "a.pto"], cwd=tmp_path, check=True)
    theirs = np.asarray(Image.open(tmp_path / "theirs.tif").convert("RGB"))
    assert theirs.shape == panorama.image.shape
    # Hugin's origin lies between pixels, and ours may lie on one.
    shift, _ = cv2.phaseCorrelate(*(image[..., 1].astype(np.float32) for image in (theirs, panorama.image)))
    assert np.abs(shift).max() < 0.7
    moved = cv2.warpAffine(theirs, np.c_[np.eye(2), shift], theirs.shape[1::-1], borderMode=cv2.BORDER_REPLICATE)
    assert np.abs(cv2.blur(moved - panorama.image.astype(float), (3, 3))).mean() < 2


def test_other_input_says_why_it_makes_no_project(clip_panorama, tmp_path):
    with pytest.raises(sp.OutputError, match="no files of their own"):
        clip_panorama.save(tmp_path / "a.pto")
    for x in (900, 1100, 1300):
        Image.fromarray(scenes.window(x)).save(tmp_path / f"{x}.png")
    with pytest.raises(sp.OutputError, match="the motion here is 'travel'"):
        sp.stitch(tmp_path).save(tmp_path / "a.pto")
    assert not (tmp_path / "a.pto").exists()


@pytest.mark.parametrize("suffix", [".jpg", ".webp"])
def test_quality_trades_size_for_error(photo_panorama, tmp_path, suffix):
    sizes, errors = [], []
    for quality in (30, 100):
        photo_panorama.save(path := tmp_path / f"{quality}{suffix}", quality=quality)
        sizes.append(path.stat().st_size)
        errors.append(
            np.abs(np.asarray(Image.open(path).convert("RGB")) - photo_panorama.image.astype(int))[
                photo_panorama.mask
            ].mean()
        )
    assert sizes[0] < sizes[1] / 3
    assert errors[1] < 1 < errors[0]


@pytest.fixture(scope="module")
def tagged(tmp_path_factory, photos):
    folder, exif = tmp_path_factory.mktemp("tagged"), Image.Exif()
    exif[BASE.Make], exif.get_ifd(ExifTags.IFD.Exif)[BASE.LensModel] = "Maker", "Lens 35"
    exif.get_ifd(ExifTags.IFD.GPSInfo).update({GPS.GPSLatitudeRef: "S", GPS.GPSLatitude: (12.0, 30.0, 1.5)})
    for number, photo in enumerate(photos):
        Image.fromarray(photo).save(folder / f"{number}.jpg", quality=95, subsampling=0, dpi=(300, 300), exif=exif)
    return sp.stitch(folder)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_camera_tags_are_kept_only_on_request(tagged, tmp_path, suffix):
    def tags(**asked):
        tagged.save(tmp_path / f"a{suffix}", **asked)
        with Image.open(tmp_path / f"a{suffix}") as picture:
            exif = picture.getexif()
            details, place = exif.get_ifd(ExifTags.IFD.Exif), exif.get_ifd(ExifTags.IFD.GPSInfo)
            assert exif[BASE.XResolution] == 300
            return exif.get(BASE.Make), details.get(BASE.LensModel), place.get(GPS.GPSLatitude)

    assert tags() == (None, None, None)
    assert tags(metadata=True) == ("Maker", "Lens 35", (12, 30, 1.5))


def test_a_clips_location_is_kept_on_request(clip_frames, tmp_path, run):
    plain = write_clip(tmp_path / "plain.mp4", clip_frames)
    from imageio_ffmpeg import get_ffmpeg_exe

    copying = ["-v", "error", "-i", plain, "-c", "copy", "-metadata", "location=-33.5000+151.2500/", "tagged.mp4"]
    subprocess.run([get_ffmpeg_exe(), *copying], check=True)
    assert run("tagged.mp4", "-o", "a.jpg", "--metadata").status == 0
    place = Image.open("a.jpg").getexif().get_ifd(ExifTags.IFD.GPSInfo)
    assert [place[tag] for tag in (1, 2, 3, 4)] == ["S", (33, 30, 0), "E", (151, 15, 0)]


def test_chroma_and_print_size_follow_the_sources(tagged, photos, tmp_path):
    tagged.save(tmp_path / "full.jpg")
    assert JpegImagePlugin.get_sampling(Image.open(tmp_path / "full.jpg")) == 0
    for number, photo in enumerate(photos):
        Image.fromarray(photo).save(tmp_path / f"{number}.jpg", subsampling=2, dpi=(600, 600))
    sp.stitch(tmp_path, scale=0.5).save(tmp_path / "half.jpg")
    assert JpegImagePlugin.get_sampling(half := Image.open(tmp_path / "half.jpg")) == 2
    assert half.info["dpi"] == (300, 300)


def test_a_preview_shows_the_latest_frame_sharply_inside_its_outline(clip_frames):
    with sp.Stitcher() as stitcher:
        for number, frame in enumerate(clip_frames[:22]):
            marked = frame.copy()
            marked[140:160, 190:210] = 255, 0, 255
            update = stitcher.add(marked if number == 21 else frame)
        preview, outline = update.preview(), update.outline()
        assert update.status == "tracked"
        mark = np.argwhere(np.abs(preview - np.array([255, 0, 255])).max(axis=2) < 40)[:, ::-1]
        assert len(mark) > 300
        assert mark.mean(axis=0) == pytest.approx(outline.mean(axis=0), abs=15)
        assert (outline > -1.5).all()
        assert (outline < np.array(preview.shape[1::-1]) + 0.5).all()
        # The middle of the latest frame has about its own scale in the preview.
        x, y = mark.mean(axis=0).round().astype(int)
        shown, own = preview[y + 15 : y + 95, x - 60 : x + 60], frame[165:245, 140:260]
        assert (
            np.abs(np.diff(shown.astype(int), axis=0)).mean() > 0.85 * np.abs(np.diff(own.astype(int), axis=0)).mean()
        )
        assert stitcher.add(np.zeros_like(frame)).outline() is None


def test_messages_name_seconds_and_files_once(run, folder, clip_frames, tmp_path):
    write_clip(tmp_path / "cut.mp4", [*clip_frames, *scenes.frames(scenes.pan(170, 176, 9))])
    done = run("cut.mp4", "-o", "a.jpg")
    assert "1.0 to 1.3 s (" in done.err
    assert "from 1.0 s of video" in done.out
    Image.fromarray(scenes.look(scenes.view(180))).save(folder / "stray.png")
    done = run(folder, "-o", "a.jpg")
    assert (done.out + done.err).count("stray.png") == 1
    assert not re.search(r"frame \d|keyframe", done.out + done.err)
