"""``uncertainty``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsaddle._api._fitted import Fitted, fitted, warn_if_in_doubt
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._misfit import LossName
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._numpy._objective import NumPyObjective
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, as_arguments
from jaxsaddle._results._solution import Solution
from jaxsaddle._results._uncertainty import Doubt, Formula, Uncertainty
from jaxsaddle._solve._start import point_to_certify
from jaxsaddle._uncertainty._analysis import analysis_of
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector, matmul


@naming_our_spelling
def uncertainty(
    fun: Callable[..., Any],
    x: PyTree | Solution,
    *,
    only: PyTree = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    jac: Jac = None,
    absolute_sigma: bool = False,
    loss: LossName = "linear",
    f_scale: Scalar = 1.0,
    sandwich: bool = False,
    has_aux: bool = False,
) -> Uncertainty:
    """The covariance and the standard errors of the fit ``x``.

    A parameter that the data, or the precision, do not determine gets an infinite error, and the
    others keep theirs. A row whose residual and Jacobian are both zero is no datum. If ``x`` is no
    minimum, the result says so, and a direct call warns.

    Args:
        fun: If it returns a scalar, that is a negative log-likelihood, and the covariance is the
            inverse of its Hessian. Anything else is residuals, and it is ``s² (JᵀJ)⁻¹``.
        x: The fit's :class:`Solution`, which brings its bounds and its loss, or the minimum itself.
        only: Booleans in the shape of ``x``, or in a prefix of it, for the parameters whose errors
            are wanted. The others still vary, but their errors are NaN, and the matrices leave them
            out. In a direct call on a large sparse fit, each then costs only a few solves.
        args: Further arguments of ``fun``.
        bounds: Those of the fit, written the same way. A parameter on a bound has no symmetric
            error, and gets NaN; one that equal bounds fix gets zero. The other errors are those
            with it held there.
        constraints: Those of the fit. The errors are those with the active ones held.
        jac: For a function in NumPy, as in :func:`minimize` or :func:`least_squares`.
        absolute_sigma: The residuals are already divided by their standard deviations, so
            ``s² = 1``. Otherwise ``s²`` is their sum of squares over the degrees of freedom.
            A robust loss and the sandwich always estimate the noise.
        loss: That of a robust fit, as in :func:`least_squares`.
        f_scale: The same.
        sandwich: Allow for noise that varies from datum to datum. For a likelihood, ``fun`` must
            return ``(total, terms)`` with ``has_aux=True``, where each term is that of one datum.
        has_aux: ``fun`` returns a pair, whose second part is otherwise ignored.

    Example:
        >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> js.uncertainty(lambda x: x["mean"] - data, {"mean": 3.0})
        parameter  value  error
        x['mean']   3.00   1.08
        Covariance: s² (JᵀJ)⁻¹, for residuals whose noise is estimated.
        Sum of squares: 14, with 3 degrees of freedom.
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
        sandwich,
        only,
        jac,
    )
    if fit.formula is Formula.LIKELIHOOD_SANDWICH and not has_aux:
        raise ValueError(
            "The sandwich needs each datum's term of the likelihood. Return `(total, terms)` "
            "from `fun`, and pass `has_aux=True`."
        )
    result = uncertainty_of(fit)
    if fit.may_be_widened and (doubts := count_doubts(result)):
        wide = fit.in_float64(uncertainty_of, like=lambda: result)
        # A symmetry stays one, and `propagate` needs it with the margins of the user's precision.
        result = wide if wide is not None and count_doubts(wide) < doubts else result
    warn_if_in_doubt(result)
    return result


def uncertainty_of(fit: Fitted) -> Uncertainty:
    call, scores, (fun, args, *_) = fit.call, None, fit.source
    if fit.formula is Formula.LIKELIHOOD_SANDWICH:
        scores = _terms(call, fun, as_arguments(args, fun)).run(_scores, ())
    return call.run(_uncertainty, (fit.formula, fit.loss), scores, fit.wanted)


def _terms(call: Call, fun: Callable[..., Any], args: tuple) -> Call:
    """The terms of a likelihood as residuals. In NumPy, only differences give their slopes."""
    reading = Reading(loss="linear")
    if not isinstance(call.objective, NumPyObjective):
        return Call.of(lambda *both: fun(*both)[1], call.x, args, reading)
    has_gradient = call.objective.function.calls.derivatives.jac is True

    def terms(*both: Any) -> Any:
        return (fun(*both)[0] if has_gradient else fun(*both))[1]

    differenced = Call.of(terms, call.x, args, reading, derivatives=derivatives_of("3-point"))
    return differenced.within(call.objective.box)


def count_doubts(result: Uncertainty) -> int:
    """The directions that are lost in rounding, and one more if the point seems no minimum."""
    details: Any = result.details
    is_no_minimum = details["doubt"] in (Doubt.SLOPES, Doubt.CURVES_DOWN)
    return int(np.sum(np.asarray(details["spread"]["tilts"]) == math.inf)) + is_no_minimum


def _scores(terms: Objective, x: Vector) -> Array:
    return terms.function.jacobian(x, 1.0)[0]


def _uncertainty(
    objective: Objective,
    x: Vector,
    formula: Formula,
    loss: str,
    scores: Array | None,
    wanted: Array | None,
) -> Uncertainty:
    point = point_to_certify(objective, x)
    found = analysis_of(objective, point, formula, loss, scores, wanted)
    rows: Any = slice(None) if wanted is None else wanted
    spread, is_held, is_fixed = (
        found.spread.of_rows(rows),
        found.is_held[rows],
        found.is_fixed[rows],
    )
    is_finite, (errors, units) = found.doubt != Doubt.NOT_FINITE, spread.errors_of()

    def finished(entries: Array, is_held: Array, is_fixed: Array) -> Array:
        entries = xp.where(is_fixed, 0, xp.where(is_held, math.nan, entries))
        return xp.where(is_finite, entries, math.nan)

    def pairs(mask: Array) -> Array:
        return mask[:, None] | mask

    correlation = xp.clip(matmul(units, units.T), -1, 1)
    covariance = xp.where(
        pairs(errors == math.inf), math.inf, errors[:, None] * correlation * errors
    )
    errors = finished(errors, is_held, is_fixed)
    split, (flat, unflatten) = objective.traits.layout.split, vectors.flatten(x)
    spread = spread._replace(factor=xp.where(is_finite, spread.factor, math.nan))
    return Uncertainty(
        split(x),
        split(unflatten(placed(errors, wanted, len(flat), math.nan))),
        finished(covariance, pairs(is_held), pairs(is_fixed)),
        xp.where(pairs(~((errors > 0) & (errors < math.inf))), math.nan, correlation),
        found.freedom,
        found.sum_of_squares,
        is_minimum=found.doubt < Doubt.SLOPES,
        details=details_of(formula, found.doubt, wanted) | {"spread": spread._asdict()},
    )


def placed(entries: Array, wanted: Array | None, size: int, otherwise: Any) -> Array:
    """The entries of the ``wanted`` coordinates, among all."""
    if wanted is None:
        return entries
    nearest = xp.minimum(xp.searchsorted(wanted, xp.arange(size)), len(wanted) - 1)
    return xp.where(wanted[nearest] == xp.arange(size), entries[nearest], otherwise)


def details_of(formula: Formula, doubt: Array, wanted: Any) -> dict[str, Any]:
    details = {"formula": xp.int32(formula), "doubt": doubt}
    return details if wanted is None else details | {"wanted": wanted}
