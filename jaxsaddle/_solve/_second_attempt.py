"""A second attempt in float64, in a direct call on a CPU.

Where float32 leaves an ending in doubt, it goes on from there. Where autodiff gave NaN for a smooth
function, it starts again with differences. Either way the result has the user's types.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._numpy._objective import NumPyObjective
from jaxsaddle._function._retracing import Source, by_differences, in_float64
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy
from jaxsaddle._function._tracing._inputs import Static, with_variables
from jaxsaddle._model._constants import MARGIN, NUDGE_ROUNDINGS
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import LanczosSettings, requested
from jaxsaddle._results._diagnosis import IN_FLOAT64, Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._method import Opening, default_solver
from jaxsaddle._solve._monitor import UNWATCHED, Watch, joined_history
from jaxsaddle._solve._pipeline import Options, Plan, run_pipeline
from jaxsaddle._solve._stage import Outcome
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import key_data
from jaxsaddle.linalg._vectors import Vector

T = TypeVar("T")

_FAULTS_OF_AUTODIFF = (
    Finding.NAN_GRADIENT,
    Finding.NAN_GRADIENT_AHEAD,
    Finding.NAN_CURVATURE,
    Finding.UNDERFLOW,
)
_MOST_STEPS = 200  # A Hessian by differences takes 4n² values, and there may be no minimum at all.
_POLISHING_STEPS = 10


def may_be_retraced(call: Call, arrays: Any) -> bool:
    is_plain = call.is_traced and call.objective.constraints is None
    return is_plain and can_run_on_numpy(jax.tree.leaves(arrays))


def after_first_attempt(
    first: Outcome, call: Call, source: Source, plan: Plan, options: Options, may_start_again: bool
) -> Outcome:
    """The second attempt if it is needed and does better, and else the first."""
    status, finding, steps = (
        int(first.status),
        int(first.diagnosis.finding),
        int(first.counts.steps),
    )
    at_end = call._replace(x=with_variables(call.x, first.x))
    if finding in _FAULTS_OF_AUTODIFF and status != Status.STOPPED:
        wide = by_differences(call, source) if may_start_again else None
    elif first.is_in_doubt and status in (Status.CONVERGED, Status.STALLED):
        wide = in_float64(at_end, source)
    else:
        return first
    if wide is None:
        return first
    if isinstance(wide.objective, NumPyObjective):
        wide.objective.function.calls.count += int(first.counts.evaluations)

    most_steps = np.minimum(options.max_steps, steps + _MOST_STEPS).astype(np.int32)
    plan, options = plan._replace(opening=Opening.NONE), options._replace(max_steps=most_steps)
    with jax.enable_x64(True):
        second = run_after(first, wide, plan, options, jit=None)
    if second.diagnosis.finding == Finding.OUT_OF_EVALUATIONS:  # The doubt is not settled.
        return continued(first, second)
    has_risen = wide.is_traced and _fell(at_end, second.value, first.value)  # As across a jump.
    is_refuted = first.success and _fell(at_end, first.value, second.value)
    if has_risen or not (second.success or is_refuted):
        return first._replace(
            counts=in_types_of(first.counts, second.counts._replace(steps=first.counts.steps))
        )

    found = int(second.diagnosis.finding)
    if wide.is_traced or finding == Finding.UNDERFLOW:
        found += IN_FLOAT64
    elif found == Finding.NONE:
        found = Finding.BY_DIFFERENCES
    return continued(first, second, found)


def run_after(
    first: Outcome, call: Call, plan: Plan, options: Options, jit: bool | None
) -> Outcome:
    """An attempt that counts on from the ``first``, as NumPy's arrays."""
    plan = plan._replace(watch=in_types_of_x(plan.watch, first.x))
    options = options._replace(earlier=jax.device_get(first.counts))
    return jax.device_get(run_pipeline(call, plan, options, jit))


def continued(first: Outcome, second: Outcome, finding: Any = None) -> Outcome:
    """The second, with the whole history and in the types of the first, unless those overflow."""
    history = joined_history(first.history, second.history, int(first.counts.steps))
    diagnosis = second.diagnosis if finding is None else second.diagnosis._replace(finding=finding)
    rounded = in_types_of(first, second._replace(diagnosis=diagnosis, history=history))
    return rounded if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(rounded.x)) else first


def in_types_of_x(watch: Watch, like: Vector) -> Watch:
    """The user's callback sees the types that it has seen so far."""
    callback = watch.callback.value
    if callback is None:
        return watch

    def narrowed(info: Any) -> Any:
        return callback(info._replace(x=tree_map(lambda a, b: a.astype(b.dtype), info.x, like)))

    return Watch(watch.rows, watch.iterates, Static(narrowed), watch.progress, watch.debugs_nans)


def in_wide_precision(first: T, call: Call, wide: Call, compute: Callable[[Call], T]) -> T:
    """``compute(wide)`` in the types of ``first``, which the ``call`` gave.

    A point that is a minimum of ``wide`` but for its rounding is moved to that minimum.
    """
    with jax.enable_x64(True):
        steps, tolerances = np.int32(_POLISHING_STEPS), requested(None, None)
        options = Options(
            default_solver(wide), key_data(None), tolerances, steps, LanczosSettings()
        )
        end = run_pipeline(wide, Plan(Opening.NONE, False, False, UNWATCHED), options, jit=None)
        values = float(wide.run(_value, ())), float(end.value)
    if end.success and not _fell(call, *values):
        wide = wide._replace(x=with_variables(wide.x, end.x))
    with jax.enable_x64(True):
        second = jax.device_get(compute(wide))
    return in_types_of(first, second)


def in_types_of(first: T, second: T) -> T:
    with np.errstate(all="ignore"):
        rounded = jax.tree.map(lambda old, new: np.asarray(new, old.dtype), first, second)
    places = (leaf.sharding for leaf in jax.tree.leaves(first) if getattr(leaf, "committed", False))
    return jax.device_put(rounded, next(places, None))


def _fell(call: Call, before: Any, after: Any) -> bool:
    """Whether by more than the rounding of the ``call`` at its point explains."""
    return float(before) - float(after) > float(call.run(_rounding, (), jit=False))


def _value(objective: Objective, x: Vector) -> Array:
    return objective.value(x)


def _rounding(objective: Objective, x: Vector) -> Array:
    """That of the value, and the most that a few roundings of x change it both ways."""
    value, lengths = objective.value(x), vectors.scale(NUDGE_ROUNDINGS, vectors.roundings(x))

    def change(seed: Array) -> Array:
        nudge = vectors.multiply(lengths, draws.scattered_like(seed, x))
        ends = (objective.value(vectors.add_scaled(x, sense, nudge)) for sense in (1, -1))
        return xp.fmin(*(xp.abs(end - value) for end in ends))

    return value_rounding(objective, value) + MARGIN * xp.nanmax(xp.map(change, xp.arange(6)))
