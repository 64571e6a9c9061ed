"""The Hessian and the Jacobian of a fit along their principal axes, from dense matrices."""

from typing import NamedTuple

from jaxsaddle._checks import MAX_HESSIAN_BYTES, require_memory
from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._model._scales import Scales, balanced_hessian, flattened, lift_of
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._equilibration import equilibrate_columns
from jaxsaddle.linalg._least_squares import finite_svd
from jaxsaddle.linalg._vectors import matmul


class HessianAxes(NamedTuple):
    """Eigenpairs of the balanced Hessian, without the variables that are held or idle."""

    values: Array
    columns: Array
    largest: Array
    scales: Scales
    is_idle: Array


class JacobianAxes(NamedTuple):
    """The singular value decomposition of the balanced Jacobian of the plain residuals.

    Attributes:
        whitened: The left vectors, with zeros for the values that are at most ``zero``.
        columns: The right vectors.
        is_datum: The row has a residual or a slope.
    """

    whitened: Array
    values: Array
    columns: Array
    zero: Array
    rank: Array
    weights: Array
    is_idle: Array
    is_datum: Array
    residuals: Residuals


def hessian_axes(objective: Objective, point: Point, is_held: Array) -> HessianAxes:
    matrix, scales = balanced_hessian(objective, point)
    is_idle = scales.is_idle & ~is_held & ~xp.any(xp.isnan(matrix))
    values, columns = finite_eigh(with_unit_rows(matrix, is_held | is_idle))
    return HessianAxes(values, columns, xp.maximum(vectors.max_abs(values), 1), scales, is_idle)


def jacobian_axes(objective: Objective, point: Point, is_held: Array) -> JacobianAxes:
    rows, lift = objective.traits.residual_count, lift_of(flattened(point))
    require_memory(
        f"A Jacobian of {rows} residuals and {len(lift)} parameters",
        (rows + len(lift)) * lift.nbytes,
        MAX_HESSIAN_BYTES,
        "If it is sparse, name a few with `only`. Or close over those that you do not need.",
    )
    matrix, residuals = objective.jacobian(point, lift)
    matrix = matrix * vectors.reciprocal(residuals.flat_weights().astype(matrix.dtype))[:, None]
    is_datum = (vectors.flatten(residuals.entries)[0] != 0) | xp.any(matrix != 0, axis=1)
    weights, is_idle = equilibrate_columns(matrix).weights, xp.all(matrix == 0, axis=0) & ~is_held
    parts = singular_parts(objective, matrix * weights, is_held | is_idle)
    return JacobianAxes(*parts, weights * lift, is_idle, is_datum, residuals)


def singular_parts(
    objective: Objective, matrix: Array, is_apart: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """The first five fields of :class:`JacobianAxes`, without the columns that are set apart."""
    matrix = xp.where(is_apart, 0, matrix)
    # A row for each parameter that is set apart also makes the factor square.
    stacked = xp.vstack([matrix, xp.diag(is_apart.astype(matrix.dtype))])
    _, values, right = finite_svd(xp.linalg.qr(stacked, mode="r"))
    precision = objective.traits.precision
    error = max(16 * objective.value_epsilon, 4 * precision.jacobian_error if precision else 0)
    zero = error * xp.maximum(values[0], 1)
    columns = xp.where(is_apart[:, None], 0, right.T)
    whitened = matmul(matrix, columns * xp.where(values > zero, 1 / values, 0))
    rank = xp.sum(values > zero, dtype=xp.int32) - xp.sum(is_apart, dtype=xp.int32)
    return whitened, values, columns, zero, rank
