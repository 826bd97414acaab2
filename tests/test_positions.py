"""Tiles with stage positions, and surveys with GPS tags."""

import json
import re
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import utm
from PIL import ExifTags, Image

import spwarp_stream as sp
from spwarp_stream.io.position_tables import read_table
from tools.tiles import stage, tile, tiles

SIDE = 320


@cache
def scan(share=0.08):
    stated, true = stage(4, 3, SIDE, share, 4)
    return stated, true, list(tiles(true, SIDE))


def errors(panorama, true):
    """Of each tile's corners, in pixels."""
    corners = np.array([[0, 0], [SIDE - 1, 0], [SIDE - 1, SIDE - 1]])
    misses = np.array([panorama.to_panorama(index, corners) - corners - place for index, place in enumerate(true)])
    return np.abs(misses - np.median(misses, axis=(0, 1))).max(axis=(1, 2))


AXES = {"pixels": np.eye(2), "millimetres, y up": np.diag([6.5e-4, -6.5e-4]), "swapped": np.array([[0, -3], [3.1, 0]])}


@pytest.mark.parametrize("axes", AXES)
def test_thin_overlaps_are_placed_within_half_a_pixel(axes):
    stated, true, frames = scan()
    assert errors(sp.stitch(frames, positions=stated @ AXES[axes] + 1000), true).max() < 0.2


@pytest.mark.filterwarnings("ignore:the picture has")  # its neighbours show what the blank tile lacks
@pytest.mark.parametrize("blank", [0, 5])
def test_a_blank_tile_is_placed_by_its_position(blank):
    stated, true, frames = scan()
    frames = [np.full_like(frame, 120) if index == blank else frame for index, frame in enumerate(frames)]
    missed = errors(sp.stitch(frames, positions=stated), true)
    assert np.delete(missed, blank).max() < 0.5
    assert missed[blank] < 9


def test_thin_overlaps_with_few_corners_are_placed_and_draw_no_warning():
    houses, side = np.asarray(Image.open(Path(__file__).parents[1] / "sample_data/photos/2.jpg")), 200
    stated, true = stage(4, 3, side, 0.08, 4)
    corners = (true + (100, 140)).round().astype(int)
    panorama = sp.stitch([houses[y : y + side, x : x + side] for x, y in corners], positions=stated)
    assert errors(panorama, corners).max() < 0.3
    assert panorama.flaws == []


def test_tiles_may_come_in_any_order():
    stated, true, frames = scan()
    order = np.random.default_rng(0).permutation(len(frames))
    assert errors(sp.stitch([frames[k] for k in order], positions=stated[order]), true[order]).max() < 0.5


def test_positions_that_the_pictures_contradict_draw_a_warning():
    stated, true, frames = scan(0.3)
    swapped = stated[[0, 1, 2, 3, 4, 5, 11, 7, 8, 9, 10, 6]]
    with pytest.warns(sp.StitchWarning, match="contradict the positions of frames 6, 11"):
        assert errors(sp.stitch(frames, positions=swapped), true).max() < 0.5


@pytest.mark.filterwarnings("ignore:the picture has")
def test_a_tile_from_elsewhere_draws_a_warning():
    stated, _, frames = scan(0.3)
    with pytest.warns(sp.StitchWarning, match="nothing matches at the positions of frame 6"):
        sp.stitch([*frames[:6], tile(np.array([9000, 9000]), SIDE), *frames[7:]], positions=stated)


def test_translation_keeps_lengths_with_no_positions():
    _, true, frames = scan(0.3)
    panorama = sp.stitch(frames, warp="translation")
    assert errors(panorama, true).max() < 0.2
    assert panorama.camera(7).homography[:2, :2] == pytest.approx(np.eye(2), abs=1e-6)
    shifted = sp.fit_warp([[0, 0], [9, 9]], [[5, 1], [16, 10]], (20, 20), warp="translation")
    assert shifted([3, 3]) == pytest.approx([9, 4])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"positions": np.zeros((12, 3))}, r"an \(N, 2\) array"),
        ({"positions": np.ones((5, 2)).cumsum(axis=0)}, "5 rows, but there are more frames"),
        ({"positions": np.ones((20, 2)).cumsum(axis=0)}, "20 rows, but there are only 12"),
        ({"positions": np.zeros((12, 2))}, "unit cannot be found"),
        ({"positions": "gps"}, "frame 0: has no GPS position"),
        ({"positions": "missing.csv"}, "missing.csv: cannot be read"),
        ({"positions": "gps", "rotate": (0, 0, 5)}, 'None with positions="gps"'),
        ({"warp": "translation", "projection": "sphere"}, '"plane" with warp="translation"'),
    ],
)
def test_bad_positions_are_named(options, cause):
    with pytest.raises(sp.StitchError, match=cause):
        sp.stitch(scan()[2], **options)


