from dataclasses import replace

import cv2
import numpy as np
import pytest
import scipy.sparse.linalg
from scipy.interpolate import RegularGridInterpolator

import spwarp_stream as sp
from spwarp_stream.fitting import TARGET, pair_problem
from spwarp_stream.geometry.grid import lattice
from spwarp_stream.geometry.homography import Matches, project
from spwarp_stream.geometry.points import centre, inside, lengths, perpendicular, scatter, unit
from spwarp_stream.pipeline import pixel_alignment
from spwarp_stream.warps.mesh import problem as mesh
from spwarp_stream.warps.mesh import solver
from spwarp_stream.warps.mesh.problem import MeshProblem

from .. import scenes
from ..scenes import SIZE, view

PAPER = replace(sp.MeshWeights.paper(), cell=50, saliency=7)
TRUTH = scenes.homography(view(22, 10, 5), view())


def shared_points(count):
    return scatter(SIZE, count)[inside(project(TRUTH, scatter(SIZE, count)), SIZE)]


def test_each_terms_rows_give_the_papers_formula():
    random = np.random.default_rng(0)
    p, lines, salient = (
        shared_points(80),
        random.random((9, 2, 2)) * (150, 200) + (5, 95),
        random.random((5, 2, 2)) * SIZE,
    )
    matches = Matches(
        p,
        project(TRUTH, p) + random.normal(0, 2, p.shape),
        lines,
        project(TRUTH, lines) + random.normal(0, 1, lines.shape),
    )
    placement, constraints = pair_problem(matches, SIZE, SIZE, salient)
    problem, prior = MeshProblem(placement, constraints, PAPER), placement.homographies[TARGET]
    displacement, found = random.normal(0, 3, problem.unknowns.count), {}
    for name, term in problem.terms:
        rows, offsets = term.assemble(problem.unknowns)
        found[name] = found.get(name, 0) + np.sum((rows @ displacement + offsets) ** 2)

    nodes = lattice(SIZE, (8, 6))
    bilinear = RegularGridInterpolator(
        (nodes[0, :, 0], nodes[:, 0, 1]), (project(prior, nodes) + displacement.reshape(7, 9, 2)).swapaxes(0, 1)
    )

    def slopes(line):
        normal = perpendicular(unit(project(prior, line[-1]) - project(prior, line[0])))
        return np.sum((np.diff(bilinear(line), axis=0) @ normal) ** 2)

    def spacing(line):
        return np.sum(np.diff(bilinear(line), 2, axis=0) ** 2)

    def cross_lines(along, across):
        runs = [centre(SIZE) + 50 * i * across + 25 * np.arange(-12, 13)[:, None] * along for i in range(-6, 7)]
        return [run[inside(run, SIZE)] for run in runs if inside(run, SIZE).sum() > 1]

    def unseen_parts(line):
        unseen = ~inside(project(prior, line), SIZE)
        return [
            part
            for part in np.split(line, np.flatnonzero(np.diff(unseen)) + 1)
            if not inside(project(prior, part[0]), SIZE)
        ]

    v = unit(np.array([1, -prior[2, 0] / prior[2, 1]]))  # the paper's slope k1
    u_lines, v_lines = cross_lines(perpendicular(v), v), cross_lines(v, perpendicular(v))
    normals = perpendicular(unit(matches.target_lines[:, 1] - matches.target_lines[:, 0]))
    expected = {
        "alignment": np.sum((bilinear(p) - matches.target) ** 2),
        "naturalness": 5 * np.sum(np.einsum("med,md->me", bilinear(lines) - matches.target_lines[:, :1], normals) ** 2),
        "perspective": 50 * (sum(map(slopes, u_lines + v_lines)) + sum(map(spacing, v_lines))),
        "projective": 5 * sum(spacing(part) for line in u_lines for part in unseen_parts(line)),
        "saliency": 7 * sum(slopes(np.linspace(a, b, int(np.ceil(lengths(b - a) / 25)) + 1)) for a, b in salient),
    }
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("weights", ["default", "paper"])
@pytest.mark.parametrize(("count", "span"), [(2, 20), (4, 45), (8, 150)])
def test_pyamg_matches_a_direct_solve(monkeypatch, count, span, weights):
    gaps = []

    class Checked(solver.MeshSolver):
        def __init__(self, matrix, rhs, *rest):
            super().__init__(matrix, rhs, *rest)
            self.system = matrix.tocsc(), rhs

        def solve(self, *tolerance):
            start, found = self._recent[-1], super().solve(*tolerance)
            if not tolerance:
                exact = scipy.sparse.linalg.spsolve(*self.system)
                gaps.append((np.abs(found - exact).max(), np.abs(start - exact).max()))
            return found

    monkeypatch.setattr(mesh, "MeshSolver", Checked)
    views = [view(yaw, position=(yaw / 150, 0, 0)) for yaw in np.linspace(0, span, count)]
    sp.stitch([scenes.TOWN.render(camera, 1) for camera in views], weights=weights)
    assert gaps
    assert all(gap < 0.05 and gap < start / 2 for gap, start in gaps)


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch, photos):
    monkeypatch.setattr(solver, "_MAX_STEPS", 2)
    with pytest.raises(sp.AlignmentError, match="did not converge"):
        sp.stitch(photos)


