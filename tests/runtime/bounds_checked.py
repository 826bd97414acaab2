"""Run by test_start_up.py with numba's bounds checking on: every kernel on tiny and odd sizes."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage

import spwarp_stream as sp
import spwarp_stream.stitcher
from spwarp_stream.features.flow import track_points
from spwarp_stream.imaging.pyramid import Pyramid
from spwarp_stream.imaging.resizing import binned_grey
from spwarp_stream.imaging.yuv import to_rgb
from spwarp_stream.render import crop
from spwarp_stream.runtime.jit import KERNELS, Kernel

SCENE = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((260, 500, 3)), (1.5, 1.5, 0))
SCENE = (
    (128 + 40 * SCENE / SCENE.std() + 40 * (np.indices((260, 500)) // 37).sum(axis=0)[..., None] % 80)
    .clip(0, 255)
    .astype(np.uint8)
)
BLENDS = ["multiband", "linear", "median"]
CALLS = Counter()


@pytest.fixture(autouse=True, scope="module")
def counting():
    plain = Kernel.__call__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "__call__", lambda self, *arguments: (CALLS.update([self]), plain(self, *arguments))[1])
        yield


def test_bounds_are_really_checked():
    with pytest.raises(IndexError):
        crop._largest_rectangle(np.ones((2, 5), bool), *np.zeros((3, 1), np.int64))


@pytest.mark.filterwarnings("ignore::spwarp_stream.StitchWarning")
def test_any_size_gives_a_panorama_or_a_clear_error():
    stitched, lengths = set(), st.integers(1, 40) | st.integers(60, 201)

    @given(lengths, lengths, st.sampled_from(BLENDS), st.sampled_from([0.004, 0.3, 1, 1.7]))
    @example(199, 151, "multiband", 1.7)
    @example(151, 199, "linear", 0.3)
    @example(201, 123, "median", 0.004)
    def stitch(width, height, blend, scale):
        frames = [SCENE[k : k + height, k * (width // 3) :][:, :width] for k in range(4)]
        try:
            panorama = sp.stitch(frames, blend=blend, scale=scale, crop=True)
        except sp.AlignmentError:
            return
        first = panorama.frames[0]
        assert panorama.image.shape[:2] == panorama.mask.shape
        assert np.isfinite(panorama.to_frame(first, panorama.to_panorama(first, [[0, 0]]))).all()
        stitched.add(blend)

    stitch()
    assert stitched == set(BLENDS)


@given(st.integers(1, 70), st.integers(1, 70), st.floats(-1e9, 1e9) | st.floats(-20, 90) | st.just(np.nan))
def test_windows_anywhere(width, height, offset):
    pyramid = Pyramid.build(SCENE[:height, :width, 0].astype(np.float32), (width, height))
    points = np.random.default_rng(0).uniform(-3, 73, (30, 2))
    assert (np.abs(track_points(pyramid, pyramid, points, points + offset, np.eye(3), 5)[1]) <= 1.001).all()


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 2]), st.sampled_from([np.uint8, np.uint16]))
def test_colour_conversion(width, height, step, dtype):
    scene = SCENE[:height, :width].astype(dtype)
    assert to_rgb([scene[..., 0], *(scene[::step, ::step, c] for c in (1, 2))], "", True).shape == (height, width, 3)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 17), st.sampled_from([1, 3]))
def test_binning(width, height, side, channels):
    size = max(round(width / side), 1), max(round(height / side), 1)
    assert binned_grey(SCENE[:height, :width, :channels], size)[0].shape == size[::-1]


@pytest.mark.filterwarnings("ignore::spwarp_stream.StitchWarning")
@pytest.mark.parametrize("size", [(67, 65), (199, 151)])
def test_subjects_at_odd_sizes(size):
    frames = [SCENE[: size[1], x : x + size[0]].copy() for x in range(0, 90, 3)]
    for index, frame in enumerate(frames):
        frame[-30:-9, index : index + 11] = 255
    assert sp.stitch(frames, subjects="trail").mask.shape[1] > size[0] + 80


def test_every_kernel_has_run():
    sp.stitch([SCENE[:151, x : x + 199] for x in range(0, 300, 5)], crop=True)
    sp.stitch([SCENE[:151, x : x + 199] for x in range(0, 120, 5)], denoise=True)
    deep = SCENE.astype(np.uint16) * 257
    sp.stitch([deep[:151, x : x + 199] for x in range(0, 120, 5)], denoise=True)
    room = SCENE[:151, :199] * 0.3
    room[40:90, 60:130] *= 8  # a window, which a bracket's tone mapping must dim
    sp.stitch([(room * gain).clip(0, 255).astype(np.uint8) for gain in (0.4, 1, 2.2)])
    assert crop._largest_rectangle in KERNELS
    assert [kernel.function.__qualname__ for kernel in KERNELS if kernel not in CALLS] == []
