"""Flat scenes that are hard to hold on to, and a camera that slides over them."""

import cv2
import numpy as np

from . import scenes

SIZE = 400, 240


def grain(shape, sigma, seed=0):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal(shape, np.float32), (0, 0), sigma)
    return noise / noise.std()


def cut(scene, place, size=SIZE, degrees=0.0):
    """The view whose middle is at ``place``."""
    return cv2.warpAffine(
        scene, _scene_from_view(place, size, degrees), size, flags=cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
    )


def _scene_from_view(place, size, degrees):
    middle = (np.array(size) - 1) / 2
    matrix = cv2.getRotationMatrix2D(tuple(middle), degrees, 1)
    matrix[:, 2] += place - middle
    return matrix


def noisy(images, sigma=1.0, dtype=np.uint8):
    rng = np.random.default_rng(1)
    return [
        np.rint(image + sigma * rng.standard_normal(image.shape)).clip(0, np.iinfo(dtype).max).astype(dtype)
        for image in images
    ]


def misplacement(panorama, places, size=SIZE, degrees=0.0):
    """The most pixels by which a frame's corner misses the truth, after the best similarity."""
    corners = np.array([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]]) * (*size, 1.0)
    angles = np.broadcast_to(degrees, len(places))
    truth = np.vstack([corners @ _scene_from_view(places[i], size, angles[i]).T for i in panorama.frames]) @ (1, 1j)
    found = np.vstack([panorama.to_panorama(i, corners[:, :2]) for i in panorama.frames]) @ (1, 1j)
    return np.abs(np.polyval(np.polyfit(found, truth, 1), found) - truth).max()


def stars(shape, count, seed=0, sigma=1.1):
    """Many faint ones and few bright ones, on a dark sky."""
    rng, sky = np.random.default_rng(seed), np.zeros(shape, np.float32)
    sky[tuple(rng.integers(0, shape, (count, 2)).T)] = 50 * rng.uniform(0.1, 1, count) ** -0.7
    return 12 + cv2.GaussianBlur(sky, (0, 0), sigma) * 2 * np.pi * sigma**2


def pattern(shape, period, rows, marks=()):
    """One piece of the town over and over, with a unique mark at each of some places."""
    piece = scenes.wall()[330 : 330 + rows, 600 : 600 + period].mean(axis=2, dtype=np.float32)
    piece += 25 * grain(piece.shape, 1.5)
    piece[:3] = piece[:, :3] = 30
    scene = np.tile(piece, (shape[0] // rows + 1, shape[1] // period + 1))[: shape[0], : shape[1]].copy()
    for seed, (x, y) in enumerate(marks, 1):
        scene[y : y + 14, x : x + 30] = 128 + 90 * np.sign(grain((14, 30), 1.5, seed))
    return scene
