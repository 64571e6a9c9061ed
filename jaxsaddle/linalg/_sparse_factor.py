"""``LDLᵀ`` of a sparse symmetric matrix in float64. This is the only file that knows feral."""

from typing import NamedTuple

import feral  # type: ignore[import-untyped]
import numpy as np

from jaxsaddle._checks import MAX_FACTOR_BYTES
from jaxsaddle.linalg._pattern import Pattern

_OPERATIONS_PER_ENTRY = 30_000  # Chosen. A factor may cost as much as a few thousand products.
_BYTES_PER_ENTRY = 16  # Of the factor. Chosen: a float64, and as much again for its overhead.


class FactorCost(NamedTuple):
    bytes: int
    operations: float

    def is_affordable(self, entries: int) -> bool:
        """For a matrix with so many."""
        is_quick = self.operations <= _OPERATIONS_PER_ENTRY * entries
        return is_quick and self.bytes <= MAX_FACTOR_BYTES


class Triangle:
    """The half of a symmetric pattern that a factorisation reads. It must hold the diagonal."""

    def __init__(self, pattern: Pattern) -> None:
        size, rows = pattern.shape[0], pattern.nonzero()[0]
        self._is_read = pattern.indices >= rows
        self._indices = pattern.indices[self._is_read].astype(np.int64)
        self._starts = np.searchsorted(rows[self._is_read], np.arange(size + 1)).astype(np.int64)

    def of(self, values: np.ndarray, shift: np.ndarray | float = 0.0) -> feral.CscMatrix:
        entries = values[self._is_read]
        entries[self._starts[:-1]] += shift
        return feral.CscMatrix(len(self._starts) - 1, self._starts, self._indices, entries)

    def cost(self) -> FactorCost:
        """From the pattern alone."""
        symbolic = feral.analyze(self.of(np.ones(len(self._is_read))))
        memory = _BYTES_PER_ENTRY * symbolic.factor_nnz_estimate + symbolic.peak_contrib_bytes
        return FactorCost(memory, float(np.sum(np.square(symbolic.col_counts, dtype=float))))


class Factorizer:
    """It orders one pattern once, and holds one factor at a time. Matrices must be balanced."""

    def __init__(self, triangle: Triangle) -> None:
        self._triangle, self._solver = triangle, feral.Solver(parallel=False, scaling="none")
        self._factored: tuple[np.ndarray, np.ndarray | float, int] | None = None

    def positives(self, values: np.ndarray, shift: np.ndarray | float) -> int:
        """The number of positive eigenvalues, with ``shift`` added to the diagonal, or else −1."""
        held = self._factored
        if held is None or held[0] is not values or not np.array_equal(held[1], shift):
            self._solver.invalidate_factors()  # Else two factors would be held at once.
            try:
                inertia = self._solver.factor(self._triangle.of(values, shift))[1]
            except feral.FeralError:
                inertia = None
            self._factored = held = values, shift, -1 if inertia is None else inertia.n_pos
        return held[2]

    def solve(self, values: np.ndarray, shift: np.ndarray | float, right: np.ndarray) -> np.ndarray:
        if self.positives(values, shift) < 0 or not np.isfinite(right).all():
            return np.full_like(right, np.nan)
        return self._solver.solve(np.ascontiguousarray(right))
