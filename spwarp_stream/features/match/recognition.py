"""Which earlier images look like this one, at a cost that does not grow with their number.

Descriptors are hashed by the signs of random projections into buckets of fixed size. Each
descriptor of a query votes for the images that hold a close one in its buckets.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ...runtime.jit import kernel
from ...runtime.types import Array, Indices

_TABLES = 12  # each is another chance for two close descriptors to share a bucket
_BITS = 14  # per hash; more would part close descriptors, fewer would crowd the buckets
_SLOTS = 8  # descriptors per bucket, which bounds a query's cost; a full bucket overwrites one
_MAX_SQUARED_DISTANCE = 190**2  # between descriptors of length 512; a vote fades to nothing here
_FIRST_CAPACITY = 1024  # descriptors; it at least doubles when full


@dataclass
class _Query:
    descriptors: Array
    buckets: Indices
    scores: Array | None = None


class PlaceIndex:
    """Place recognition by locality-sensitive hashing, which needs no trained vocabulary."""

    def __init__(self) -> None:
        planes = np.random.default_rng(0).standard_normal((16, 8, _TABLES * _BITS))  # by SIFT's cells and bins
        # All descriptors are strong in the same orientation bins. Planes that sum to zero in each bin ignore that.
        self._planes = (planes - planes.mean(axis=0)).reshape(128, -1).astype(np.float32)
        self._buckets = np.zeros((_TABLES << _BITS, _SLOTS), np.int32)  # row numbers; 0 is empty
        self._filled = np.zeros(len(self._buckets), np.uint8)
        self._descriptors = np.zeros((_FIRST_CAPACITY, 128), np.uint8)
        self._owners = np.zeros(_FIRST_CAPACITY, np.int32)  # each descriptor's image
        self._rows, self._images = 1, 0
        self._latest: _Query | None = None  # a photo is looked up to be placed, and again as it is added

    def copy(self) -> "PlaceIndex":
        other = copy(self)
        other._buckets, other._filled, other._latest = self._buckets.copy(), self._filled.copy(), None
        other._descriptors, other._owners = self._descriptors.copy(), self._owners.copy()
        return other

    def _query(self, descriptors: Array) -> _Query:
        if self._latest is None or self._latest.descriptors is not descriptors:
            self._latest = _Query(descriptors, self._hash(descriptors))
        return self._latest

    def _hash(self, descriptors: Array) -> Indices:
        """(N, tables): each descriptor's buckets."""
        signs = (descriptors.astype(np.float32) @ self._planes > 0).reshape(-1, _BITS).astype(np.float32)
        codes = signs @ 2 ** np.arange(_BITS, dtype=np.float32)
        return np.asarray(codes.reshape(-1, _TABLES).astype(np.int64) + (np.arange(_TABLES) << _BITS))

    def add(self, descriptors: Array) -> None:
        """Remember the next image. Images are numbered from 0."""
        rows = np.arange(self._rows, self._rows + len(descriptors))
        self._rows += len(rows)
        if self._rows > len(self._owners):
            self._descriptors = np.pad(self._descriptors, ((0, self._rows), (0, 0)))
            self._owners = np.pad(self._owners, (0, self._rows))
        self._descriptors[rows], self._owners[rows] = descriptors, self._images
        self._images += 1
        buckets, self._latest = self._query(descriptors).buckets, None
        filled = self._filled[buckets]
        self._filled[buckets] = np.minimum(filled + 1, _SLOTS)
        self._buckets[buckets, np.where(filled < _SLOTS, filled, rows[:, None] % _SLOTS)] = rows[:, None]

    def votes(self, descriptors: Array) -> Array:
        """A score for each image so far."""
        query = self._query(descriptors)
        if query.scores is None:
            query.scores = np.zeros(self._images)
            if self._images:
                _vote(descriptors, query.buckets, self._buckets, self._descriptors, self._owners, query.scores)
        return query.scores


@kernel("u1[2] i8[2] i4[2] u1[2] i4[1] f8[1]!")
def _vote(queries: Array, codes: Array, buckets: Array, descriptors: Array, owners: Array, scores: Array) -> None:
    images, strengths = np.empty(_TABLES * _SLOTS, np.int32), np.empty(_TABLES * _SLOTS)
    rows = np.empty(_TABLES * _SLOTS, np.int32)
    for query in range(len(queries)):
        wanted, count, found = queries[query], 0, 0
        for k in range(_TABLES * _SLOTS):  # all at once, so that the waits for memory overlap
            rows[found] = buckets[codes[query, k // _SLOTS], k % _SLOTS]
            found += rows[found] != 0
        for row in rows[:found]:
            stored, square = descriptors[row], np.int32(0)
            for i in range(128):
                difference = np.int32(np.int32(wanted[i]) - np.int32(stored[i]))
                square = np.int32(square + np.int32(difference * difference))
            if square < _MAX_SQUARED_DISTANCE:
                slot = 0
                while slot < count and images[slot] != owners[row]:
                    slot += 1
                if slot == count:
                    images[slot], strengths[slot] = owners[row], 0.0
                    count += 1
                strengths[slot] = max(strengths[slot], 1 - square / _MAX_SQUARED_DISTANCE)
        for slot in range(count):  # what many images hold says little about any
            scores[images[slot]] += strengths[slot] ** 2 / count
