"""KKT systems as dense matrices, in either engine.

JAX has no factorisation of an indefinite matrix that counts its signs, and ``W + P + JᵀΓJ`` would
lose W in the rounding of its last term. So the stiff terms are factored by QR, as
``RᵀR = C + JᵀΓJ`` for a diagonal C that is as large as ``W + P``. What remains,
``I + R⁻ᵀ(W + P − C)R⁻¹``, is well scaled, and has a Cholesky factor if the system is definite.
"""

import math

from jaxsaddle._constraints._balanced import FIRM, Diagonal, Factor, residuals
from jaxsaddle._constraints._matrices import entries_of
from jaxsaddle._constraints._problem import Model, Problem
from jaxsaddle._engine import Array, repeat, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import lowest_in_span
from jaxsaddle.linalg._vectors import Scalar, matmul

_SOLVES = 3  # The second one refines dx, and the third dy.


class DenseAlgebra:
    """A factor's data is a root T of the inverse: ``TᵀT (W + P + JᵀΓJ) = I``."""

    resolution = 0.0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @property
    def products(self) -> int:
        return len(self._problem.box.lower)

    def model(self, x: Array, multipliers: Array, share: Scalar) -> Model:
        return self._problem.model(x, multipliers, share)

    def factor(self, model: Model, diagonal: Diagonal) -> Factor:
        is_free, stiffness, row_stiffness = diagonal
        hessian = xp.where(is_free[:, None] & is_free, entries_of(model.hessian), 0)
        pulls = xp.where(is_free, xp.sqrt(row_stiffness)[:, None] * entries_of(model.jacobian), 0)
        excess = xp.sum(xp.abs(hessian), axis=1) + vectors.epsilon(hessian) ** 0.5
        stiffness, identity = (
            xp.where(is_free, stiffness, 1),
            xp.eye(len(excess), dtype=excess.dtype),
        )
        cover = excess + xp.abs(stiffness)
        inverse = xp.inverse_triangle(xp.concatenate([pulls, identity * xp.sqrt(cover)]))
        rest = matmul(inverse.T, matmul(hessian + identity * (stiffness - cover), inverse))
        root = is_free * matmul(xp.inverse_cholesky(identity + rest), inverse.T)
        return Factor(diagonal, xp.isfinite(xp.sum(root)), root)

    def blank_factor(self, diagonal: Diagonal) -> Factor:
        stiffness = diagonal.of_variables
        return Factor(diagonal, xp.bool_(False), xp.zeros(stiffness.shape * 2, stiffness.dtype))

    def solve(self, model: Model, factor: Factor, a: Array, b: Array) -> tuple[Array, Array]:
        root, jacobian, stiffness = factor.data, model.jacobian, factor.diagonal.of_rows
        a = xp.where(factor.diagonal.is_free, a, 0)

        def improve(_: Array, solution: tuple[Array, Array]) -> tuple[Array, Array]:
            forces, gaps = residuals(model, factor.diagonal, a, b, *solution)
            dx = matmul(matmul(root, forces + jacobian.transposed_times(stiffness * gaps)), root)
            return solution[0] + dx, solution[1] + stiffness * (gaps - jacobian.times(dx))

        return repeat(0, _SOLVES, improve, (xp.zeros_like(a), xp.zeros_like(b)))

    def compliance(self, model: Model, factor: Factor, force: Array) -> Array:
        return matmul(matmul(factor.data, xp.where(factor.diagonal.is_free, force, 0)), factor.data)

    def count_flat(self, model: Model, factor: Factor, level: float) -> Array:
        """Each adds about 1 to this trace of the inverse."""
        return xp.round(level * xp.sum(factor.data**2)).astype(xp.int32)

    def lowest(self, model: Model, factor: Factor, sizes: Array) -> tuple[Array, Array, Array]:
        tangents, is_tangent = self._tangents(model, factor)
        hessian = entries_of(model.hessian.scaled(1 / sizes, 1 / sizes))
        lowest, direction = lowest_in_span(hessian, sizes[:, None] * tangents, is_tangent)
        return lowest, lowest, direction

    def are_independent(self, model: Model, factor: Factor) -> Array:
        held = xp.sum(~_free(factor.diagonal)) + xp.sum(factor.diagonal.of_rows > FIRM)
        return xp.sum(~self._tangents(model, factor)[1]) == held

    def _tangents(self, model: Model, factor: Factor) -> tuple[Array, Array]:
        """An orthonormal basis, and which of its columns keep every held row and variable."""
        rows = xp.where((factor.diagonal.of_rows > FIRM)[:, None], entries_of(model.jacobian), 0)
        normals = xp.concatenate([rows, xp.diag(~_free(factor.diagonal)).astype(rows.dtype)])
        normals = xp.where(xp.abs(normals) < math.inf, normals, 0)
        _, lengths, axes = xp.svd(xp.linalg.qr(normals, mode="r"))  # It needs no tall factor.
        return axes.T, lengths <= vectors.epsilon(rows) ** 0.6


def _free(diagonal: Diagonal) -> Array:
    return diagonal.is_free & (diagonal.of_variables <= FIRM)
