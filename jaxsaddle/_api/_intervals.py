"""``intervals``."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._api._fitted import Fitted, fitted, warn_if_in_doubt
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._api._uncertainty import count_doubts, details_of, placed, uncertainty_of
from jaxsaddle._checks import known_value, require_fraction
from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._misfit import LossName
from jaxsaddle._function._numpy._calls import Jac
from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle._model._constants import MARGIN
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._results._intervals import Intervals
from jaxsaddle._results._solution import Solution
from jaxsaddle._results._uncertainty import Doubt, Formula
from jaxsaddle._solve._method import default_solver
from jaxsaddle._solve._start import point_to_certify
from jaxsaddle._solvers._base import Solver
from jaxsaddle._uncertainty._analysis import analysis_of
from jaxsaddle._uncertainty._profile import End, Profile
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

_TABULATED = 200  # Degrees of freedom. Beyond these, Student's quantile is linear in their inverse.
_CURVE_POINTS = 16
_CLEARLY_LOWER = 0.01  # Of the squared noise, so more than a point near the minimum can gain.


@naming_our_spelling
def intervals(
    fun: Callable[..., Any],
    x: PyTree | Solution,
    *,
    level: float = 0.6827,
    only: PyTree = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    jac: Jac = None,
    absolute_sigma: bool = False,
    loss: LossName = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
) -> Intervals:
    """Profile-likelihood intervals, as MINOS gives them. They follow a skewed or curved fit.

    Each holds the values of one parameter at which the minimum over the others stays below a
    threshold. For a negative log-likelihood, that is ``χ²₁(level) / 2`` above the fit. For
    residuals whose noise is estimated, their sum of squares may grow by the share
    ``F₁,ν(level) / ν``. A direct call warns unless the result has ``success``.

    The other arguments are those of :func:`uncertainty`. It works under ``jit`` and ``vmap``.

    Args:
        level: The probability that an interval holds the true value. It cannot be traced.
        only: As for :func:`uncertainty`. Only these profiles are followed, and other ends are NaN.

    Example:
        >>> def negative_log_likelihood(rate):  # Of three counts.
        ...     return rate - 3 * jnp.log(rate)
        >>> js.intervals(negative_log_likelihood, 3.0)
        parameter  value  lower  upper
        x           3.00   1.58   5.08
        Profile-likelihood intervals at 68.27%.
    """
    fit = fitted(
        fun,
        x,
        args,
        bounds,
        constraints,
        absolute_sigma,
        loss,
        f_scale,
        has_aux,
        only=only,
        jac=jac,
    )

    def compute(fit: Fitted) -> Intervals:
        return run_profiles(_intervals, fit, level, fit.wanted)

    result = None
    if fit.may_be_widened and count_doubts(uncertainty_of(fit)):  # float32 would crawl, and fail.
        result = fit.in_float64(compute, like=lambda: _blank(fit, level))
    result = compute(fit) if result is None else result
    warn_if_in_doubt(result)
    return result


def _blank(fit: Fitted, level: float) -> Intervals:
    """Only its types are those of the result."""
    x, no = variables_of(fit.call.x), np.False_
    ends = jax.tree.map(lambda leaf: np.zeros((), vectors.wide_dtype(leaf.dtype)), x)
    details = details_of(fit.formula, xp.int32(0), fit.wanted) | {"is_known": no}
    level = np.asarray(level, jax.dtypes.canonicalize_dtype(float))  # type: ignore[assignment]
    return Intervals(x, ends, ends, level, no, no, ends, details)  # type: ignore[arg-type]


class _Quantiles(NamedTuple):
    """Two-sided: Student's for 1, 2, … degrees of freedom, and the normal one."""

    level: Array
    students: Array
    normal: Array

    def of(self, formula: Formula, freedom: Array | None) -> Array:
        if freedom is None or formula is Formula.KNOWN_NOISE:
            return self.normal
        row = xp.clip(freedom, 1, _TABULATED)
        share = row.astype(self.normal.dtype) / xp.maximum(freedom, 1).astype(self.normal.dtype)
        return self.normal + (self.students[row - 1] - self.normal) * share


