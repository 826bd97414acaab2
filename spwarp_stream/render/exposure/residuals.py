"""What one camera model leaves between frames: flare, a phone's local tone mapping, a cloud's shadow.

Each frame gets a smooth field of gains for each channel, which closes the gaps over the whole overlap. A seam alone
would have to close them within a narrow band, and that shows in a sky.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...runtime.types import Array, Indices
from .overlaps import CLIPPED, Samples
from .photometry import Photometry

NODES = 5  # along each side of a frame: a field cannot follow a thing that has moved

_PAIRS_PER_FRAME = 400  # ample for so many nodes
_DARK = 20.0  # grey levels: added to the brightness, against which the eye judges a step
_HALF_WEIGHT_CONTRAST = 0.1  # local range over brightness: in texture, misalignment looks like a change of exposure
_OTHER_THING = 0.15  # of the brightness: a gap of this size counts half
_INVISIBLE = 0.008  # of the brightness: the median gap below which there is nothing to close
# Shares of the weight that one node has from flat samples.
_STIFFNESS = 0.015  # between neighbouring nodes
_PRIOR = 0.012  # towards the model: past an overlap, a field fades within half a frame
_HELD = 100.0  # the same for the reference frame


def residual_gains(samples: Samples, photometry: Photometry, reference: int | None) -> Array:
    """(K, 3, NODES, NODES) logarithms, from corner to corner of each frame."""
    count, pairs = len(photometry.log_gains), samples.pairs(np.ones(len(samples.places), bool))
    some = slice(None, None, len(pairs.first) // (_PAIRS_PER_FRAME * count) + 1)
    ends, fields = np.array([pairs.first[some], pairs.second[some]]), np.zeros((3, count * NODES**2))
    colours = photometry.corrected_colours(samples)[:, ends]  # (3, 2, P)
    levels = colours.mean(axis=1)
    gaps = (colours[:, 1] - colours[:, 0]) / (levels + _DARK)
    flatness = 1 / (1 + (samples.ranges / (_HALF_WEIGHT_CONTRAST * (samples.brightness + _DARK))) ** 2)
    weights = flatness[ends].min(axis=0)
    weights = weights / (1 + (np.abs(gaps).max(axis=0) / _OTHER_THING) ** 4)
    weights = weights * (samples.colours[:, ends].max(axis=1) < CLIPPED)
    if weights[np.abs(gaps) > _INVISIBLE].sum() > weights.sum() / 4:
        slopes = levels * (1 - photometry.shoulder * np.minimum(levels / 255, 1)) / (levels + _DARK)  # per log gain
        yields = ~photometry.spoilt[samples.frames[ends[::-1]], None]  # no frame does to a spoilt one
        first, second = (at_samples(samples, ends[end], count).multiply(yields[end]).tocsr() for end in range(2))
        rows = first - second
        priors = np.where(np.arange(count) == reference, _HELD, _PRIOR).repeat(NODES**2)
        smooth = (_membrane(count) + scipy.sparse.diags_array(priors)) * (2 * ends.shape[1] / fields.shape[1])
        for channel in range(3):
            weighted = rows.T.multiply(weights[channel] * slopes[channel]).tocsr()
            normal = weighted.multiply(slopes[channel]) @ rows + smooth
            fields[channel] = scipy.sparse.linalg.spsolve(normal.tocsc(), weighted @ gaps[channel])
    return fields.reshape(3, count, NODES, NODES).swapaxes(0, 1)


def at_samples(samples: Samples, chosen: Indices, count: int) -> scipy.sparse.csr_array:
    """Interpolates the nodes of ``count`` frames at the ``chosen`` samples."""
    places = ((samples.points[:, chosen] + 1) * ((NODES - 1) / 2)).clip(0, NODES - 1.001)
    (left, top), (x, y) = places.astype(int), places % 1
    nodes = ((samples.frames[chosen] * NODES + top) * NODES + left)[:, None] + (0, 1, NODES, NODES + 1)
    shares = np.column_stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])
    entries = shares.ravel(), nodes.ravel(), 4 * np.arange(len(chosen) + 1)
    return scipy.sparse.csr_array(entries, shape=(len(chosen), count * NODES**2))


def _membrane(count: int) -> scipy.sparse.csr_array:
    steps = np.diff(np.eye(NODES), axis=0)
    one_frame = np.kron(steps.T @ steps, np.eye(NODES)) + np.kron(np.eye(NODES), steps.T @ steps)
    return scipy.sparse.kron(scipy.sparse.eye_array(count), _STIFFNESS * one_frame, "csr")
