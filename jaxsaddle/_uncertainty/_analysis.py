"""The covariance of a fit, and whether the point is a minimum of the function that it assumes.

With ψ the slope of the loss in a residual, which is the residual itself without a robust loss:

- residuals: ``s² (JᵀJ)⁻¹`` with ``s² = Σψ² / ν``, and ν the degrees of freedom;
- a robust loss: that times ``(K / μ)²``, with μ the mean ψ′ and ``K = 1 + (n / m) var ψ′ / μ²``;
- a likelihood: ``H⁻¹``;
- the sandwich: ``A⁻¹ (Σ sᵢsᵢᵀ) A⁻¹``, with ``A = Jᵀψ′J`` or ``H``, and sᵢ one datum's gradient.
"""

import math
from typing import Any, NamedTuple

from jaxsaddle._constraints._active import chart_at
from jaxsaddle._constraints._pivot_chart import PivotChart
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._misfit import loss_curvatures
from jaxsaddle._function._sparse_objective import SparseObjective
from jaxsaddle._implicit._inverse_hessian import flat_curvature
from jaxsaddle._model._constants import MARGIN, NUDGE_ROUNDINGS
from jaxsaddle._model._rounding import measure_noise, value_rounding
from jaxsaddle._model._scales import Scales, flattened
from jaxsaddle._results._uncertainty import Doubt, Formula
from jaxsaddle._uncertainty._decompositions import (
    HessianAxes,
    JacobianAxes,
    hessian_axes,
    jacobian_axes,
)
from jaxsaddle._uncertainty._sparse import sparse_hessian_axes, sparse_jacobian_axes
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._covariance import Spread, spread_of
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._vectors import Scalar, matmul

_NEAR = 0.1  # Standard errors. A point this close to the minimum has its errors.
_FEWEST_INLIERS = 5  # Beyond the number of parameters. With fewer, the mean of ψ′ is mere chance.
_UNEVEN = 1 / 4  # Of the mean curvature. A direction with less is mostly that of outliers.
_HIGHEST_LEVERAGE = 0.9  # The fit passes through such a datum, so its residual shows no noise.


class Analysis(NamedTuple):
    """Over the flat coordinates.

    Attributes:
        is_held: The variable is on a bound, and ``is_fixed`` if on both.
        units: Each variable's error if all others were held.
        noise: Over one standard error, the function rises by half its square.
        freedom: The degrees of freedom. A likelihood has none, and no sum of squares.
    """

    spread: Spread
    is_held: Array
    is_fixed: Array
    units: Array
    noise: Array
    freedom: Array | None
    sum_of_squares: Array | None
    doubt: Array


class _Model(NamedTuple):
    """``distance`` is that to the model's minimum, times the noise."""

    spread: Spread
    weights: Array
    noise: Array
    distance: Array
    freedom: Array | None = None
    sum_of_squares: Array | None = None


def analysis_of(
    objective: Objective,
    point: Point,
    formula: Formula,
    loss: str,
    scores: Array | None = None,
    wanted: Array | None = None,
) -> Analysis:
    """``scores`` has the gradient of each term of a likelihood as a row, for its sandwich.

    If only some coordinates are ``wanted``, the errors of the others may mean nothing.
    """
    if objective.constraints is not None:
        return _along_constraints(objective, point, formula, loss, scores)
    box, flat = objective.box, flattened(objective.projected(point))
    is_held = is_fixed = xp.zeros(flat.x.shape, bool)
    if box is not None:
        is_held = vectors.flatten_parts(box.active(point.x, point.grad), point.x) != 0
        is_fixed = vectors.flatten_parts(box.blocks(point.x, box.inward(point.x)), point.x) != 0
    hessian, jacobian = _decomposed(objective, point, is_held, loss, wanted)
    values, columns, largest, scales, is_idle = hessian
    if jacobian is not None:
        model = _of_residuals(jacobian, is_held, formula, loss)
    else:
        zero = flat_curvature(objective, flat, scales, largest)
        zero = xp.minimum(zero, objective.curvature_error**0.5)
        axes = xp.where((is_held | is_idle)[:, None], 0, scales.weights[:, None] * columns)
        model = _of_likelihood(
            flat, spread_of(values, axes, xp.rsqrt(values), zero, is_idle), scales
        )
        if scores is not None:
            factor = model.spread.factor
            model = model._replace(spread=_sandwich(model.spread, matmul(scores, factor)))

    units = model.weights * model.noise
    # A slope that leads off a bound, or along a variable without curvature, has no Newton step.
    is_left_out = is_held | model.spread.is_idle
    left_out = vectors.norm(xp.where(is_left_out, flat.grad * model.weights, 0))
    near = xp.maximum(_NEAR * model.noise, _rounding(objective, point, model.weights))
    is_far = xp.hypot(model.distance, left_out) > near
    lowest = xp.where(is_held, 0, scales.weights * columns[:, 0]) * xp.rsqrt(-values[0])
    is_negative = values[0] < -(objective.curvature_error**0.5) * largest
    curves_down = _falls_along(objective, point, lowest, model.noise, is_negative)
    doubt = first_that_holds(
        {
            Doubt.NOT_FINITE: ~point.is_finite | xp.any(xp.isnan(model.spread.tilts)),
            Doubt.CURVES_DOWN: curves_down,
            Doubt.SLOPES: is_far,
            Doubt.TOO_FEW: model.noise == math.inf,
        },
        otherwise=Doubt.NONE,
    )
    return Analysis(
        model.spread,
        is_held,
        is_fixed,
        units,
        model.noise,
        model.freedom,
        model.sum_of_squares,
        doubt,
    )


