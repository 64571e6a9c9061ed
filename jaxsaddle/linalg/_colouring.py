"""A sparse matrix from a few products (Curtis, Powell and Reid).

Columns that share no row get one colour. A product with their sum holds each of their entries.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxsaddle.linalg._pattern import Pattern
from jaxsaddle.linalg._sparsity_pattern import long_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COLOURS_PER_ENTRY = 2  # Of the longest row.


class Colouring:
    """Of a ``pattern``. A symmetric one is assembled exactly symmetric.

    Its block beyond the first ``probed`` rows and columns may be known to be zero, and is not read.
    """

    def __init__(self, pattern: Pattern, is_symmetric: bool, probed: int | None = None) -> None:
        self.pattern, lengths = pattern, np.diff(pattern.indptr)
        rows, columns = pattern.nonzero()
        if is_symmetric:
            is_long = long_rows(lengths, _COLOURS_PER_ENTRY)
            is_shared = ~is_long & (np.arange(len(lengths)) < (probed or len(lengths)))
            self._colours = np.full(len(lengths), -1, np.int32)
            is_read = is_shared[rows] & ~is_long[columns]
            counts = np.bincount(rows[is_read], minlength=len(lengths))[is_shared]
            starts, shape = np.append(0, np.cumsum(counts)), (len(counts), len(lengths))
            self._colours[is_shared] = _greedy_colours(Pattern(starts, columns[is_read], shape))
            self._colours[is_long] = self._colours.max() + 1 + np.arange(is_long.sum())
            is_mirrored = np.where(is_long[rows] == is_long[columns], rows < columns, is_long[rows])
            rows, columns = np.where(is_mirrored, (columns, rows), (rows, columns))
        else:
            self._colours = _greedy_colours(pattern.transposed())
        colours, self.products = self._colours[columns], int(self._colours.max()) + 1
        order = np.argsort(colours, kind="stable").astype(np.int32)
        groups = np.split(
            order, np.cumsum(np.bincount(colours + 1, minlength=self.products + 1))[:-1]
        )
        self._entries = [(places, rows[places]) for places in groups[1:]]

    def probes(self) -> Iterator[np.ndarray]:
        """The mask of each colour's columns."""
        return (self._colours == colour for colour in range(self.products))

    def entries(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """From the product with each of the ``probes``."""
        values = np.zeros(self.pattern.nnz)
        for (places, rows), image in zip(self._entries, images, strict=False):
            values[places] = image[rows]
        return values

    def assemble(self, product: Callable[[np.ndarray], np.ndarray]) -> "csr_array":
        return self.pattern.matrix(self.entries(map(product, self.probes())))


def _greedy_colours(by_column: Pattern) -> np.ndarray:
    """Each column takes the first colour that none of its rows has seen."""
    rows_of, seen, colours = by_column.indices.data, [0] * by_column.shape[1], []
    for start, end in itertools.pairwise(by_column.indptr.tolist()):
        rows, taken = rows_of[start:end], 0
        for row in rows:
            taken |= seen[row]
        lowest_free_bit = ~taken & (taken + 1)
        for row in rows:
            seen[row] |= lowest_free_bit
        colours.append(lowest_free_bit.bit_length() - 1)
    return np.array(colours, np.int32)
