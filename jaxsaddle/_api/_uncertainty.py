"""``uncertainty``."""

import math
from collections.abc import Callable
from typing import Any

from jaxsaddle._api._bounds import from_pairs, from_sides, within
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._driver._start import point_to_certify
from jaxsaddle._engine import Array, xp
from jaxsaddle._engine._checks import MAX_HESSIAN_BYTES, require_memory
from jaxsaddle._implicit._inverse_hessian import flat_curvature
from jaxsaddle._model._scales import balanced_hessian, flattened, lift_of
from jaxsaddle._objective import Objective, Point
from jaxsaddle._objective._call import Call
from jaxsaddle._objective._output import Reading
from jaxsaddle._results._uncertainty import Uncertainty
from jaxsaddle._tracing._inputs import PyTree, as_point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._covariance import covariance_of
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._equilibration import equilibrate_columns
from jaxsaddle.linalg._least_squares import finite_svd
from jaxsaddle.linalg._vectors import Vector


@naming_our_spelling
def uncertainty(
    fun: Callable[..., Any],
    x: PyTree,
    *,
    args: Any = (),
    bounds: Any = None,
    absolute_sigma: bool = False,
    has_aux: bool = False,
) -> Uncertainty:
    """The covariance and the standard errors of the fit ``x``.

    A parameter that the data do not determine gets an infinite error, and the others keep theirs.

    Args:
        fun: If it returns a scalar, that is a negative log-likelihood, and the covariance is the
            inverse of its Hessian. Anything else is residuals, and it is ``s² (JᵀJ)⁻¹``.
        x: The minimum.
        args: Further arguments of ``fun``.
        bounds: Those of the fit, written the same way. A parameter on a bound has no symmetric
            error, and gets NaN; one that equal bounds fix gets zero. The other errors are those
            with it held there.
        absolute_sigma: The residuals are already divided by their standard deviations, so
            ``s² = 1``. Otherwise ``s²`` is their sum of squares over the degrees of freedom.
        has_aux: ``fun`` returns a pair, whose second part is ignored.

    Example:
        >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> js.uncertainty(lambda x: x["mean"] - data, {"mean": 3.0})
        parameter  value  error
        x['mean']   3.00   1.08
    """
    call = Call.of(fun, as_point(x, "x"), args, Reading(has_aux, "linear", may_be_scalar=True))
    rows, columns = call.objective.traits.residual_count, call.size
    if 0 < rows <= columns and not absolute_sigma:
        raise ValueError(
            f"{rows} residuals are too few to estimate the noise beside {columns} parameters. "
            "Divide them by their known standard deviations, and pass `absolute_sigma=True`."
        )
    bounds = (from_sides if rows else from_pairs)(bounds, call.x)
    return within(call, bounds).run(_uncertainty, (bool(absolute_sigma),))


def _uncertainty(objective: Objective, x: Vector, absolute_sigma: bool) -> Uncertainty:
    point, box = point_to_certify(objective, x), objective.box
    flat, unflatten = vectors.flatten(x)
    is_held = is_fixed = xp.zeros(flat.shape, bool)
    if box is not None:
        is_held = vectors.flatten_parts(box.active(x, point.grad), x) != 0
        is_fixed = vectors.flatten_parts(box.blocks(x, box.inward(x)), x) != 0
    if objective.traits.residual_count:
        balanced, weights = _of_residuals(objective, point, is_held, absolute_sigma)
    else:
        balanced, weights = _of_likelihood(objective, point, is_held)

    def finished(entries: Array, is_held: Array, is_fixed: Array) -> Array:
        entries = xp.where(is_fixed, 0, xp.where(is_held, math.nan, entries))
        return xp.where(point.is_finite, entries, math.nan)

    # The errors come first, since their squares can leave the range of float32.
    errors = finished(xp.sqrt(balanced.diagonal()) * weights, is_held, is_fixed)
    pairs = (mask[:, None] | mask for mask in (is_held, is_fixed))
    split = objective.traits.layout.split
    covariance = finished(weights[:, None] * balanced * weights, *pairs)
    return Uncertainty(split(x), split(unflatten(errors)), covariance)


def _of_likelihood(objective: Objective, point: Point, is_held: Array) -> tuple[Array, Array]:
    """The covariance in balanced units, and those units. Negative curvature determines nothing."""
    matrix, scales = balanced_hessian(objective, point)
    values, columns = finite_eigh(with_unit_rows(matrix, is_held))
    free = flattened(objective.projected(point))
    flat = flat_curvature(objective, free, scales, xp.maximum(vectors.max_abs(values), 1))
    flat = xp.minimum(flat, objective.curvature_error**0.5)
    return covariance_of(values, columns, flat, 1), scales.weights


def _of_residuals(
    objective: Objective, point: Point, is_held: Array, absolute_sigma: bool
) -> tuple[Array, Array]:
    rows, lift = objective.traits.residual_count, lift_of(flattened(point))
    require_memory(
        f"A Jacobian of {rows} residuals and {len(lift)} parameters",
        (rows + len(lift)) * lift.nbytes,
        MAX_HESSIAN_BYTES,
        "Close over the parameters whose errors you do not need.",
    )
    matrix, residuals = objective.jacobian(point, lift)
    matrix = xp.where(is_held, 0, matrix)
    weights = equilibrate_columns(matrix).weights
    # A row for each held parameter sets it apart, and makes the factor square.
    stacked = xp.vstack([matrix * weights, xp.diag(is_held.astype(matrix.dtype))])
    _, values, right = finite_svd(xp.linalg.qr(stacked, mode="r"))
    error = 16 * objective.value_epsilon * xp.maximum(values[0], 1)
    balanced = covariance_of(values, right.T, error, 2)
    if absolute_sigma:
        return balanced, weights * lift
    freedom = rows - xp.sum(values > error) + xp.sum(is_held)
    # The residuals' norm goes into the units, since its square can underflow.
    length = vectors.norm(residuals.entries).astype(balanced.dtype)
    share = (length > 0) / freedom.astype(balanced.dtype)
    units = weights * lift * vectors.first_positive(length, 1)
    return xp.where(xp.isinf(balanced), balanced, share * balanced), units
