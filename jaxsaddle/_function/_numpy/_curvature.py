"""The Hessian of a function in NumPy by differences, with its error, kept while it holds.

A fit has ``JᵀJ`` exactly, so only the rest is differenced.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsaddle._engine import xp
from jaxsaddle._function._misfit import loss_curvatures
from jaxsaddle._function._numpy._function import NumPyFunction
from jaxsaddle.linalg._equilibration import equilibrate_matrix
from jaxsaddle.linalg._vectors import Operator

FEW_VARIABLES = 16  # Up to this many, a Hessian costs little more than a measure of the noise.
_MOST_VARIABLES = 2000  # For a matrix in the place of products.
_SUSPECT_ERROR = 0.05
_LARGEST_ERROR = 0.5


class _Hessian(NamedTuple):
    """It holds as well for a move of up to ``reach`` from ``x``, within its ``generation``."""

    x: np.ndarray
    reach: np.ndarray
    generation: int
    matrix: np.ndarray
    error: float
    is_rough: bool


class Curvature:
    """``error`` is that of the last matrix or operator, as a share of its balanced norm."""

    def __init__(self, function: NumPyFunction) -> None:
        self._function, self.error = function, 0.0
        self._last: _Hessian | None = None

    @property
    def is_rough(self) -> bool:
        return self._last is not None and self._last.is_rough

    def _kept_at(self, x: np.ndarray) -> _Hessian | None:
        last = self._last
        is_current = last is not None and last.generation == self._function.generation
        return last if last and is_current and np.all(np.abs(x - last.x) <= last.reach) else None

    def matrix(self, x: np.ndarray) -> np.ndarray:
        function = self._function
        if not np.isfinite(function.grad(x)).any():
            return np.full((len(x), len(x)), np.nan)
        if (found := self._kept_at(x)) is None:
            if function.has_jac and len(x) > FEW_VARIABLES and not function.is_calibrated_near(x):
                function.calibrate(x)
            found = self._taken(x)
            if function.has_jac and found.error > _SUSPECT_ERROR and function.calibrate(x):
                found = self._taken(x)
        self._last, self.error = found, found.error
        return found.matrix

    def _taken(self, x: np.ndarray) -> _Hessian:
        function, known = self._function, np.zeros((len(x), len(x)))
        if function.is_fit:
            matrix, loss = function.derivative(x), function.calls.reading.loss
            assert loss is not None
            curvatures = loss_curvatures(function.residuals(x), loss)
            known = np.transpose([matrix.T @ (curvatures * (matrix @ e)) for e in np.eye(len(x))])
        rest, errors, reach, is_rough = function.second_derivatives(
            x, function.output_weights(x), known
        )
        is_inside = (function.box.lower < x) & (x < function.box.upper)
        error = _share(known + rest, errors, is_inside) + function.gauss_newton_error
        if function.has_jac and not np.any(known + rest):  # The steps may have been too short.
            error = max(error, 2 * _SUSPECT_ERROR * (not function.is_calibrated_near(x)))
        error, is_any_rough = min(error, _LARGEST_ERROR), bool(np.any(is_rough & is_inside))
        return _Hessian(x, reach, function.generation, known + rest, error, is_any_rough)

    def operator(self, x: np.ndarray, careful: Operator) -> Operator:
        """Products, until they have cost half as much as the matrix, which then gives the rest."""
        function, numbers = self._function, itertools.count(1)
        kept = self._kept_at(x)
        self.error = kept.error if kept else min(function.resolution.error, _LARGEST_ERROR)

        def product(vector: np.ndarray) -> np.ndarray:
            is_repaid = 2 * next(numbers) > len(x) and len(x) <= _MOST_VARIABLES
            if kept or is_repaid:
                return self.matrix(x) @ vector
            found = function.forward_product(x, vector)
            return careful(vector) if found is None else found

        return product


def _share(matrix: np.ndarray, errors: list[np.ndarray], is_inside: np.ndarray) -> float:
    """The largest of the errors over the matrix, by their balanced norms."""
    block = np.ix_(is_inside, is_inside)
    if not (is_inside.any() and np.isfinite(matrix[block]).all()):
        return 0.0
    inner: Any = matrix[block]
    weights, is_empty, _ = equilibrate_matrix(inner, lambda: xp.ones_like(inner[0]))
    weights = weights * ~is_empty

    def norm(entries: np.ndarray) -> Any:
        return np.linalg.norm(np.nan_to_num(weights[:, None] * entries[block] * weights), 2)

    return max(map(norm, errors)) / max(norm(matrix), 1)
