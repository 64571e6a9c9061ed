"""The textbook method alone from many starts, compiled as one batch. It proves nothing."""

import dataclasses

import jax

from jaxsaddle._engine import Array, in_turn, tree_map, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._box import Box
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy, work_per_call
from jaxsaddle._results._counts import Counts
from jaxsaddle._solve._descent import descend_to_end, short_loop
from jaxsaddle._solve._method import ORDINARY_STEPS, Opening
from jaxsaddle._solve._monitor import UNWATCHED, Monitor, Record
from jaxsaddle._solve._opening import opened
from jaxsaddle._solve._pipeline import Options
from jaxsaddle._solve._run import Prepared
from jaxsaddle._solve._stage import Task
from jaxsaddle._solvers._lbfgs import LBFGS
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg._vectors import Vector

_COMPILES_SOONER = 6  # Than a whole solve.
_CALLS_PER_SOLVE = 50  # Of the derivatives, in a typical direct one.
_PATIENT_WINDOW = 200  # Here L-BFGS has no Newton's method to hand over to.


def is_worth_batching(problem: Prepared, starts: int, jit: bool | None) -> bool:
    call = problem.call
    if not call.is_traced or problem.plan.opening not in (Opening.SHORT_LOOP, Opening.LBFGS):
        return False
    if jit is not None:
        return jit
    work = starts * _CALLS_PER_SOLVE * work_per_call(call.size, call.objective.traits.equations)
    arrays = jax.tree.leaves((call.objective, call.x))
    return _COMPILES_SOONER * work >= 1 or not can_run_on_numpy(arrays)


def descend_together(problem: Prepared, starts: Vector, has_fixed: bool) -> tuple[Vector, Array]:
    """The ends, stacked as the ``starts`` are, and their values."""
    settings = problem.plan.opening, has_fixed
    call = problem.call.as_constants()
    return call.run(_descents, settings, problem.options, starts, jit=True)


def _descents(
    objective: Objective,
    _: Vector,
    opening: Opening,
    has_fixed: bool,
    options: Options,
    starts: Vector,
) -> tuple[Vector, Array]:
    layout, (_, key, tolerances, max_steps, lanczos, *_) = objective.traits.layout, options
    settings, monitor = VerdictSettings(tolerances, lanczos, key, False), Monitor(UNWATCHED, layout)

    def descend(x: Vector) -> tuple[Vector, Array]:
        own = _holding_own_start(objective, x) if has_fixed else objective
        task = Task(own, settings, max_steps, True, monitor)
        if opening is Opening.LBFGS:
            start = opened(task, x, Opening.NONE)[1]
            point = descend_to_end(task, LBFGS(window=_PATIENT_WINDOW), start).point
        else:
            task = task._replace(max_steps=xp.minimum(max_steps, 4 * ORDINARY_STEPS))
            unwatched = Record(None, xp.bool_(False))
            point = short_loop(task, x, Counts.none(), unwatched, tolerances.gtol)[0].point
        return layout.split(point.x), point.value

    return jax.vmap(lambda x: in_turn(lambda: descend(layout.join(x))))(starts)


def _holding_own_start(objective: Objective, x: Vector) -> Objective:
    """The box was made for one start, and each has its own values of the fixed variables."""
    assert objective.box is not None
    is_fixed = tree_map(xp.equal, *objective.box)
    sides = (tree_map(xp.where, is_fixed, tree_map(xp.real, x), side) for side in objective.box)
    return dataclasses.replace(objective, box=Box(*sides))
