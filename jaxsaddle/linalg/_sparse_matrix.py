"""A sparse symmetric matrix in float64: its products, the signs of its eigenvalues, and solves."""

import functools
import math
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from jaxsaddle.linalg._equilibration import Balance, equilibrate_rows
from jaxsaddle.linalg._pattern import Pattern, row_major_keys
from jaxsaddle.linalg._sparse_factor import Factorizer

Shift: TypeAlias = np.ndarray | float  # What is added to the diagonal.

_BACKWARD_ERROR = 1e-11
_REFINEMENTS = 3
_SHIFT_RATIO = 4


class SparseSymmetric:
    """Every diagonal entry is stored. Matrices of one pattern share their ``factorizer``."""

    def __init__(self, entries: csr_array, factorizer: Factorizer) -> None:
        self._entries, self._factorizer = entries, factorizer
        self.size = entries.shape[0]

    def _with(self, values: np.ndarray) -> "SparseSymmetric":
        entries = self._entries
        return SparseSymmetric(
            csr_array((values, entries.indices, entries.indptr), entries.shape), self._factorizer
        )

    def _by_row(self, vector: np.ndarray) -> np.ndarray:
        return np.repeat(vector, np.diff(self._entries.indptr))

    def _by_column(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._entries.indices]

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
        return self._entries.diagonal()

    @functools.cached_property
    def _row_sums(self) -> np.ndarray:
        return np.add.reduceat(np.abs(self._entries.data), self._entries.indptr[:-1])

    @functools.cached_property
    def norm(self) -> float:
        """At least the largest eigenvalue's size. It is finite only if every entry is."""
        return float(self._row_sums.max())

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self._entries @ vectors

    def balance(self, guess: np.ndarray) -> Balance:
        sizes, starts = np.abs(self._entries.data), self._entries.indptr[:-1]

        def row_maxima(weights: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(sizes * self._by_column(weights), starts)

        return equilibrate_rows(np.abs(self._diagonal), row_maxima, lambda: guess)

    def scaled(self, weights: np.ndarray) -> "SparseSymmetric":
        """``W A W``."""
        return self._with(self._by_row(weights) * self._entries.data * self._by_column(weights))

    def with_held_rows(self, is_held: np.ndarray, diagonal: float = 1) -> "SparseSymmetric":
        """The held rows and columns keep only this ``diagonal``, which sets them apart."""
        if not is_held.any():
            return self
        is_diagonal = self._by_row(np.arange(self.size)) == self._entries.indices
        is_apart = self._by_row(is_held) | self._by_column(is_held)
        return self._with(np.where(is_apart, diagonal * is_diagonal, self._entries.data))

    def count_below(self, level: float) -> int:
        """The number of eigenvalues that are at most ``level``, or −1 if that is not known."""
        positives = self._factorizer.positives(self._entries.data, -level)
        return self.size - positives if positives >= 0 else -1

    def is_definite(self, shift: Shift) -> bool:
        if not (self.norm < math.inf and np.all(self._diagonal + shift > 0)):
            return False
        return self._factorizer.positives(self._entries.data, shift) == self.size

    def solve(self, right: np.ndarray, shift: Shift) -> np.ndarray:
        """For one vector. It is NaN unless the residual confirms it."""
        right = right.astype(float)
        solution, residual = np.zeros_like(right), right
        for _ in range(_REFINEMENTS if self.norm < math.inf else 0):
            solution = solution + self._factorizer.solve(self._entries.data, shift, residual)
            residual = right - self.times(solution) - shift * solution
            terms = self.norm * np.abs(solution).max() + np.abs(right).max()
            if np.abs(residual).max() <= _BACKWARD_ERROR * terms:
                return solution
        return np.full_like(right, math.nan)

    def least_definite_shift(self, too_small: float, guess: float = math.inf) -> float:
        """A shift that makes the matrix positive definite, within a factor of 4 of the least.

        The search starts at the ``guess`` or at Gershgorin's bound, with strides that square.
        """
        discs = self._row_sums - np.abs(self._diagonal) - self._diagonal
        low = max(too_small, -float(self._diagonal.min()))
        high = (1 + 2**-10) * float(discs.max(initial=0)) + 2 * too_small
        trial, stride = min(guess, high / _SHIFT_RATIO), float(_SHIFT_RATIO)
        while _SHIFT_RATIO * low < high < math.inf:
            trial = trial if low < trial < high else math.sqrt(low * high)
            if self.is_definite(trial):
                high, trial = trial, trial / stride
            else:
                low, trial = trial, trial * stride
            stride = min(stride * stride, 2.0**16)
        return high


def on_pattern(matrix: csr_array, pattern: Pattern) -> csr_array:
    """The ``matrix``, with zeros stored for the other entries of a ``pattern`` that covers it."""
    stored = Pattern(matrix.indptr, matrix.indices, matrix.shape)
    keys, own = (row_major_keys(*each.nonzero(), each.shape[1]) for each in (pattern, stored))
    values = np.zeros(pattern.nnz)
    values[np.searchsorted(keys, own)] = matrix.data
    return pattern.matrix(values)
