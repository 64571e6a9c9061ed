"""What ``uncertainty`` and ``intervals`` share: the reading of a fit, and the warning."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsaddle._api._bounds import Bounds, from_pairs, from_sides, within
from jaxsaddle._api._checked import require_agreement
from jaxsaddle._api._constraints import are_given, subject_to
from jaxsaddle._api._masks import wanted_rows
from jaxsaddle._function._call import Call
from jaxsaddle._function._misfit import require_loss
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._output import Reading
from jaxsaddle._function._retracing import Source, in_float64, is_float32
from jaxsaddle._function._tracing._inputs import PyTree, as_point, variables_of
from jaxsaddle._function._tracing._precision import caller_level
from jaxsaddle._results._solution import Solution
from jaxsaddle._results._uncertainty import Formula
from jaxsaddle._solve._second_attempt import in_wide_precision, may_be_retraced
from jaxsaddle._solve._sparsity import sparse_if_possible
from jaxsaddle.linalg._vectors import Scalar

T = TypeVar("T")

_FEW = 8  # Beyond one wanted parameter in this many, the dense inverse serves.


class Fitted(NamedTuple):
    call: Call
    formula: Formula
    loss: str
    source: Source
    wanted: np.ndarray | None  # The coordinates that `only` picks.

    @property
    def may_be_widened(self) -> bool:
        """Whether it is a direct call in float32."""
        return is_float32(self.call) and may_be_retraced(self.call, self.call[:2])

    def in_float64(self, compute: Callable[["Fitted"], T], like: Callable[[], T]) -> T | None:
        """The result in the types of ``like()``, unless ``fun`` insists on float32."""
        if (wide := in_float64(self.call, self.source)) is None:
            return None
        return in_wide_precision(
            like(), self.call, wide, lambda call: compute(self._replace(call=call))
        )


def fitted(
    fun: Callable[..., Any],
    x: PyTree | Solution,
    args: Any,
    bounds: Any,
    constraints: Any,
    absolute_sigma: bool,
    loss: str,
    f_scale: Scalar,
    has_aux: bool,
    sandwich: bool = False,
    only: PyTree = None,
    jac: Jac = None,
) -> Fitted:
    """A solution brings its bounds and its loss, unless others are given."""
    require_loss(loss, f_scale)
    is_loss_given = loss != "linear"
    if isinstance(x, Solution):
        if x.multipliers is not None and not are_given(constraints):
            raise ValueError(
                "This fit had `constraints`, which a solution cannot store. Pass them again."
            )
        problem = x.problem or {}
        bounds = _bounds_of(x) if bounds is None else bounds
        if not is_loss_given and problem.get("loss"):
            ((loss, f_scale),) = problem["loss"].items()
        x = x.x
    source = Source(fun, args, Reading(has_aux, loss, f_scale, may_be_scalar=True))
    derivatives = derivatives_of(jac)
    x = as_point(x, "x", in_float64=derivatives is not None)
    call = Call.of(fun, x, args, source.reading, derivatives=derivatives)
    if derivatives is not None:  # Only a call shows whether it returns residuals.
        call = call.within(None)
    rows, columns = call.objective.traits.residual_count, call.size
    if not rows:
        if is_loss_given:
            raise ValueError("`loss` is for residuals, but `fun` returns a scalar.")
        formula = Formula.LIKELIHOOD_SANDWICH if sandwich else Formula.LIKELIHOOD
    elif sandwich or loss != "linear":
        formula = Formula.SANDWICH if sandwich else Formula.ROBUST
    else:
        formula = Formula.KNOWN_NOISE if absolute_sigma else Formula.ESTIMATED_NOISE
    is_free = bounds is None and not are_given(constraints)
    if 0 < rows <= columns and is_free and formula is not Formula.KNOWN_NOISE:
        raise ValueError(
            f"{rows} residuals are too few to estimate the noise beside {columns} parameters. "
            "Divide them by their known standard deviations, and pass `absolute_sigma=True`."
        )
    call = within(call, (from_sides if rows else from_pairs)(bounds, call.x))
    call, wanted = subject_to(call, constraints), wanted_rows(only, call.x)
    require_agreement(call)
    # The sandwich needs each datum's leverage or gradient, and so the dense matrices.
    if (
        wanted is not None
        and _FEW * len(wanted) <= columns
        and not (sandwich or are_given(constraints))
    ):
        call = sparse_if_possible(call)
    return Fitted(call, formula, loss, source, wanted)


def _bounds_of(solution: Solution) -> Bounds | None:
    if solution.problem and "lower" in solution.problem:
        return Bounds(solution.problem["lower"], solution.problem["upper"])
    # Format version 2 kept only which bounds were active.
    active = solution.certificate.active
    if not any(not isinstance(a, jax.core.Tracer) and np.any(a) for a in jax.tree.leaves(active)):
        return None

    def side(way: int) -> PyTree:
        x = variables_of(solution.x)
        return jax.tree.map(lambda a, leaf: np.where(a == way, leaf, way * np.inf), active, x)

    return Bounds(side(-1), side(1))


def warn_if_in_doubt(result: Any) -> None:
    """Under a JAX transformation, only the result can say so."""
    if not isinstance(result.details["doubt"], jax.core.Tracer) and (message := result.message):
        warnings.warn(message, stacklevel=caller_level())