TABLES = {
    "plain": "a.tif,0,0.5\nb b.tif,1250.25,-3\n",
    "heading in another order": "Y (µm),Z,File name,X (µm)\n0.5,7,a.tif,0\n-3,7,b b.tif,1250.25\n",
    "German": 'sep=;\r\nScan 4;;\r\nname;x;y\r\n;;\r\na.tif;0;0,5\r\n"b b.tif";1.250,25;-3\r\n',
    "tabs": "file\tposX\tposY\na.tif\t0\t5e-1\nb b.tif\t1,250.25\t−3\n",
    "Fiji": "# Define the dimensions\ndim = 2\n\na.tif; ; (0.0, 0.5)\nb b.tif; ; (1250.25, -3.0)\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", TABLES)
def test_tables_as_they_are_saved(tmp_path, form, encoding):
    (tmp_path / "a.csv").write_bytes(TABLES[form].encode(encoding))
    found = {row.name: position for row, position in read_table(tmp_path / "a.csv")}
    assert found == {"a.tif": (0, 0.5), "b b.tif": (1250.25, -3)}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no positions"),
        ("file;x;y\na.tif;950;0\nb.tif;1.900;0\n", "line 3: 1.900 could be read in two ways"),
        ("file,x,y\na.tif,0,0\nb.tif,n/a,0\n", "line 3: 'n/a' is not a number"),
        ("file,x,y\na.tif,n/a,0\nb.tif,9,0\n", "line 2: 'n/a' is not a number"),
        ("file,x,y\na.tif,0,5,0,5\n", "line 2 has more cells"),
        ("a.tif,0,5,0,5\n", "add a heading"),
    ],
)
def test_a_table_that_cannot_be_read_names_its_line(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(sp.InputError, match=cause):
        read_table(tmp_path / "a.csv")


def specimen(corner, side=SIDE):
    """Five channels of very different ranges, of which the last shows something else."""
    grey, other = (tile(np.add(corner, offset), side).astype(np.uint16) for offset in (0, 5000))
    return np.dstack([grey * 200, grey * 3 + 1000, 255 - grey, grey * 0 + 7, other * 20])


CORNERS = [(x, y) for y in (0, 270) for x in (0, 270, 540)]
WRITERS = {
    "bands": {"photometric": "minisblack", "planarconfig": "contig"},
    "pages": {"photometric": "minisblack", "metadata": None},
    "ImageJ": {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "CYX", "unit": "um"}},
    "OME": {
        "ome": True,
        "metadata": {"axes": "CYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25, "Channel": {"Name": list("abcde")}},
    },
}


def write_tiles(folder, form):
    for number, corner in enumerate(CORNERS):
        pixels = specimen(corner)
        tifffile.imwrite(
            folder / f"{number}.tif", pixels if form == "bands" else np.moveaxis(pixels, 2, 0), **WRITERS[form]
        )
    (folder / "stage.csv").write_text(
        "".join(f"{n}.tif,{x + n % 3},{y - n}\n" for n, (x, y) in reversed(list(enumerate(CORNERS))))
    )


@pytest.mark.parametrize("form", WRITERS)
def test_every_channel_keeps_its_values(tmp_path, form):
    write_tiles(tmp_path, form)
    panorama = sp.stitch(tmp_path, positions=tmp_path / "stage.csv")
    truth = specimen((0, 0), 860)[:590]
    assert panorama.image.dtype == np.uint16
    assert np.array_equal(panorama.image, truth)
    assert np.array_equal(panorama.layout.render(tmp_path, labels=True).image, truth)
    assert np.array_equal(panorama.warped(0)[0][:SIDE, :SIDE], truth[:SIDE, :SIDE])
    panorama.save(tmp_path / "out.tif")
    assert np.array_equal(tifffile.imread(tmp_path / "out.tif"), np.moveaxis(truth, 2, 0))
    with pytest.warns(sp.StitchWarning, match="cannot keep the channels"):
        panorama.save(tmp_path / "out.jpg")


@pytest.mark.parametrize("form", ["ImageJ", "OME"])
def test_ome_tiff_is_a_tiled_pyramid_with_the_pixel_size(tmp_path, run, form):
    write_tiles(tmp_path, form)
    assert run(tmp_path, "--positions", "stage.csv", "-o", "out.ome.tif", "--report", "a.html").status == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        full, half = file.series[0].levels
        assert (full.axes, half.shape, file.pages[0].is_tiled) == ("CYX", (5, 295, 430), True)
        truth = np.moveaxis(specimen((0, 0), 860)[:590], 2, 0)
        assert np.array_equal(full.asarray(), truth)
        assert np.abs(half.asarray() - truth.reshape(5, 295, 2, 430, 2).mean(axis=(2, 4))).max() <= 0.5
        assert float(re.search(r'PhysicalSizeX="([^"]+)"', file.ome_metadata)[1]) == pytest.approx(0.25)
        assert ('Name="e"' in file.ome_metadata) == (form == "OME")


def test_arrays_may_have_more_than_four_channels():
    assert np.array_equal(sp.stitch(map(specimen, CORNERS), warp="translation").image, specimen((0, 0), 860)[:590])
    with pytest.raises(sp.InputError, match="give all frames the same channels"):
        sp.stitch([specimen((0, 0)), specimen((200, 0))[..., 0]], positions=[(0, 0), (1, 0)])


METRES, ORIGIN = 0.25, np.array([330_000.0, 6_250_000.0])  # a pixel of the ground, and its corner in zone 56 south


def survey(folder, spread=1.0):
    """Two rows, flown there and back with some tilt. Returns the homographies from photos to the ground."""
    random, ground, homographies = np.random.default_rng(3), tile(np.zeros(2), 1500), []
    for number, (along, row) in enumerate([*((a, 0) for a in range(5)), *((a, 1) for a in range(4, -1, -1))]):
        place = np.array([350 + 200 * along, 520 + 190 * row + 45 * along])
        rotation = cv2.Rodrigues(np.array([0, 0, 0.3 + np.pi * row]))[0] @ cv2.Rodrigues(random.normal(0, 0.03, 3))[0]
        rays = rotation @ [[1, 0, -239.5], [0, 1, -179.5], [0, 0, 450]]
        homographies.append(np.array([[450, 0, place[0]], [0, 450, place[1]], [0, 0, 1]]) @ rays)
        photo = cv2.warpPerspective(ground, homographies[-1], (480, 360), flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
        tagged = ORIGIN + spread * place * (METRES, -METRES) + random.normal(0, 0.5, 2)
        latitude, longitude = utm.to_latlon(*tagged, 56, northern=False)
        exif = Image.Exif()
        degrees = [(int(abs(each)), int(abs(each) * 60) % 60, abs(each) * 3600 % 60) for each in (latitude, longitude)]
        exif.get_ifd(ExifTags.IFD.GPSInfo).update({1: "S", 2: degrees[0], 3: "E", 4: degrees[1]})
        Image.fromarray(photo).save(folder / f"{number}.jpg", quality=95, exif=exif)
    return homographies


def test_a_survey_is_a_map_true_to_one_percent(tmp_path, run):
    homographies = survey(tmp_path)
    done = run(tmp_path, "--positions", "gps", "-o", "map.tif", "--save-layout", "a.layout")
    assert re.search(r"north is up, at 0\.2[45]\d* m a pixel.*agree with the pictures to [01]\.\d m", done.out), done
    with tifffile.TiffFile("map.tif") as file:
        tags = file.geotiff_metadata
    assert int(tags["ProjectedCSTypeGeoKey"]) == 32756
    layout, points = sp.Layout.load("a.layout"), np.array([[100.0, 100], [380, 260]])
    true = np.vstack([cv2.perspectiveTransform(points[None], each)[0] for each in homographies]) * (METRES, -METRES)
    found = np.vstack([layout.to_panorama(index, points) + 0.5 for index in range(10)])
    found = found * tags["ModelPixelScale"][:2] * (1, -1) + tags["ModelTiepoint"][3:5] - ORIGIN
    assert found.std(axis=0) == pytest.approx(true.std(axis=0), rel=0.01)
    assert np.abs(found - true).max() < 3
    again = json.loads(run(tmp_path, "--layout", "a.layout", "-o", "again.tif", "--json").out)
    assert again["ground"]["east"] == tags["ModelTiepoint"][3]
    assert run(tmp_path, "-o", "plain.tif").status == 0
    with tifffile.TiffFile("plain.tif") as file:
        assert not file.is_geotiff


@pytest.mark.filterwarnings("ignore:the pictures contradict")
def test_tags_that_lie_too_close_fix_no_scale(tmp_path):
    survey(tmp_path, spread=0)
    with pytest.raises(sp.AlignmentError, match="too close together"):
        sp.stitch(tmp_path, positions="gps")