def bumped(points, height):
    return project(TRUTH, points) + height * np.exp(-((lengths(points - (90, 200)) / 45) ** 2))[:, None]


def test_the_balance_does_not_depend_on_match_count_or_resolution():
    probe, p = scatter(SIZE), shared_points(4000)
    plain = sp.fit_warp(p, bumped(p, 6), SIZE)(probe)
    repeated = sp.fit_warp(p.repeat(5, axis=0), bumped(p, 6).repeat(5, axis=0), SIZE)(probe)
    larger = sp.fit_warp(4 * p + 1.5, 4 * bumped(p, 6) + 1.5, (1600, 1200))(4 * probe + 1.5)
    assert np.abs(repeated - plain).max() < 0.1
    assert np.abs((larger - 1.5) / 4 - plain).max() < 0.1


def test_a_salient_line_stays_straight():
    p, line = shared_points(1000), np.array([[20.0, 200], [380, 190]])

    def bow(**settings):
        curve = sp.fit_warp(p, bumped(p, 4), SIZE, **settings)(np.linspace(*line, 30))
        return np.abs((curve - curve[0]) @ perpendicular(unit(curve[-1] - curve[0]))).max()

    assert bow(salient_lines=[line]) < 0.7 * bow()


@pytest.mark.parametrize("warp", ["mesh", "apap"])
def test_too_much_parallax_stiffens_the_warp_and_never_folds(warp):
    p = shared_points(3000)
    with pytest.warns(sp.StitchWarning, match="parallax is too large"):
        mapped = sp.fit_warp(p, bumped(p, 120), SIZE, warp=warp)(lattice(SIZE, (80, 60)))
    across, down = np.diff(mapped, axis=1)[:-1], np.diff(mapped, axis=0)[:, :-1]
    assert (perpendicular(across) * down).sum(axis=2).min() > 0


def test_lines_carry_a_bare_wall(monkeypatch):
    """A poster gives the points. The long edges far from it shift by a parallax that those cannot tell."""
    poster, edges = scenes.window(900, 200, (130, 110)), [(330, 0, 350, 419), (430, 0, 420, 419), (520, 0, 530, 419)]

    def room(shift, parallax):
        image = np.full((420, 640, 3), 200, np.uint8)
        image[150:260, 90 + shift : 220 + shift] = poster
        for shade, (x0, y0, x1, y1) in zip((120, 170, 70), edges, strict=True):
            corners = np.array([[x0, y0], [x1, y1], [900, 419], [900, 0]]) + (shift + parallax, 0)
            cv2.fillPoly(image, [corners], (shade,) * 3, cv2.LINE_AA)
        return image

    def miss(lines):
        # Drawn with no noise or shading, the rooms would pass for screenshots.
        panorama = sp.stitch([room(0, 0), room(-70, -7)], lines=lines, reference=0, motion="travel")
        middles = np.reshape(edges, (3, 2, 2)).mean(axis=1)
        return np.abs(panorama.to_frame(0, panorama.to_panorama(1, middles - (77, 0))) - middles)[:, 0].max()

    assert miss(False) < 1  # by the pixels
    monkeypatch.setattr(pixel_alignment, "find_windows", lambda *_: None)
    assert miss(True) < 1
    assert miss(False) > 4


def test_a_line_matched_to_the_edge_beside_it_does_not_pull_the_mesh():
    p = shared_points(2000)
    p = p[p[:, 1] > 150]
    lines = np.stack([p[:30], p[:30] + (0, 20)], axis=1)
    stray = np.array([[[60.0, 40], [60, 70]]])
    matched = np.concatenate([project(TRUTH, lines), project(TRUTH, stray) + (12, 0)])
    warp = sp.fit_warp(p, project(TRUTH, p), SIZE, lines=np.concatenate([lines, stray]), reference_lines=matched)
    assert lengths(warp(stray[0]) - project(TRUTH, stray[0])).max() < 2


def test_rows_assembled_in_parts_give_the_same_system(monkeypatch):
    random, p = np.random.default_rng(0), shared_points(300)
    lines = random.random((9, 2, 2)) * (150, 200) + (5, 95)
    matches = Matches(p, project(TRUTH, p) + random.normal(0, 2, p.shape), lines, project(TRUTH, lines))

    def problem():
        return MeshProblem(*pair_problem(matches, SIZE, SIZE, lines), PAPER)

    whole = problem().system()
    for module in ("problem", "rows"):
        monkeypatch.setattr(f"spwarp_stream.warps.mesh.{module}.RESIDUALS_AT_ONCE", 7)
    assert abs(problem().system().matrix - whole.matrix).max() < 1e-9
    assert np.allclose(problem().system().rhs, whole.rhs)
    (_, alignment), *_ = (parts := problem()).terms
    norms = alignment.residual_norms(parts.unknowns, np.zeros(parts.unknowns.count))
    assert np.allclose(norms, lengths(alignment.offsets))