def run_profiles(task: Callable[..., Any], fit: Fitted, level: float, *more: Any) -> Any:
    """``task(profile, quantile, level, formula, *more)``, in the engine that suits the fit."""
    import scipy.special  # Slow to import.

    if known_value(level) is None:
        raise TypeError(f"`level` must be a number that is not traced, got {level!r}.")
    require_fraction(level=level)
    if any(map(np.iscomplexobj, jax.tree.leaves(variables_of(fit.call.x)))):
        raise TypeError("An interval needs a real `x`. Pass real and imaginary parts apart.")
    share = (1 + float(level)) / 2
    students = scipy.special.stdtrit(np.arange(1, _TABULATED + 1), share)
    quantiles = _Quantiles(np.float64(level), students, scipy.special.ndtri(share))  # type: ignore[arg-type]
    settings = task, fit.formula, fit.loss
    return fit.call.as_constants().run(
        _profiled, settings, default_solver(fit.call), quantiles, fit.wanted, more
    )


def _profiled(
    objective: Objective,
    x: Vector,
    task: Callable[..., Any],
    formula: Formula,
    loss: str,
    solver: Solver,
    quantiles: _Quantiles,
    wanted: Array | None,
    more: tuple,
) -> Any:
    point = point_to_certify(objective, x)
    analysis = analysis_of(objective, point, formula, loss, wanted=wanted)
    quantile = quantiles.of(formula, analysis.freedom).astype(point.grad_norm.dtype)
    profile = Profile(objective, solver, point, analysis, xp.int32(0), xp.ones_like(quantile))
    return task(profile, quantile, quantiles.level, formula, *more)


def _intervals(
    profile: Profile, quantile: Array, level: Array, formula: Formula, wanted: Array | None
) -> Intervals:
    objective, point, analysis = profile.objective, profile.fit, profile.analysis
    flat, unflatten = vectors.flatten(point.x)
    rows = xp.arange(len(flat), dtype=xp.int32) if wanted is None else wanted

    def end(number: Array) -> End:
        return profile.along(rows[number // 2], 2 * (number % 2) - 1).end(quantile)

    ends = xp.map(end, xp.arange(2 * len(rows), dtype=xp.int32))
    places = xp.where(analysis.doubt == Doubt.NOT_FINITE, math.nan, ends.place)
    best = xp.argmin(ends.lowest.rise)
    explained = MARGIN * value_rounding(objective, point.value)
    found_lower = -ends.lowest.rise[best] > xp.maximum(
        _CLEARLY_LOWER * analysis.noise**2, explained
    )
    is_known = placed(ends.is_known[0::2] & ends.is_known[1::2], wanted, len(flat), True)

    def shaped(entries: Array) -> PyTree:
        return objective.traits.layout.split(unflatten(entries))

    return Intervals(
        objective.traits.layout.split(point.x),
        shaped(placed(places[0::2], wanted, len(flat), math.nan)),
        shaped(placed(places[1::2], wanted, len(flat), math.nan)),
        level,
        success=(analysis.doubt == Doubt.NONE) & ~found_lower & xp.all(is_known),
        found_lower=found_lower,
        lowest=shaped(xp.where(found_lower, ends.lowest.x[best], flat)),
        details=details_of(formula, analysis.doubt, wanted) | {"is_known": is_known},
    )


def profile_curve(profile: Profile, quantile: Array, _: Array, __: Formula, index: Array) -> tuple:
    """A task for :func:`run_profiles`: one parameter's value, error, two ends and profile.

    The profile is twice the rise over the squared noise, at places that pass each end by half.
    """
    centre, noise = vectors.flatten(profile.fit.x)[0][index], profile.analysis.noise

    def side(way: Array) -> tuple[Array, Array, Array]:
        own = profile.along(index, way)
        end = own.end(quantile).place
        distances, rises = own.curve(quantile, way * (end - centre), _CURVE_POINTS)
        return end, centre + way * distances, 2 * rises / noise / noise

    error = profile.analysis.spread.errors_of()[0][index]
    return centre, error, quantile, *xp.map(side, xp.array([-1, 1], centre.dtype))
