"""Exposure compensation: what makes the keyframes agree, and then fits them between black and white."""

from dataclasses import replace

import numpy as np

from ...runtime.workers import Workers
from ..coarse import CoarseCanvas
from ..sampling import ExposureModel
from .dynamic_range import fit_range
from .overlaps import Samples
from .photometry import Photometry, fit_photometry


def equalise(coarse: CoarseCanvas, workers: Workers) -> dict[int, ExposureModel]:
    """By keyframe, the correction that makes it agree with those that it overlaps."""
    samples = Samples.take(coarse, 255, workers)
    return exposure_models(coarse, samples, fit_photometry(coarse, samples))


def exposure_models(coarse: CoarseCanvas, samples: Samples, photometry: Photometry) -> dict[int, ExposureModel]:
    common, fitted = photometry.common, fit_range(coarse, samples, photometry)
    gains, slopes = np.exp(photometry.log_gains + fitted.offsets[:, None]), (fitted.slopes + common.slope).tolist()
    return {
        keyframe: replace(common, gains=own, slope=(x, y), tone=fitted.tone)
        for keyframe, own, (x, y) in zip(coarse.warped, gains, slopes, strict=True)
    }
