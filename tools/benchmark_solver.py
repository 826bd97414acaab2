"""The mesh system of a rendered strip, solved by pyamg and by SuperLU."""

from contextlib import closing
from time import perf_counter

import numpy as np
import scipy.sparse.linalg

import spwarp_stream as sp
from spwarp_stream.options import Options
from spwarp_stream.pipeline.scenes import SceneFitter
from spwarp_stream.pipeline.stitching import StitchPipeline
from spwarp_stream.runtime.workers import serial_blas
from spwarp_stream.warps.fit import gather_constraints
from spwarp_stream.warps.mesh.problem import MeshProblem
from spwarp_stream.warps.mesh.solver import MeshSolver

from .benchmark_scaling import flight
from .tables import print_header, print_row


def problem(count: int) -> MeshProblem:
    """Each frame is rippled by a few pixels, which stands for parallax."""
    rows, columns = np.indices((480, 640))
    with closing(StitchPipeline(Options())) as pipeline:
        for index, frame in enumerate(flight(18 * count)):
            if index % 18 == 0:
                ripple = 3 * np.sin(rows / 70 + index) * np.cos(columns / 90 - index)
                pipeline.push(frame[rows, (columns + ripple).round().astype(int).clip(0, 639)])
        job = pipeline.job()
        scene, graph = SceneFitter(job.snapshot, (), job.options, job.timer).main(), job.snapshot.mapper.graph
        placement, motion = scene.placement, scene.motion
        lines = {keyframe: graph.features[keyframe].long_lines for keyframe in placement.sizes}
        return MeshProblem(placement, gather_constraints(placement, motion.links, lines), sp.MeshWeights())


def main() -> None:
    print_header("frames", "unknowns", "steps", "pyamg ms", "SuperLU ms", "ratio", "largest gap, px")
    for count in (2, 20, 200):
        mesh = problem(count)
        matrix, rhs = mesh.system()
        with serial_blas():
            started = perf_counter()
            solver = MeshSolver(matrix, rhs, mesh.unknowns)
            found = solver.solve()
            middle = perf_counter()
            settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            exact = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **settings).solve(rhs)
            ours, direct = 1000 * (middle - started), 1000 * (perf_counter() - middle)
        gap = f"{np.abs(found - exact).max():.3f}"
        print_row(len(mesh.bases), len(rhs), solver.steps, round(ours), round(direct), ours / direct, gap)


if __name__ == "__main__":
    main()
