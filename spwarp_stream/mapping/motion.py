"""The cameras of one scene, as one of two kinds of motion: turning about a point, or travelling."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..geometry.cameras import Camera, normalise
from ..geometry.homography import fit_travel, inverted
from ..geometry.optics import Lens
from ..geometry.points import centre, lengths
from ..runtime.types import Array, Homography, Points, Rays, Rotation, Size
from .links import Link, shortest_chain
from .models.rotation import nearest_rotations

MIL_PER_HALF_DIAGONAL = 500
_DRIFT_AT_ONCE = 50  # mil: what parallax and a rough focal length leave between any two keyframes
_DRIFT_PER_LINK = 45  # mil: a generous bound on what each link of an unadjusted chain adds
_DRIFT_PER_LENGTH = 0.25  # a hand swings the lens as it turns, and the parallax makes the focal length seem longer


@dataclass(frozen=True)
class Motion(ABC):
    cameras: dict[int, Camera]  # by keyframe
    links: list[Link]  # those that the cameras explain

    def link_error(self, link: Link) -> float:
        """The median distance in mil between where the link's two cameras put its points."""
        source, target = link.sample
        return self._distance(self.cameras[link.source].rays(source), self.cameras[link.target].rays(target))

    def between(self, source: int, target: int) -> Homography:
        """target_from_source, without the lens."""
        return np.asarray(inverted(self.cameras[target].world_from_pixels) @ self.cameras[source].world_from_pixels)

    def could_be_drift(self, link: Link, links_at: dict[int, list[Link]]) -> bool:
        """Whether the chain between a link's ends can be off by as much as the link is. If not, it is a look-alike."""
        chain = shortest_chain(link.source, link.target, links_at)
        length = sum(self._distance(*(self._axis(end) for end in (each.source, each.target))) for each in chain)
        return self.link_error(link) < _DRIFT_AT_ONCE + _DRIFT_PER_LINK * len(chain) + _DRIFT_PER_LENGTH * length

    def _axis(self, keyframe: int) -> Rays:
        camera = self.cameras[keyframe]
        return camera.rays(centre(camera.size)[None])

    def chain(self, keyframe: int, size: Size, link: Link) -> None:
        """Give ``keyframe`` a camera from that of the link's other end, without letting perspective pile up."""
        known = self.cameras[link.other(keyframe)]
        source, target = link.sample if keyframe == link.target else link.sample[::-1]
        step = self._fit_step(normalise(source, known.size), normalise(target, size), known.lens)
        self.cameras[keyframe] = Camera(size, step @ known.frame_from_world, known.distortion, known.lens)

    @abstractmethod
    def _distance(self, a: Rays, b: Rays) -> float: ...

    @abstractmethod
    def _fit_step(self, source: Points, target: Points, lens: Lens | None) -> Homography: ...


@dataclass(frozen=True)
class Travel(Motion):
    """The world is a plane, and each camera a homography of it."""

    def _distance(self, a: Rays, b: Rays) -> float:
        return float(np.median(lengths(a[:, :2] / a[:, 2:] - b[:, :2] / b[:, 2:])) * MIL_PER_HALF_DIAGONAL)

    def _fit_step(self, source: Points, target: Points, lens: Lens | None) -> Homography:
        return fit_travel(source, target)


@dataclass(frozen=True)
class Shifts(Travel):
    """Frames that are only shifted against each other, and that no warp may bend."""


@dataclass(frozen=True)
class Turn(Motion):
    """The world is a sphere of directions, and each camera a rotation and a lens."""

    focal: float  # in half diagonals

    def _distance(self, a: Rays, b: Rays) -> float:
        angles = np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), (a * b).sum(axis=1))
        return float(np.median(angles) * self.focal * MIL_PER_HALF_DIAGONAL)

    def _fit_step(self, source: Points, target: Points, lens: Lens | None) -> Homography:
        lens = lens or Lens(self.focal)
        scales = np.array([lens.focal, lens.focal, 1])
        return scales[:, None] * fit_rotation(lens.rays(source), lens.rays(target)) / scales


def unit_rays(points: Points, focal: float | Array) -> Rays:
    """Of normalised points, through a lens of ``focal`` half diagonals."""
    rays = np.concatenate([points / focal, np.ones((*points.shape[:-1], 1))], axis=-1)
    return np.asarray(rays / np.sqrt(np.einsum("...i,...i", rays, rays))[..., None])


def fit_rotation(source: Rays, target: Rays) -> Rotation:
    """target_from_source, by orthogonal Procrustes."""
    return nearest_rotations(target.swapaxes(-1, -2) @ source)
