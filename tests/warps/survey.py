"""Rows of photos of flat ground, as a drone takes them, with known truth."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from spwarp_stream.geometry.homography import project
from spwarp_stream.geometry.points import centre, inside, scatter


@dataclass(frozen=True)
class Photo:
    size: tuple
    ground_from_pixels: np.ndarray
    distortion: float

    def to_ground(self, points):
        offsets = points - centre(self.size)
        radii = (offsets**2).sum(axis=-1, keepdims=True) / (np.hypot(*self.size) / 2) ** 2
        return project(self.ground_from_pixels, points + self.distortion * offsets * radii)

    def from_ground(self, ground):
        wanted = project(np.linalg.inv(self.ground_from_pixels), ground)
        points = wanted.copy()
        for _ in range(12):
            seen = project(np.linalg.inv(self.ground_from_pixels), self.to_ground(points))
            points = (points + wanted - seen).clip(-50, np.add(self.size, 50))
        return points

    def of(self, ground):
        pixels = np.stack(np.meshgrid(*map(np.arange, self.size)), axis=-1).astype(float)
        return cv2.remap(ground, self.to_ground(pixels).astype(np.float32), None, cv2.INTER_LINEAR)


def fly(
    rows, columns, size=(400, 300), tilt=4, climb=0.08, yaw=6, distortion=0.0, pitch=0, overlap=(0.65, 0.4), seed=0
):
    """The photos and the ground. Every other row is flown back, turned around. Angles are in degrees."""
    random, photos, focal = np.random.default_rng(seed), [], 0.85 * size[0]
    steps = np.multiply(size, np.subtract(1, overlap))
    rays_from_pixels = np.array([[1, 0, -centre(size)[0]], [0, 1, -centre(size)[1]], [0, 0, focal]])
    for row in range(rows):
        for column in range(columns)[:: (-1) ** row]:
            x, y = size[0] + steps * ((column, row) + random.uniform(-0.1, 0.1, 2))
            height = focal * (1 + climb * np.sin(len(photos) / 3))
            angles = random.uniform(-1, 1, 3) * (tilt, tilt, yaw) + (pitch, 0, 180 * row)
            rotation = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
            ground_from_rays = np.array([[height, 0, x], [0, height, y], [0, 0, 1]]) @ rotation
            photos.append(Photo(size, ground_from_rays @ rays_from_pixels, distortion))
    return photos, _fields((2 * size[0] + steps * (columns - 1, rows - 1)).astype(int), random)


def _fields(size, random):
    """Plots and roofs of all sizes, at all angles."""
    ground = np.full((size[1], size[0], 3), 110, np.uint8)
    for side in np.sort(6 / random.uniform(0.003, 1, size.prod() // 250) ** 0.5)[::-1]:
        plot = cv2.boxPoints((random.random(2) * size, side * random.uniform(0.7, 2, 2), random.uniform(0, 90)))
        cv2.fillPoly(ground, [plot.astype(np.int32)], random.integers(40, 220, 3).tolist(), cv2.LINE_AA)
    return cv2.GaussianBlur(ground, (0, 0), 0.8)


def neighbour_errors(photos, to_canvas):
    """For each two photos that overlap, the RMS gap on the canvas between their views of the same ground."""
    errors = []
    for i, photo in enumerate(photos):
        points = scatter(photo.size, 100)
        for j, other in enumerate(photos[:i]):
            there = other.from_ground(photo.to_ground(points))
            if (shared := inside(there, other.size, 5)).sum() >= 15:
                gaps = to_canvas(i, points[shared]) - to_canvas(j, there[shared])
                errors.append(np.sqrt(np.mean(np.sum(gaps**2, axis=1))))
    return np.array(errors)


def map_error(photos, to_canvas):
    """The RMS distance from the best similarity of the ground, in its pixels, and that similarity's scale."""
    ground = np.concatenate([photo.to_ground(scatter(photo.size, 30)) for photo in photos]) @ (1, 1j)
    canvas = np.concatenate([to_canvas(i, scatter(photo.size, 30)) for i, photo in enumerate(photos)]) @ (1, 1j)
    ground, canvas = ground - ground.mean(), canvas - canvas.mean()
    factor = np.vdot(ground, canvas) / np.vdot(ground, ground)
    return np.sqrt(np.mean(np.abs(canvas / factor - ground) ** 2)), abs(factor)
