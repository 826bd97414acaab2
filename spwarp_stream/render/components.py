"""Connected sets of pixels, for steps that every stitch takes."""

import numpy as np

from ..mapping.adjustment.landmarks import groups
from ..runtime.types import Indices, Mask


def connected_components(marked: Mask) -> Indices:
    """A label for each connected set of marked pixels, and one for unmarked pixels. Quicker than importing ndimage."""
    starts = marked & np.diff(marked, axis=1, prepend=False)
    runs = np.cumsum(starts).reshape(marked.shape) * marked
    touching = marked[1:] & marked[:-1] & (starts[1:] | starts[:-1])
    return groups(runs[1:][touching], runs[:-1][touching], int(runs.max()) + 1)[runs]
