"""How much it shows that two images differ. A broken edge or body does, and a join in leaves or water does not."""

from dataclasses import dataclass

import numpy as np

from ...imaging.pyramid import blur
from ...runtime.types import Array, GreyImage


@dataclass(frozen=True)
class VisibilityOptions:
    """Each pair is a ramp, from not showing to showing in full."""

    window: float = 6.0  # screen pixels, a sigma: about what the eye takes in at once along an edge
    unexplained: tuple[float, float] = (0.15, 0.35)  # of the window's variance: an edge that is off by 1 pixel, or by 2
    residual: tuple[float, float] = (3.0, 7.0)  # grey levels
    coherence: tuple[float, float] = (0.25, 0.5)  # of the gradients: 0 in gravel, and 1 along one edge
    glaring: float = 12.0  # grey levels of residual, that show twice as much as the faintest
    strain: tuple[float, float] = (0.3, 0.6)  # of a shape: from a face that looks odd to one that is another's
    contrast: tuple[float, float] = (4.0, 12.0)  # grey levels, of what is strained: a bare wall has no shape
    noise: float = 1.0  # grey levels squared: keeps the ratios of a flat window finite


VISIBILITY = VisibilityOptions()


def window_means(planes: Array, cell: float) -> Array:
    """Of (C, h, w) maps whose cells are so many screen pixels wide."""
    return np.array([blur(plane, VISIBILITY.window / cell) for plane in planes])


def unexplained_variance(own: GreyImage, products: GreyImage, other: GreyImage) -> GreyImage:
    """What is left of the energy ``own``, once the other image is given the gain that suits it best."""
    return np.asarray(own - np.square(np.maximum(products, 0)) / (other + np.float32(VISIBILITY.noise)))


def visibility(energy: GreyImage, unexplained: GreyImage, tensor: Array) -> GreyImage:
    """0 for what does not show, about 1 for a faint break in an edge, and more with its contrast.

    The arguments are window means of a picture: as in ``Detail``, and the part of the energy that no frame explains.
    """
    residual, noise = np.sqrt(np.maximum(unexplained, 0)), np.float32(VISIBILITY.noise)
    shows = _ramp(unexplained / (energy + noise), VISIBILITY.unexplained) * _ramp(residual, VISIBILITY.residual)
    return np.asarray(shows * _edginess(tensor) * (0.5 + residual / np.float32(VISIBILITY.glaring)))


def strain_visibility(strain: GreyImage, energy: GreyImage, tensor: Array) -> GreyImage:
    """Likewise, for a place that the warp deforms. Leaves hide half of that."""
    contrast = _ramp(np.sqrt(np.maximum(energy, 0)), VISIBILITY.contrast)
    return np.asarray(_ramp(strain, VISIBILITY.strain) * contrast * (1 + _edginess(tensor)) / 2)


def _edginess(tensor: Array) -> GreyImage:
    xx, xy, yy = tensor
    return _ramp(np.hypot(xx - yy, 2 * xy) / (xx + yy + np.float32(VISIBILITY.noise / 16)), VISIBILITY.coherence)


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    return np.asarray(((values - np.float32(ends[0])) / np.float32(ends[1] - ends[0])).clip(0, 1))
