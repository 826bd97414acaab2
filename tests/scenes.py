"""Frames with known truth, cut from pictures of the ray-traced town."""

from functools import cache

import cv2
import numpy as np

from spwarp_stream.geometry.homography import project
from spwarp_stream.geometry.points import inside, scatter
from tools.town import Town, View

SIZE = 400, 300
FIELD = 50
PER_DEGREE = 8
TOWN = Town()


@cache
def sphere():
    """The whole town from its middle, as an equirectangular picture."""
    around, along = np.meshgrid(
        *(np.radians((np.arange(n * PER_DEGREE) + 0.5) / PER_DEGREE - n / 2) for n in (360, 180))
    )
    rays = np.stack([np.sin(around) * np.cos(along), np.sin(along), np.cos(around) * np.cos(along)], axis=-1)
    return cv2.GaussianBlur(TOWN.shade((0, 0, 0), rays)[0].astype(np.uint8), (0, 0), 0.6)


def wall():
    """A flat scene, 2880 x 640."""
    return sphere()[480:1120]


def view(yaw=0, pitch=3, roll=0, size=SIZE, field=FIELD, position=(0, 0, 0)):
    return View(size, field, yaw, pitch, roll, position)


def pan(first, last, count, **settings):
    return [view(yaw, **settings) for yaw in np.linspace(first, last, count)]


def look(camera, distortion=0.0):
    """What a camera in the middle of the town sees."""
    pixels = np.stack(np.meshgrid(*map(np.arange, camera.size)), axis=-1).astype(float)
    offsets = pixels - (np.array(camera.size) - 1) / 2
    pixels += distortion * offsets * (offsets**2).sum(axis=2, keepdims=True) / (np.hypot(*camera.size) / 2) ** 2
    x, y, z = np.moveaxis(camera.rays(pixels), -1, 0)
    around, along = np.degrees(np.arctan2(x, z)) + 180, np.degrees(np.arctan2(y, np.hypot(x, z))) + 90
    maps = [(angle * PER_DEGREE - 0.5).astype(np.float32) for angle in (around, along)]
    return cv2.remap(sphere(), *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def frames(views):
    return [look(camera) for camera in views]


def window(x, y=170, size=SIZE):
    return wall()[y : y + size[1], x : x + size[0]].copy()


def homography(source, target):
    return np.linalg.solve(target.world_from_pixels, source.world_from_pixels)


def transfer_errors(panorama, views, step=1):
    """Pixels by which points carried between two placed frames miss the truth. ``views`` maps indices to cameras."""
    views = views if isinstance(views, dict) else dict(enumerate(views))
    errors, chosen = [], [index for index in panorama.frames[::step] if index in views]
    for i in chosen:
        points = scatter(views[i].size, 30)
        landed = panorama.to_panorama(i, points)
        for j in chosen:
            truth = project(homography(views[i], views[j]), points)
            seen = inside(truth, views[j].size, 5)
            if i != j and seen.any():
                errors.append(np.linalg.norm(panorama.to_frame(j, landed[seen]) - truth[seen], axis=1))
    return np.nan_to_num(np.concatenate(errors), nan=1e3)


def seen_from(panorama, index, size=SIZE):
    """The panorama resampled as frame ``index`` saw it, and where that is covered."""
    pixels = np.stack(np.meshgrid(*map(np.arange, size)), axis=-1)
    x, y = np.moveaxis(panorama.to_panorama(index, pixels).astype(np.float32), -1, 0)
    covered = cv2.remap(panorama.mask.astype(np.float32), x, y, cv2.INTER_LINEAR) > 0.999
    return cv2.remap(panorama.image.astype(np.float32), x, y, cv2.INTER_LINEAR), covered


def difference(panorama, index, frame):
    """The mean gap in grey levels between a frame and the panorama, blurred past resampling."""
    shown, covered = seen_from(panorama, index, frame.shape[1::-1])
    gaps = cv2.blur(shown * 255.0 / (255 if panorama.image.dtype == np.uint8 else 65535) - frame, (3, 3))
    return np.abs(gaps[cv2.erode(covered.astype(np.uint8), np.ones((5, 5))) > 0]).mean()
