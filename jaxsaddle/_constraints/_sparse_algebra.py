"""KKT systems as sparse matrices, on NumPy. The signs of ``LDLᵀ`` say whether one is definite."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsaddle._constraints._balanced import FIRM, Diagonal, Factor, residuals
from jaxsaddle._constraints._problem import Model
from jaxsaddle._constraints._sparse_blocks import SparseMatrix
from jaxsaddle._constraints._sparse_derivatives import SparseDerivatives
from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._shift_invert import ROUGH, top_eigenvector
from jaxsaddle.linalg._vectors import Scalar

_MOST_SOLVES = 3
_BACKWARD_ERROR = 1e-13


class _System(NamedTuple):
    """The entries of the matrix, once its rows and columns are multiplied by ``weights``."""

    entries: Any
    weights: Any


class SparseAlgebra:
    """It computes in float64, whatever the user's precision."""

    resolution = 1e-8  # Pivots are chosen for sparsity too, so rounding errors grow.

    def __init__(self, derivatives: SparseDerivatives) -> None:
        self._derivatives = derivatives

    @property
    def products(self) -> int:
        return self._derivatives.products

    def model(self, x: Array, multipliers: Array, share: Scalar) -> Model:
        return self._derivatives.model(x, multipliers, share)

    def factor(self, model: Model, diagonal: Diagonal) -> Factor:
        is_free, stiffness, row_stiffness = (np.asarray(each, float) for each in diagonal)
        hessian, jacobian = model.hessian, model.jacobian
        assert isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)
        own = is_free / np.sqrt(1 + np.abs(stiffness) + np.abs(hessian.diagonal()))
        of_rows = np.sqrt(row_stiffness / (1 + row_stiffness))
        diagonals = np.where(is_free, stiffness * own**2, 1), -1 / (1 + row_stiffness)
        entries = self._derivatives.structure.triangle_entries(
            hessian.scaled(own, own), jacobian.scaled(of_rows, own), np.concatenate(diagonals)
        )
        system = _System(entries, np.concatenate([own, of_rows]))
        return Factor(diagonal, xp.bool_(self._positives(system) == len(own)), system)

    def _positives(self, system: _System) -> int:
        if not np.isfinite(system.entries).all():
            return -1
        return self._derivatives.factorizer.positives(system.entries, 0.0)

    def blank_factor(self, diagonal: Diagonal) -> Factor:
        return Factor(diagonal, xp.bool_(False), None)

    def solve(self, model: Model, factor: Factor, a: Array, b: Array) -> tuple[Array, Array]:
        if not factor.is_definite:
            return a * math.nan, b * math.nan
        (entries, weights), size = factor.data, len(a)
        right = weights * np.concatenate([a, b])
        solution, left = np.zeros_like(right), right
        for _ in range(_MOST_SOLVES):
            solution += self._derivatives.factorizer.solve(entries, 0.0, left)
            dx, dy = weights[:size] * solution[:size], -weights[size:] * solution[size:]
            left = weights * np.concatenate(residuals(model, factor.diagonal, a, b, dx, dy))
            if vectors.max_abs(left) <= _BACKWARD_ERROR * vectors.max_abs(right):
                break
        return dx.astype(a.dtype), dy.astype(a.dtype)

    def compliance(self, model: Model, factor: Factor, force: Array) -> Array:
        return self.solve(model, factor, force, xp.zeros_like(factor.diagonal.of_rows))[0]

    def count_flat(self, model: Model, factor: Factor, level: float) -> Array:
        lowered = self.factor(model, factor.diagonal.shifted(-2 * level))
        return xp.int32(len(model.grad) - self._positives(lowered.data))

    def lowest(self, model: Model, factor: Factor, sizes: Array) -> tuple:
        """By Lanczos on the inverse. The bound is the one that the factor's shift proves."""
        shares, stiffness = sizes / sizes.max(), factor.diagonal.of_variables

        def inverse(vector: Any) -> Array:
            return shares * self.compliance(model, factor, shares * vector)

        top = top_eigenvector(inverse, draws.scattered_like(xp.uint32(0), sizes), ROUGH)
        direction = vectors.normalize(inverse(top))
        eigenvalue = vectors.dot(direction / sizes, model.hessian.times(direction / sizes))
        bound = np.min(-stiffness / sizes / sizes, where=stiffness <= FIRM, initial=math.inf)
        return eigenvalue, np.minimum(bound, eigenvalue), direction

    def are_independent(self, model: Model, factor: Factor) -> Array:
        """It does not count them."""
        return xp.bool_(True)
