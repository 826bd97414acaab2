"""Exposure compensation: what makes the keyframes agree, and then fits them between black and white."""

from dataclasses import replace

import numpy as np

from ...runtime.types import Array
from ...runtime.workers import Workers
from ..coarse import CoarseCanvas
from ..sampling import ExposureModel
from .metering import metered_exposure
from .overlaps import Samples
from .photometry import Photometry, fit_photometry
from .residuals import NODES, at_samples, residual_gains
from .shading import LATTICE
from .tone_curve import fit_tone_curve


def equalise(coarse: CoarseCanvas, workers: Workers) -> dict[int, ExposureModel]:
    """From the camera's model alone, so that whatever else differs between the frames can still be found."""
    samples = Samples.take(coarse, 255, workers)
    return _models(coarse, samples, fit_photometry(coarse, samples), np.zeros((len(coarse.warped), 3, NODES, NODES)))


def exposure_models(
    coarse: CoarseCanvas, samples: Samples, photometry: Photometry, reference: int | None
) -> dict[int, ExposureModel]:
    """For a picture. The ``reference`` keyframe keeps its exposure, unless it is spoilt and so has no one exposure."""
    grids = [warped.grid for warped in coarse.warped.values()]
    held = next((i for i, keyframe in enumerate(coarse.warped) if keyframe == reference), None)
    held = None if held is None or photometry.spoilt[held] else held
    photometry = photometry if held is None else photometry.exposed_as(held)
    fields = residual_gains(samples, photometry, held) + metered_exposure(grids, samples, photometry, held)[:, None]
    return _models(coarse, samples, photometry, fields)


def _models(coarse: CoarseCanvas, samples: Samples, photometry: Photometry, fields: Array) -> dict[int, ExposureModel]:
    """``fields`` are further (K, 3, NODES, NODES) log gains."""
    sound = ~photometry.spoilt[samples.frames]
    shown = sound | (np.bincount(samples.places, sound)[samples.places] == 0)
    added = at_samples(samples, np.arange(len(samples.frames)), len(fields)) @ np.moveaxis(fields, 1, -1).reshape(-1, 3)
    corrected = photometry.corrected_colours(samples, added.T)
    tone = fit_tone_curve(samples.brightness[shown], corrected[:, shown])

    common, stretch = ExposureModel(shoulder=photometry.shoulder, tone=tone), _through_nodes()
    sizes = [warped.grid.size for warped in coarse.warped.values()]
    shading = {size: photometry.shading.lattice(size) for size in set(sizes)}
    return {
        keyframe: replace(common, gains=np.exp(stretch @ own @ stretch.T + shading[size], dtype=np.float32))
        for keyframe, size, own in zip(
            coarse.warped, sizes, fields + photometry.log_gains[..., None, None], strict=True
        )
    }


def _through_nodes() -> Array:
    """(LATTICE, NODES): evaluates the polynomial through the nodes, since straight pieces would leave creases."""
    powers, nodes = (np.vander(np.linspace(-1, 1, count), NODES) for count in (LATTICE, NODES))
    return np.asarray(powers @ np.linalg.inv(nodes))
