"""Things to put in front of the town, and how to find them in a picture."""

import cv2
import numpy as np
from scipy import ndimage

from ..scenes import SIZE

PINK = np.array([250, 20, 240], np.uint8)
FIGURE_AREA = 70 * 26 + 2 * 50 * 7


def draw_figure(frame, x, y=120):
    """A body on two thin legs, cut by the frame where it reaches past it."""
    for top, bottom, left, right in ((0, 70, 0, 26), (70, 120, 0, 7), (70, 120, 19, 26)):
        frame[max(y + top, 0) : max(y + bottom, 0), max(round(x) + left, 0) : max(round(x) + right, 0)] = PINK
    return frame


def is_pink(image):
    return np.minimum(image[..., 0], image[..., 2]).astype(int) - image[..., 1] > 90


def figures(image):
    """The area of each pink patch, in figures."""
    labels, _ = ndimage.label(is_pink(image))
    areas = np.bincount(labels.ravel())[1:]
    return (areas[areas > 5] / FIGURE_AREA).tolist()


def patchwork(size, seed=0, side=9):
    """Sharper than anything in the town, and a third of it pink."""
    cells = np.random.default_rng(seed).integers(0, 3, (size[1] // side + 1, size[0] // side + 1))
    return (
        np.array([PINK, (15,) * 3, (240,) * 3], np.uint8)[cells].repeat(side, 0).repeat(side, 1)[: size[1], : size[0]]
    )


def paste(frame, sprite, x, y):
    shift = np.array([[1, 0, x], [0, 1, y]], float)
    return cv2.warpAffine(sprite, shift, SIZE, frame, borderMode=cv2.BORDER_TRANSPARENT)


def write(frame, text, x, y, colour=PINK, size=0.7, thickness=2):
    cv2.putText(
        frame, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, size, np.asarray(colour).tolist(), thickness, cv2.LINE_AA
    )
    return frame


def texture(size, sigma, seed):
    """Smooth noise with a deviation of 1."""
    noise = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal(size[::-1]), (0, 0), sigma)
    return noise / noise.std()
