"""A survey's picture on the map: turned north up, and with its scale and its place, from the photos' GPS tags."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import half_diagonal, normalise
from ..geometry.grid import Grid
from ..geometry.homography import Matches, fit_homography
from ..geometry.points import centre, scatter
from ..imaging.georeference import Georeference
from ..mapping.stage import fit_map
from ..runtime.types import Points
from ..scene.trajectory import Trajectory
from ..warps.flat_view import rolling, seen_through
from .snapshot import Job


@dataclass(frozen=True)
class GeoreferenceOptions:
    usual_focal: float = 1.5  # half diagonals, where the tags give none: a drone's lens
    usual_error: float = 2.0  # metres, of a receiver's fix: taken where the photos are too few to show theirs
    fewest_to_show: int = 4  # photos
    most_scale_error: float = 0.25  # with more, the picture cannot be measured, nor its north told


GEOREFERENCE = GeoreferenceOptions()


def north_up(trajectory: Trajectory, job: Job) -> Trajectory:
    tags, below = _tags_and_nadirs(trajectory, job)
    factor, _ = fit_map(tags, below, mirrored=True)
    return replace(trajectory, grids=seen_through(rolling(np.degrees(np.angle(factor))), trajectory.grids))


def georeference(trajectory: Trajectory, job: Job) -> Georeference:
    """Of a trajectory that is north up."""
    tags, below = _tags_and_nadirs(trajectory, job)
    factor, offset = fit_map(tags, below, mirrored=True)
    ground, middle = tags @ (1, -1j), np.mean(tags @ (1, -1j))
    count, spread = len(tags), float(np.sqrt(np.mean(np.abs(ground - middle) ** 2)))
    metres = 1 / abs(factor) if factor else np.inf
    error = float(np.sqrt(np.mean(np.abs(factor * ground + offset - below @ (1, 1j)) ** 2))) * metres
    # Of the 2N coordinates, the fit has used up four.
    deviation = error * np.sqrt(count / (2 * count - 4)) if count > 2 else 0.0
    deviation = max(deviation, GEOREFERENCE.usual_error * (count < GEOREFERENCE.fewest_to_show))
    if not deviation < GEOREFERENCE.most_scale_error * spread * np.sqrt(count) or not factor:
        raise AlignmentError(
            f"{job.snapshot.log.origin}: the photos' GPS positions lie too close together to fix a scale, within "
            f"{spread:.1f} m of their middle; fly a longer stretch, or leave out positions (--positions)"
        )
    corner = complex(middle - (factor * middle + offset + 0.5 + 0.5j) * metres)
    epsg = job.snapshot.epsg
    return Georeference(epsg, corner.real, -corner.imag, metres, error, float(deviation / (spread * np.sqrt(count))))


def _tags_and_nadirs(trajectory: Trajectory, job: Job) -> tuple[Points, Points]:
    graph = job.snapshot.mapper.graph
    assert graph.hints
    matched = [k for k in trajectory.grids if any(not link.is_guessed for link in graph.links[k])]
    focal = graph.focal_hint or GEOREFERENCE.usual_focal
    grids = [trajectory.grids[k] for k in matched]
    centres, nadirs = np.array([(grid(centre(grid.size)), _nadir(grid, focal)) for grid in grids]).swapaxes(0, 1)
    # A tilt that all photos share cannot be told from a slope of the ground.
    return np.array([graph.hints.positions[k] for k in matched]), nadirs - (nadirs - centres).mean(axis=0)


def _nadir(grid: Grid, focal: float) -> Points:
    """The place on the canvas straight below the camera, which is what a tag gives. A tilt shows as perspective."""
    points = scatter(grid.size)
    horizon = fit_homography(Matches(normalise(points, grid.size), grid(points)))[2]
    return np.asarray(grid(centre(grid.size) + half_diagonal(grid.size) * focal**2 * horizon[:2] / horizon[2]))