def _decomposed(
    objective: Objective, point: Point, is_held: Any, loss: str, wanted: Any
) -> tuple[HessianAxes, JacobianAxes | None]:
    hessian = jacobian = None
    is_fit = bool(objective.traits.residual_count)
    if isinstance(objective, SparseObjective) and wanted is not None:
        hessian = sparse_hessian_axes(objective, point, is_held, wanted)
        if is_fit:
            jacobian = sparse_jacobian_axes(objective, point, is_held, wanted, loss)
    hessian = hessian or hessian_axes(objective, point, is_held)
    return hessian, jacobian or (jacobian_axes(objective, point, is_held) if is_fit else None)


def _along_constraints(
    objective: Objective, point: Point, formula: Formula, loss: str, scores: Array | None
) -> Analysis:
    """The analysis on the chart, where active constraints are bounds, carried to the variables."""
    problem, x = Problem(objective, point.x, is_dense=True), flattened(point).x
    chart, is_feasible = chart_at(problem, x)
    assert isinstance(chart, PivotChart)
    tangents, origin = chart.tangents, chart.objective.at(chart.origin)
    scores = None if scores is None else matmul(scores, tangents)
    found = analysis_of(chart.objective, origin, formula, loss, scores)

    spread = found.spread._replace(
        factor=matmul(tangents, found.spread.factor),
        axes=matmul(tangents, found.spread.axes),
        is_idle=xp.any((tangents != 0) & found.spread.is_idle, axis=1),
    )
    units = matmul(xp.abs(tangents), xp.where(found.is_fixed, 0, xp.nan_to_num(found.units)))
    is_near = is_feasible | xp.all(xp.abs(chart.centre.x - x) <= _NEAR * units)
    is_sound = chart.is_valid & is_near
    doubt = xp.where(is_sound, found.doubt, xp.maximum(found.doubt, Doubt.SLOPES))
    return found._replace(
        spread=spread,
        is_held=problem.is_on_bound(x),
        is_fixed=xp.equal(*problem.box),
        units=vectors.first_positive(units, chart.units.weights * found.noise),
        doubt=xp.where(point.is_finite, doubt, Doubt.NOT_FINITE).astype(xp.int32),
    )


def _rounding(objective: Objective, point: Point, weights: Array) -> Array:
    """The distance from the minimum that rounding explains. All of an exact fit's noise is that."""
    objective, (point, weights) = objective.as_constant(), xp.stop_gradient((point, weights))
    roundings = vectors.flatten_parts(vectors.roundings(point.x), point.x)
    noise = measure_noise(
        objective, point, vectors.zeros_like(point.x), xp.zeros_like(point.grad_norm)
    )
    of_x = NUDGE_ROUNDINGS * vectors.norm(roundings / weights)
    return xp.maximum(of_x, xp.sqrt(2 * MARGIN * noise.of_all))


