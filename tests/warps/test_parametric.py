import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.homography import Matches, fit_homography, jacobians, project
from spwarp_stream.geometry.points import centre, inside, lengths, perpendicular, scatter, unit
from spwarp_stream.warps.apap import moving_dlt
from spwarp_stream.warps.quasi import QuasiHomography, u_direction

from .. import scenes
from ..scenes import SIZE, view

WARPS = ["mesh", "apap-qh", "apap", "quasi-homography", "homography"]
TARGETS = {
    "right": view(25, 0),
    "left": view(-25, 0),
    "up": view(0, 20),
    "down": view(0, -20),
    "diagonal": view(20, 15, 8),
}
HOMOGRAPHIES = {name: scenes.homography(target, view(0, 0)) for name, target in TARGETS.items()}
SHIFT = np.array([[1, 0, 150.0], [0, 1, -20], [0, 0, 1]])


def cross(a, b):
    return (perpendicular(unit(a)) * unit(b)).sum(axis=-1)


@pytest.fixture(params=HOMOGRAPHIES)
def quasi(request):
    homography = HOMOGRAPHIES[request.param]
    direction = u_direction(homography, SIZE)
    return QuasiHomography(homography, direction, centre(SIZE) @ direction)


def test_quasi_homography_keeps_the_slopes_of_cross_lines(quasi):
    points = scatter(SIZE)
    for direction in (quasi.direction, perpendicular(quasi.direction)):
        steps = [
            warp(points + 9 * direction) - warp(points) for warp in (quasi, lambda p: project(quasi.homography, p))
        ]
        assert np.abs(cross(*steps)).max() < 1e-9


def test_quasi_homography_is_smooth_at_the_partition(quasi):
    partition = centre(SIZE) + np.linspace(-150, 150, 7)[:, None] * perpendicular(quasi.direction)
    for offset in (-80, 0, 0.01):
        points = partition + offset * quasi.direction
        assert np.allclose(quasi(points), project(quasi.homography, points), atol=1e-6)


def test_quasi_homography_has_linear_scale_beyond_it(quasi):
    points = centre(SIZE) + np.linspace(0, 200, 9)[:, None] * quasi.direction
    across = perpendicular(unit(jacobians(quasi.homography, points)[0] @ perpendicular(quasi.direction)))
    assert np.abs(np.diff(quasi(points) @ across, 2)).max() < 1e-9
    assert np.abs(np.diff(project(quasi.homography, points) @ across, 2)).min() > 0.5


def test_an_affine_warp_takes_the_direction_of_travel():
    assert np.allclose(u_direction(SHIFT, SIZE), unit(SHIFT[:2, 2]))


def test_apap_with_uniform_weights_is_the_homography():
    random, truth = np.random.default_rng(0), HOMOGRAPHIES["diagonal"]
    p, lines = scatter(SIZE, 60), random.random((20, 2, 2)) * SIZE
    matches = Matches(p, project(truth, p) + random.normal(0, 0.05, p.shape), lines, project(truth, lines))
    mapped = moving_dlt(matches, np.full((256, 80), 0.3), scatter(SIZE))
    assert np.abs(mapped - project(fit_homography(matches), scatter(SIZE))).max() < 0.02


@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("motion", [*HOMOGRAPHIES, "shift"])
def test_every_warp_aligns_every_motion(warp, motion):
    truth = HOMOGRAPHIES.get(motion, SHIFT)
    shared = scatter(SIZE, 900)[inside(project(truth, scatter(SIZE, 900)), SIZE)]
    mapped = sp.fit_warp(shared[::2], project(truth, shared[::2]), SIZE, warp=warp)
    assert lengths(mapped(shared) - project(truth, shared)).max() < 0.3
    far = centre(SIZE) + np.array([[120], [145]]) * u_direction(truth, SIZE)
    ratio = lengths(np.diff(mapped(far), axis=0)) / lengths(np.diff(project(truth, far), axis=0))
    relieved = motion != "shift" and warp in ("mesh", "apap-qh", "quasi-homography")
    assert ratio < 0.93 if relieved else ratio == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("warp", WARPS)
def test_lines_alone_are_enough(warp):
    truth, lines = HOMOGRAPHIES["right"], np.random.default_rng(0).random((40, 2, 2)) * (170, 280) + 10
    mapped = sp.fit_warp([], [], SIZE, lines=lines, reference_lines=project(truth, lines), warp=warp)
    assert lengths(mapped(lines) - project(truth, lines)).max() < 0.5


def test_local_warps_absorb_parallax():
    target, reference = view(15, position=(0.6, 0, 0)), view()
    p = scatter(SIZE, 3000)
    q = scenes.TOWN.carry(p, target, reference)
    p, q = p[inside(q, SIZE)], q[inside(q, SIZE)]
    errors = {warp: np.mean(lengths(sp.fit_warp(p[::2], q[::2], SIZE, warp=warp)(p[1::2]) - q[1::2])) for warp in WARPS}
    assert errors["mesh"] < errors["apap"] < 0.7 * errors["homography"]
    assert errors["apap-qh"] == pytest.approx(errors["apap"], rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"points": np.zeros((9, 3))}, sp.InputError, "shape"),
        ({"points": scatter(SIZE, 8)}, sp.InputError, "as many"),
        ({"points": np.full((9, 2), np.nan)}, sp.InputError, "NaN"),
        ({"size": (0, 3)}, sp.InputError, "width, height"),
        ({"warp": "affine"}, sp.OptionError, "warp must be"),
        ({"points": np.arange(18).reshape(9, 2)}, sp.AlignmentError, "general position"),
    ],
)
def test_bad_matches_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sp.fit_warp(**{"points": scatter(SIZE, 9), "reference_points": scatter(SIZE, 9), "size": SIZE} | arguments)
