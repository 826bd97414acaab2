"""The kernels against slow, obvious versions, with numba's bounds checking on."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from spwarp_stream.imaging import video_planes
from spwarp_stream.video import painting
from spwarp_stream.video.painting import Layer, Viewport, paint


@pytest.fixture(autouse=True, scope="module")
def bounds_checked():
    with pytest.MonkeyPatch.context() as patch:
        for kernel in (*painting._paint.by_depth.values(), video_planes._convert):
            patch.setitem(kernel._flags, "boundscheck", True)
            patch.setattr(kernel, "_dispatcher", kernel.compile(cache=False))
        yield


def test_bounds_are_really_checked():
    one_row, nodes = np.zeros((1, 5, 3), np.uint8), np.ones((3, 2, 2), np.float32)
    with pytest.raises(IndexError):
        paint(one_row.copy(), [Layer(one_row, nodes[:2], np.ones(3), nodes, nodes[0])], Viewport(0, 0, 1))


@given(
    st.tuples(*[st.integers(2, 12)] * 4, st.integers(1, 40), st.integers(1, 40)),
    st.builds(Viewport, st.floats(-3, 3), st.floats(-3, 3), st.floats(0.05, 2)),
    st.sampled_from([np.uint8, np.uint16]),
    st.sampled_from([0, 0.1, 1]),
)
def test_painting(sides, viewport, dtype, unevenness):
    random, top, nodes = np.random.default_rng(sides), np.iinfo(dtype).max, sides[2:4]
    pixels, picture = (random.integers(0, top, (*shape, 3), dtype) for shape in (sides[:2], sides[4:]))
    uneven = random.random(nodes) < unevenness
    offsets, opacity = 9 + uneven * random.normal(0, 30, (3, *nodes)), np.where(uneven, random.uniform(-2, 2, nodes), 1)
    layer = Layer(pixels, random.uniform(-3, 15, (2, *nodes)), random.uniform(0.5, 1.5, 3), offsets, opacity)

    def at(image, places):
        return map_coordinates(image.astype(float), places, order=1, mode="nearest")

    places = np.indices(sides[4:]) * viewport.step + np.reshape(viewport[1::-1], (2, 1, 1))
    source, share = [at(each, places) for each in layer.source[::-1]], at(opacity, places).clip(0, 1)[..., None]
    colours = [at(pixels[..., c], source) * layer.gains[c] + at(offsets[c], places) * top / 255 for c in range(3)]
    wanted = picture + share * (np.dstack(colours).clip(0, top) - picture)
    paint(picture, [layer], viewport)
    assert np.abs(picture - wanted).max() < 0.5 + top / 2000


@given(st.integers(2, 9), st.integers(2, 40))
def test_conversion_to_yuv(height, width):
    rgb = np.random.default_rng(width).integers(0, 256, (height, width, 3), np.uint8)
    even = rgb[: height // 2 * 2, : width // 2 * 2]
    luma = even @ [0.2126, 0.7152, 0.0722]
    planes = [16 + luma * 219 / 255]
    for colour, span in ((2, 1.8556), (0, 1.5748)):
        chroma = np.pad((even[..., colour] - luma) / span, ((0, 0), (1, 0)), "edge")
        rows = (chroma[::2] + chroma[1::2]) / 2
        planes.append(128 + (rows[:, :-2:2] + 2 * rows[:, 1::2] + rows[:, 2::2]) / 4 * 224 / 255)
    assert np.abs(video_planes.to_yuv420(rgb) - np.concatenate(planes, axis=None)).max() < 0.51


def test_a_still_loads_nothing_of_video(folder, tmp_path):
    code = "import sys; from spwarp_stream.cli import main; main(sys.argv[1:]); print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, folder, "-o", tmp_path / "a.jpg"], capture_output=True, text=True
    )
    modules = set(done.stdout.split())
    assert "spwarp_stream.render.blend.weights" in modules
    assert not modules & {"spwarp_stream.video", "spwarp_stream.imaging.video_planes"}