def _falls_along(
    objective: Objective, point: Point, direction: Array, noise: Array, is_negative: Array
) -> Array:
    """Scaling can magnify rounding error into negative curvature, so f must also be seen to fall.

    The curvature along the ``direction`` is −1.
    """
    objective = objective.as_constant()
    point, direction, noise = xp.stop_gradient((point, direction, noise))
    rounding = value_rounding(objective, point.value).astype(direction.dtype)
    length = xp.maximum(
        _NEAR * vectors.first_positive(noise, 0 * noise), MARGIN * xp.sqrt(rounding)
    )
    step = vectors.flatten(point.x)[1](length * direction)

    def falls() -> Array:
        ways = xp.array([1, -1], direction.dtype)
        values = xp.map(lambda way: objective.value(vectors.add_scaled(point.x, way, step)), ways)
        return xp.any(values < point.value - rounding)

    return when(is_negative, falls, xp.bool_(False))


def _of_likelihood(flat: Point, spread: Spread, scales: Scales) -> _Model:
    """Negative curvature determines nothing. A slope along a null axis counts as in its unit."""
    slopes = matmul(flat.grad, xp.where(spread.is_null, spread.axes, spread.factor))
    return _Model(spread, scales.weights, xp.ones_like(flat.grad_norm), vectors.norm(slopes))


def _of_residuals(jacobian: JacobianAxes, is_held: Array, formula: Formula, loss: str) -> _Model:
    whitened, values, columns, zero, rank, weights, is_idle, is_datum, residuals = jacobian
    count, dtype = xp.sum(is_datum, dtype=xp.int32), values.dtype
    entries = vectors.flatten(residuals.entries)[0].astype(dtype)
    data, fitted = count.astype(dtype), rank.astype(dtype)
    psi = residuals.flat(residuals.weighted(residuals.entries)).astype(dtype)
    psi_slopes = xp.where(is_datum, loss_curvatures(residuals, loss), 0).astype(dtype)
    scatter = xp.where(count > rank, vectors.norm(psi) / xp.sqrt(data - fitted), math.inf)
    mean_slope = xp.sum(psi_slopes) / data
    huber = 1 + fitted / data * (xp.sum(psi_slopes**2) / data / mean_slope**2 - 1)
    has_inliers = xp.sum(psi_slopes) - fitted >= xp.minimum(_FEWEST_INLIERS, (data - fitted) / 4)
    scatter = xp.where(has_inliers, scatter, math.inf)
    if formula is Formula.KNOWN_NOISE:
        scatter = xp.ones_like(scatter)

    axes = weights[:, None] * columns
    spread = spread_of(values, axes, 1 / values, zero, is_idle | (~is_held & (scatter == math.inf)))
    unit = vectors.first_positive(scatter, xp.zeros_like(scatter))
    if formula is Formula.SANDWICH:
        is_pinned = xp.sum(whitened**2, axis=1) > _HIGHEST_LEVERAGE
        sizes = xp.where(is_pinned, xp.maximum(xp.abs(psi), unit), psi)
        spread = _sandwich(
            spread, sizes[:, None] * matmul(whitened, _over_curvature(whitened, psi_slopes))
        )
    elif formula is Formula.ROBUST:
        # Huber takes the outliers to be spread evenly. Where they crowd, the error must grow.
        even = _UNEVEN * vectors.first_positive(mean_slope, 1)
        factor = matmul(spread.factor, _over_curvature(whitened, psi_slopes, even))
        spread = spread._replace(factor=unit * vectors.first_positive(huber, 1) * _UNEVEN * factor)
    else:
        spread = spread._replace(factor=unit * spread.factor)
    root = xp.sqrt(vectors.first_positive(mean_slope, 1))
    distance = vectors.norm(matmul(psi, whitened)) / root
    return _Model(
        spread, weights, scatter / root, distance, count - rank, vectors.dot(entries, entries)
    )


def _over_curvature(whitened: Array, psi_slopes: Array, most: Scalar = math.inf) -> Array:
    """``(Uᵀψ′U)⁻¹``, with curvatures above ``most`` cut to it. One of zero gives a huge entry."""
    values, columns = finite_eigh(matmul(whitened.T, psi_slopes[:, None] * whitened))
    is_used = xp.sum(matmul(whitened, columns) ** 2, axis=0) > 0.5
    inverses = 1 / xp.clip(values, xp.finfo(values.dtype).eps, most)
    return matmul(columns * xp.where(is_used, inverses, 0), columns.T)


def _sandwich(spread: Spread, scores: Array) -> Spread:
    """For ``scores`` in the coordinates of the factor, where ``A`` is the identity."""
    size = len(spread.factor)
    padded = xp.vstack([scores, xp.zeros((size, size), scores.dtype)])
    return spread._replace(factor=matmul(spread.factor, xp.linalg.qr(padded, mode="r").T))
