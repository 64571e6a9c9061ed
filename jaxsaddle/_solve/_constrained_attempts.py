"""What a direct call on a CPU adds to the interior-point method.

Where float32 fails, it goes on in float64. Then a small problem starts again by the penalty method,
which needs no interior and no unique multipliers. Under ``jit``, either would make every solve
compile for longer.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxsaddle._constraints._loop import WarmStart
from jaxsaddle._constraints._problem import suits_matrices
from jaxsaddle._function._call import Call
from jaxsaddle._function._retracing import Source, in_float64
from jaxsaddle._function._tracing._inputs import with_variables
from jaxsaddle._model._constants import DENSE_SIZE
from jaxsaddle._results._diagnosis import IN_FLOAT64, Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._pipeline import Options, Plan, run_pipeline
from jaxsaddle._solve._second_attempt import continued, in_types_of, in_types_of_x, run_after
from jaxsaddle._solve._sparsity import may_be_sparse, sparse_if_possible
from jaxsaddle._solve._stage import Outcome
from jaxsaddle.linalg._vectors import Vector


def sparse_in_float64(call: Call, source: Source, jit: bool | None, settings: tuple) -> Call | None:
    """A float32 call that is solved in float64 from the start, since its factors are anyway."""
    if not may_be_sparse(call, jit, settings) or (wide := in_float64(call, source)) is None:
        return None
    with jax.enable_x64(True):
        wide = sparse_if_possible(wide, jit, settings)
    return wide if wide.sparsity else None


def in_float32(solve: Callable[[Plan], Outcome], plan: Plan, x0: Vector) -> Outcome:
    """The outcome of such a call, in the user's types."""
    with jax.enable_x64(True):
        wide = jax.device_get(solve(plan._replace(watch=in_types_of_x(plan.watch, x0))))
    finding = wide.diagnosis.finding % IN_FLOAT64 + 2 * IN_FLOAT64
    wide = wide._replace(diagnosis=wide.diagnosis._replace(finding=np.int32(finding)))
    like = jax.tree.map(lambda leaf: np.float32(0) if leaf.dtype == np.float64 else leaf, wide)
    return in_types_of(like, wide)


def solve_in_attempts(
    call: Call, source: Source, plan: Plan, options: Options, jit: bool | None
) -> Outcome:
    assert call.objective.constraints is not None
    outcome = run_pipeline(call, plan, options, jit)
    # Where float32 could not meet the constraints, its end is a worse start than the user's.
    is_near = int(outcome.diagnosis.finding) != Finding.VIOLATED
    start = call._replace(x=with_variables(call.x, outcome.x)) if is_near else call
    if int(outcome.status) == Status.STALLED and (wide := in_float64(start, source)):
        parts = [np.ravel(leaf) for leaf in jax.tree.leaves(outcome.multipliers)]
        warm = options._replace(warm=WarmStart(np.concatenate(parts), np.bool_(is_near)))
        with jax.enable_x64(True):
            second = run_after(outcome, wide, plan, warm, jit)
        outcome = continued(outcome, second, int(second.diagnosis.finding) + IN_FLOAT64)

    rows = call.objective.constraints.function.traits.residual_count
    is_small = call.size <= DENSE_SIZE and suits_matrices(call.size, rows)
    if is_small and int(outcome.status) in (Status.STALLED, Status.INFEASIBLE):
        by_penalty = plan._replace(opening=Opening.NONE)
        second = run_after(outcome, call, by_penalty, options, jit)
        if second.success or second.status == Status.STOPPED:
            return continued(outcome, second)
    return outcome
