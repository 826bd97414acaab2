"""Texture too faint for corners, such as plaster or sand, brought to one contrast all over the frame."""

from dataclasses import replace

import numpy as np

from ...geometry.homography import project
from ...imaging.pyramid import Pyramid, blur
from ...runtime.types import GreyImage, Homography
from ..extraction import Corners

FEW_CORNERS = 30  # in view; a homography takes ten to be trusted, and they thin out as the view goes on
_SHADING_SIGMA = 4.0  # pixels; what is smoother is mostly light, which moves with the camera
_CONTRAST_SIGMA = 6.0  # pixels over which contrast is evened out: about a tracking window
_LEAST_CONTRAST = 0.05  # grey levels; keeps the steps of a smooth gradient from passing for texture
_GREY, _CONTRAST = 128.0, 30.0  # grey levels: the mean and the deviation of an amplified image


def is_bare(corners: Corners, other_from_frame: Homography) -> bool:
    """Whether a frame has few strong corners in the part that another of its size sees."""
    return bool(corners.valid_region(project(other_from_frame, corners.strong_points)).sum() < FEW_CORNERS)


def texture(image: GreyImage) -> GreyImage:
    """The image less its shading, with a deviation of about 1 wherever it has any."""
    detail = image - blur(image, _SHADING_SIGMA)
    return np.asarray(detail / np.sqrt(blur(detail * detail, _CONTRAST_SIGMA) + np.float32(_LEAST_CONTRAST**2)))


def amplified(pyramid: Pyramid) -> Pyramid:
    """The pyramid of the texture. Halving it first averages out more noise than texture."""
    image, step = pyramid.level(0), pyramid.step
    if len(pyramid.levels) > 1:
        rows = image[:-1:2] + image[1::2]
        image, step = (rows[:, :-1:2] + rows[:, 1::2]) / 4, 2 * step
    return replace(Pyramid.build(_GREY + _CONTRAST * texture(image), (1, 1)), step=step)


def faint_corners(corners: Corners, count: int) -> Corners:
    """Those of the same frame's amplified pyramid."""
    return Corners.find(amplified(corners.pyramid()), corners.valid_region, count)
