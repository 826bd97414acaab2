"""Joining matches into landmarks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from spwarp_stream.mapping.adjustment.landmarks import groups


@given(st.integers(1, 200), st.integers(0, 250))
def test_groups_are_connected_components(count, pairs):
    first, second = np.random.default_rng([count, pairs]).integers(0, count, (2, pairs))
    edges = coo_array((np.ones(pairs), (first, second)), shape=(count, count))
    assert groups(first, second, count).tolist() == connected_components(edges, directed=False)[1].tolist()
