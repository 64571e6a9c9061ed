"""The pattern of a sparse KKT matrix, and its two blocks as matrices of their own."""

from typing import NamedTuple

import numpy as np

from jaxsaddle.linalg._colouring import Colouring
from jaxsaddle.linalg._pattern import Pattern
from jaxsaddle.linalg._sparse_factor import Triangle


class _Block(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]


class SparseMatrix:
    """Rows, columns and entries, in the order of CSR. It has the methods of ``DenseMatrix``."""

    def __init__(self, block: _Block, entries: np.ndarray) -> None:
        self.block, self.entries = block, entries

    def _sums(self, entries: np.ndarray, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
        rows, columns, shape = self.block
        if is_transposed:
            rows, columns, shape = columns, rows, shape[::-1]
        sums = np.bincount(rows, entries * vector[columns], shape[0])
        return sums.astype(vector.dtype, copy=False)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self._sums(self.entries, vector, False)

    def transposed_times(self, rows: np.ndarray) -> np.ndarray:
        return self._sums(self.entries, rows, True)

    def _lengths(self, weights: np.ndarray, is_transposed: bool) -> np.ndarray:
        squares = self._sums(self.entries**2, weights.astype(float) ** 2, is_transposed)
        return np.sqrt(squares).astype(weights.dtype)

    def row_lengths(self, weights: np.ndarray) -> np.ndarray:
        return self._lengths(weights, False)

    def column_lengths(self, weights: np.ndarray) -> np.ndarray:
        return self._lengths(weights, True)

    def term_sizes(self, sizes: np.ndarray) -> np.ndarray:
        return self._sums(np.abs(self.entries), sizes, False)

    def transposed_term_sizes(self, rows: np.ndarray) -> np.ndarray:
        return self._sums(np.abs(self.entries), np.abs(rows), True)

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "SparseMatrix":
        rows, columns, _ = self.block
        return SparseMatrix(self.block, left[rows] * self.entries * right[columns])

    def diagonal(self) -> np.ndarray:
        return self.entries[self.block.rows == self.block.columns]

    def is_finite(self) -> np.bool_:
        return np.isfinite(self.entries).all()


class KKTStructure:
    """The ``pattern`` of the whole matrix, with its diagonal, and where each block lies in it."""

    def __init__(self, pattern: Pattern, size: int) -> None:
        self.pattern, count = pattern, pattern.shape[0] - size
        self.triangle = Triangle(pattern)
        self.colouring = Colouring(pattern, is_symmetric=True, probed=size)
        rows, columns = (each.astype(np.intp) for each in pattern.nonzero())
        self._in_hessian = np.flatnonzero((rows < size) & (columns < size))
        self._in_jacobian = np.flatnonzero((rows >= size) & (columns < size))
        self._in_diagonal = np.flatnonzero(rows == columns)
        self._hessian = _Block(rows[self._in_hessian], columns[self._in_hessian], (size, size))
        places = rows[self._in_jacobian] - size, columns[self._in_jacobian]
        self._jacobian = _Block(*places, (count, size))
        self._in_transpose = np.flatnonzero((rows < size) & (columns >= size))
        self._transposed = np.lexsort(places)

    def blocks(self, entries: np.ndarray) -> tuple[SparseMatrix, SparseMatrix]:
        """The Jacobian and the Hessian."""
        return (
            SparseMatrix(self._jacobian, -entries[self._in_jacobian]),
            SparseMatrix(self._hessian, entries[self._in_hessian]),
        )

    def triangle_entries(
        self, hessian: SparseMatrix, jacobian: SparseMatrix, diagonal: np.ndarray
    ) -> np.ndarray:
        """Those of ``[[W, Jᵀ], [J, 0]] + diag(diagonal)`` that a factorisation reads."""
        entries = np.zeros(self.pattern.nnz)
        entries[self._in_hessian] = hessian.entries
        entries[self._in_transpose] = jacobian.entries[self._transposed]
        entries[self._in_diagonal] += diagonal
        return entries
