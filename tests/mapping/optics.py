"""The town through lenses and shutters that are no pinhole's."""

from dataclasses import dataclass

import cv2
import numpy as np

from spwarp_stream.geometry.points import centre, scatter

from .. import scenes


@dataclass(frozen=True)
class Shot:
    """A camera in the middle of the town, with angles in degrees."""

    yaw: float
    angle: object  # from pixels off the centre to radians off the axis
    size: tuple = (400, 240)
    pitch: float = 0.0
    swept: float = 0.0  # degrees of yaw between reading the first row and the last

    def directions(self, points):
        """Longitude and latitude."""
        offsets = points - centre(self.size)
        radii = np.linalg.norm(offsets, axis=-1, keepdims=True) + 1e-9
        angles, pitch = self.angle(radii), np.radians(self.pitch)
        x, y, z = np.moveaxis(np.concatenate([offsets / radii * np.sin(angles), np.cos(angles)], axis=-1), -1, 0)
        y, z = y * np.cos(pitch) - z * np.sin(pitch), y * np.sin(pitch) + z * np.cos(pitch)
        around = np.degrees(np.arctan2(x, z)) + self.yaw + self.swept * offsets[..., 1] / self.size[1]
        return np.stack([around, np.degrees(np.arctan2(y, np.hypot(x, z)))], axis=-1)

    def frame(self, circle=np.inf):
        """Black beyond ``circle`` pixels from the centre."""
        pixels = np.stack(np.meshgrid(*map(np.arange, self.size)), axis=-1).astype(float)
        maps = ((self.directions(pixels) + (180, 90)) % 360 * scenes.PER_DEGREE - 0.5).astype(np.float32)
        image = cv2.remap(cv2.blur(scenes.sphere(), (3, 3)), maps, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        return image * (np.linalg.norm(pixels - centre(self.size), axis=2) < circle)[..., None]


def equidistant(field, width=400):
    return lambda radii: radii * np.radians(field) / width


def pinhole(focal):
    return lambda radii: np.arctan(radii / focal)


def sphere_error(panorama, shots, reach=np.inf):
    """RMS degrees between a panorama on a sphere and the truth, up to a shift and one scale."""
    points = scatter(shots[0].size, 60)
    points = points[np.linalg.norm(points - centre(shots[0].size), axis=1) < reach]
    truth = np.vstack([shots[index].directions(points) for index in panorama.frames])
    landed = np.vstack([panorama.to_panorama(index, points) for index in panorama.frames])
    misses = landed / np.polyfit(truth[:, 1], landed[:, 1], 1)[0] - truth
    misses = (misses - misses[0] + 180) % 360 - 180
    return np.sqrt((misses.std(axis=0) ** 2).sum())
