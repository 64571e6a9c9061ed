"""A sparse matrix from a few products (Curtis, Powell and Reid).

Columns that share no row get one colour. A product with their sum holds each of their entries.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from jaxsaddle.linalg._sparsity_pattern import long_rows

_COLOURS_PER_ENTRY = 2  # Of the longest row.


class Colouring:
    """Of a ``pattern`` with sorted indices. A symmetric one is assembled exactly symmetric."""

    def __init__(self, pattern: csr_array, is_symmetric: bool) -> None:
        self.pattern, lengths = pattern, np.diff(pattern.indptr)
        rows, columns = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths), pattern.indices
        if is_symmetric:
            is_long = long_rows(lengths, _COLOURS_PER_ENTRY)
            self._colours = np.empty(len(lengths), np.int32)
            self._colours[~is_long] = _greedy_colours(pattern[~is_long][:, ~is_long])
            self._colours[is_long] = self._colours[~is_long].max() + 1 + np.arange(is_long.sum())
            is_mirrored = np.where(is_long[rows] == is_long[columns], rows < columns, is_long[rows])
            rows, columns = np.where(is_mirrored, (columns, rows), (rows, columns))
        else:
            self._colours = _greedy_colours(pattern)
        colours = self._colours[columns]
        order = np.argsort(colours, kind="stable").astype(np.int32)
        groups = np.split(order, np.cumsum(np.bincount(colours))[:-1])
        self._entries = [(places, rows[places]) for places in groups]

    @property
    def products(self) -> int:
        return len(self._entries)

    def assemble(self, product: Callable[[np.ndarray], np.ndarray]) -> csr_array:
        values = np.empty(self.pattern.nnz)
        for colour, (places, rows) in enumerate(self._entries):
            values[places] = product(self._colours == colour)[rows]
        return csr_array((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)


def _greedy_colours(pattern: csr_array) -> np.ndarray:
    """Each column takes the first colour that none of its rows has seen."""
    by_column = pattern.tocsc()
    rows_of, seen, colours = memoryview(by_column.indices), [0] * pattern.shape[0], []
    for start, end in itertools.pairwise(by_column.indptr.tolist()):
        rows, taken = rows_of[start:end], 0
        for row in rows:
            taken |= seen[row]
        lowest_free_bit = ~taken & (taken + 1)
        for row in rows:
            seen[row] |= lowest_free_bit
        colours.append(lowest_free_bit.bit_length() - 1)
    return np.array(colours, np.int32)
