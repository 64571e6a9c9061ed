"""The same axes for a few parameters of a sparse fit, in a subspace that a few solves span.

On a subspace that holds ``A⁻¹b``, the projection of ``A`` gives ``A⁻¹b`` exactly (Galerkin). So the
subspace holds the solves for the wanted parameters and for the gradient, and their parts in the
null space. Each function gives ``None`` where the dense one must serve.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxsaddle._engine import xp
from jaxsaddle._function import Point
from jaxsaddle._function._misfit import loss_curvatures
from jaxsaddle._function._sparse_objective import SparseCurvature, SparseObjective
from jaxsaddle._model._sparse import SparseModel, scales_from
from jaxsaddle._uncertainty._decompositions import HessianAxes, JacobianAxes, singular_parts
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import finite_eigh

if TYPE_CHECKING:
    from jaxsaddle.linalg._sparse_matrix import SparseSymmetric

_NORMAL_ROUNDING = 2.0**-48  # Of the largest eigenvalue of JᵀJ, which is formed in float64.
_REFINEMENTS = 3


def sparse_hessian_axes(
    objective: SparseObjective, point: Point, is_held: np.ndarray, wanted: np.ndarray
) -> HessianAxes | None:
    hessian = objective.sparse_hessian(point)
    if hessian is None:
        return None
    scales = scales_from(objective, point, hessian)
    is_idle = scales.is_idle & ~is_held & np.isfinite(hessian.matrix.norm)
    model = SparseModel(objective, point, hessian, scales, False, is_held | is_idle)
    vectors_in_span = [model.lowest_mode.vector] if model.shift > 0 else []
    if objective.traits.residuals is None:
        loads = _loads(wanted, scales.weights * point.grad, is_held | is_idle)
        vectors_in_span += _solves(model.matrix, model.matrix.times, model.shift, loads)
    basis = _orthonormal(vectors_in_span, is_held | is_idle)
    values, columns = finite_eigh(basis.T @ model.matrix.times(basis))
    cast = functools.partial(xp.asarray, dtype=point.x.dtype)
    return HessianAxes(cast(values), cast(basis @ columns), cast(model.norm), scales, is_idle)


def sparse_jacobian_axes(
    objective: SparseObjective, point: Point, is_held: np.ndarray, wanted: np.ndarray, loss: str
) -> JacobianAxes | None:
    jacobian = objective.sparse_jacobian(point)
    if jacobian is None:
        return None
    matrix, residuals, dtype = jacobian.matrix, jacobian.residuals, point.x.dtype
    plain = objective.normal_matrix(point, jacobian, np.ones(matrix.shape[0]))
    weights, is_idle = plain.balance.weights, (abs(matrix).sum(axis=0) == 0) & ~is_held
    is_apart = is_held | is_idle
    moving = np.where(is_apart, 0, weights).astype(float)
    loads = _loads(wanted, weights * point.grad, is_apart)

    def solves(row_factors: np.ndarray, formed: SparseCurvature) -> tuple[list[np.ndarray], int]:
        """With ``Jᵀ diag(row_factors) J``. Products through ``J`` keep the digits that it loses."""
        normal = formed.matrix.scaled(weights).with_held_rows(is_apart)
        zero = max(_NORMAL_ROUNDING, (16 * objective.value_epsilon) ** 2) * max(normal.norm, 1)

        def times(vector: np.ndarray) -> np.ndarray:
            return moving * (matrix.T @ (row_factors * (matrix @ (moving * vector))))

        nullity = normal.count_below(zero) if normal.norm < np.inf else 0
        return _solves(normal, times, zero if nullity else -zero, loads), nullity

    vectors_in_span, nullity = solves(np.ones(matrix.shape[0]), plain)
    if residuals.weights is not None:
        factors = np.asarray(loss_curvatures(residuals, loss), float)
        vectors_in_span += solves(factors, objective.normal_matrix(point, jacobian, factors))[0]
    basis = _orthonormal(vectors_in_span, is_apart)
    whitened, values, columns, zero, _ = singular_parts(
        objective, matrix @ (moving[:, None] * basis), xp.zeros(basis.shape[1], bool)
    )
    cast = functools.partial(xp.asarray, dtype=dtype)
    parts = cast(whitened), cast(values), cast(basis @ columns), cast(zero)
    is_datum = (vectors.flatten(residuals.entries)[0] != 0) | (abs(matrix).sum(axis=1) != 0)
    rank = xp.int32(np.sum(~is_apart) - nullity)
    return JacobianAxes(*parts, rank, weights, is_idle, is_datum, residuals)


def _loads(wanted: np.ndarray, gradient: np.ndarray, is_apart: np.ndarray) -> list[np.ndarray]:
    axes = [xp.one_hot(row, len(gradient), float) for row in wanted]
    return [np.where(is_apart, 0, each) for each in (*axes, vectors.normalize(gradient))]


def _solves(
    matrix: "SparseSymmetric",
    times: Callable[[np.ndarray], np.ndarray],
    shift: float,
    loads: list[np.ndarray],
) -> list[np.ndarray]:
    """A ``shift`` below zero says that there is no null space. Refinement takes the shift out."""

    def solved(load: np.ndarray) -> list[np.ndarray]:
        null_part, solution = load * (shift > 0), np.zeros(len(load))
        for _ in range(_REFINEMENTS * (shift > 0)):
            null_part = null_part - matrix.solve(times(null_part), shift)
        for _ in range(_REFINEMENTS):
            solution = solution + matrix.solve(load - null_part - times(solution), shift)
        return [load, solution, null_part] if shift > 0 else [load, solution]

    return [vector for load in loads for vector in solved(load)]


def _orthonormal(spanning: list[np.ndarray], is_apart: np.ndarray) -> np.ndarray:
    """At least one column, and zeros in the rows that are set apart."""
    columns = np.stack([*map(vectors.normalize, spanning), np.ones(len(is_apart))], axis=1)
    factor = np.linalg.qr(columns[~is_apart])[0]
    basis = np.zeros((len(is_apart), max(factor.shape[1], 1)))
    basis[~is_apart, : factor.shape[1]] = factor
    return basis
