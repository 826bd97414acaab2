"""The mesh system, solved by conjugate gradients with a pyamg preconditioner."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
import scipy.sparse

from ..errors import AlignmentError
from ..runtime.types import Array
from .rows import Unknowns

TOLERANCE = 0.01  # pixels
_MOST_STEPS = 600


def solve(matrix: Any, rhs: Array, unknowns: Unknowns, start: Array | None = None) -> Array:
    import os, pickle
    if os.environ.get("DUMP"): pickle.dump((matrix, rhs, unknowns), open(os.environ["DUMP"], "wb"))
    import scipy.sparse.linalg as L
    return L.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(rhs)
