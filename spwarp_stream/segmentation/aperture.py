"""The round window of an eyepiece or an endoscope, found in a single frame.

Other fixed things are told by the scene's motion. This one cannot wait for that: its rim is sharper
than anything inside it, and would hold the tracker still.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.types import GreyImage, Mask

_DARK = 60  # grey levels, in all four corners: stray light lifts a border from black
_LIT = 14  # grey levels above the brightest corner
_LEAST_RADIUS = 0.35  # of the frame's shorter side; a smaller disc is a lamp or the moon
_TOLERANCE = 0.02  # of the radius: how far the rim may be from a circle, and from where it was before
_ON_RIM = 0.6  # of the lit region's outline; the rest may be dark things at the rim
_LEAST_RIM = 1.0  # radii of outline, for a circle to be sure
_MOST_STRAY_LIGHT = 0.03  # of what lies outside, that may be lit
_INSET = 0.04  # of the radius: the rim is blurred, and often glares


class Aperture(NamedTuple):
    """In the image's pixels."""

    x: float
    y: float
    radius: float

    @classmethod
    def find(cls, image: GreyImage) -> "Aperture | None":
        black = max(image[1, 1], image[1, -2], image[-2, 1], image[-2, -2]) if min(image.shape) > 2 else _DARK
        if black >= _DARK:
            return None
        lit = image > black + _LIT
        y, x = np.nonzero(_outermost(lit))
        on_rim = np.ones(len(x), bool)
        for tolerance in (4 * _TOLERANCE, 2 * _TOLERANCE, _TOLERANCE):
            if np.count_nonzero(on_rim) < _LEAST_RIM * _LEAST_RADIUS * min(image.shape):
                return None
            a, b, c = np.linalg.lstsq(np.c_[2 * x, 2 * y, np.ones(len(x))][on_rim], (x * x + y * y)[on_rim])[0]
            circle = cls(a, b, np.sqrt(max(c + a * a + b * b, 0)))
            on_rim = np.abs(np.hypot(x - a, y - b) - circle.radius) < tolerance * circle.radius + 1
        outside = circle.outside(image.shape, -_INSET)
        is_round = (
            on_rim.mean() > _ON_RIM and _LEAST_RADIUS * min(image.shape) < circle.radius < on_rim.sum() / _LEAST_RIM
        )
        return (
            circle
            if is_round and outside[[0, 0, -1, -1], [0, -1, 0, -1]].all() and lit[outside].mean() < _MOST_STRAY_LIGHT
            else None
        )

    def outside(self, shape: tuple[int, ...], inset: float = _INSET) -> Mask:
        y, x = np.indices(shape)
        return np.asarray(np.hypot(x - self.x, y - self.y) > self.radius * (1 - inset))

    def is_near(self, other: "Aperture") -> bool:
        """A disc that moves through the frame is part of the scene."""
        return bool(np.abs(np.subtract(self, other)).max() < 2 * _TOLERANCE * self.radius)


def _outermost(lit: Mask) -> Mask:
    """The first and last lit pixel of each row and column, but for those at the image's border."""
    outline = np.zeros_like(lit)
    for seen, marked in (
        (lit, outline),
        (lit[::-1], outline[::-1]),
        (lit.T, outline.T),
        (lit.T[::-1], outline.T[::-1]),
    ):
        first = seen.argmax(axis=0)
        marked[first[first > 0], np.flatnonzero(first)] = True
    return outline
