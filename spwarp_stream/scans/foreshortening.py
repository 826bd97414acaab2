"""The perspective of a straight track that is seen at an angle."""

from typing import NamedTuple

import numpy as np

from ..runtime.types import Array, Homography


class Foreshortening(NamedTuple):
    """Sends the track's vanishing point to infinity, so that all that passes moves by one shift.

    Points are x + iy. The middle of the view keeps its place and its scale.
    """

    middle: complex = 0
    axis: int = 0
    rate: float = 0.0  # per pixel along the axis, by which things look larger than at the middle

    def straighten(self, points: Array) -> Array:
        return self.middle + (points - self.middle) / (1 + self.rate * self._along(points))

    def restore(self, points: Array) -> Array:
        return self._replace(rate=-self.rate).straighten(points)

    def sensitivity(self, points: Array) -> Array:
        """The derivative of the straightened points by the rate."""
        along = self._along(points)
        return np.asarray(-(points - self.middle) * along / (1 + self.rate * along) ** 2)

    def matrix(self) -> Homography:
        from_middle, straighten = np.eye(3), np.eye(3)
        from_middle[:2, 2], straighten[2, self.axis] = (self.middle.real, self.middle.imag), self.rate
        return np.asarray(from_middle @ straighten @ np.linalg.inv(from_middle))

    def _along(self, points: Array) -> Array:
        return (points - self.middle).imag if self.axis else (points - self.middle).real
