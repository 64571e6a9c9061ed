"""The inner loops, which only take steps: the short loop, and that of any ``Solver``."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._tracing._dispatch import on_device_if_long
from jaxsaddle._model._tolerances import Tolerance, Tolerances
from jaxsaddle._results._counts import STEP_EVALUATIONS, Counts
from jaxsaddle._solve._monitor import Monitor, Record
from jaxsaddle._solve._pause import Pace, first_pace, is_check_due, paced
from jaxsaddle._solve._stage import Position, Task
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle._solvers._trust_region import Turn, first_turn, next_turn


def short_loop(
    task: Task, x: Array, counts: Counts, record: Record, gtol: Tolerance
) -> tuple[Position, Array, Array]:
    """Where it ends, the Hessian there, and whether it is stuck.

    The Hessian is NaN if the steps ran out before one was due.
    """
    objective, monitor = task.objective, task.monitor

    def proceed(carry: tuple[Turn, Record]) -> Array:
        turn, record = carry
        so_far = counts._replace(steps=turn.steps).plus(turn.evaluations, 0)
        stays = turn.length == 0
        if objective.allowance is not None:
            stays &= objective.affords(so_far.evaluations + 1)
        return ~turn.is_done & (task.has_steps(so_far, record) | stays)

    def advance(carry: tuple[Turn, Record]) -> tuple[Turn, Record]:
        last, record = carry
        turn = next_turn(objective, gtol, last)
        if monitor.watch.is_on:
            is_step, point = proceed(carry) & (turn.steps > last.steps), objective.point(*turn[:3])
            record = monitor.note(record, point, turn.steps, counts.escapes, is_step)
        return turn, record

    turn, record = xp.packed_loop(
        proceed, advance, (first_turn(objective, x, counts.steps), record)
    )
    counts = counts._replace(steps=turn.steps).plus(turn.evaluations, turn.hessian_products)
    position = Position(objective.point(*turn[:3]), counts, record, turn.is_done)
    return position, xp.where(turn.is_exact, turn.matrix, math.nan), turn.is_stuck


class Descent(NamedTuple):
    state: State
    pace: Pace
    record: Record

    def position(self, escapes: Array) -> Position:
        state = self.state
        counts = Counts(state.steps, escapes, state.evaluations, state.hessian_products)
        return Position(point_of(state), counts, self.record, self.pace.has_arrived)


def first_descent(task: Task, solver: Solver, position: Position) -> Descent:
    (steps, _, evaluations, products), point = position.counts, position.point
    state = solver._start(point, task.settings.key + steps.astype(xp.uint32))
    pace = first_pace(point, task.settings.tolerances.gtol)
    return Descent(
        state._replace(steps=steps, evaluations=evaluations, hessian_products=products),
        pace._replace(distance=xp.where(position.has_arrived, 0, pace.distance)),
        position.record,
    )


def descend(
    task: Task,
    solver: Solver,
    first: Descent,
    escapes: Array,
    must_step: Array,
    is_active: Array,
    origin: Array | None,
) -> Descent:
    """Step until a verdict is due. One is also due at each doubling of the steps since ``origin``.

    A long solve on NumPy compiles its steps, unless each of them calls Python anyway.
    """
    objective, settings = task.objective, (task.monitor,)
    problem = objective, solver, task.settings.tolerances, task.max_steps
    arguments = *problem, first, escapes, must_step, is_active, origin
    if task.monitor.watch.reaches_host:
        return _descend(task.monitor, *arguments)
    return on_device_if_long(objective.function.evaluate, _descend, *arguments, settings=settings)


def descend_to_end(task: Task, solver: Solver, position: Position) -> Position:
    """Step until the solver has arrived, or can go no further."""
    first, escapes, no = (
        first_descent(task, solver, position),
        position.counts.escapes,
        xp.bool_(False),
    )
    return descend(task, solver, first, escapes, no, ~no, origin=None).position(escapes)


def _descend(
    monitor: Monitor,
    objective: Objective,
    solver: Solver,
    tolerances: Tolerances,
    max_steps: Array,
    first: Descent,
    escapes: Array,
    must_step: Array,
    is_active: Array,
    origin: Array | None,
) -> Descent:
    def proceed(descent: Descent) -> Array:
        state, pace, record = descent
        owed = must_step & (state.steps == first.state.steps)
        pauses = pace.has_arrived & ~xp.asarray(solver._is_busy(state.memory))
        if origin is not None:
            pauses |= is_check_due(state.steps - origin)
        has_steps = (state.steps < max_steps) & ~xp.asarray(record.is_stopped)
        has_steps &= objective.affords(state.evaluations + STEP_EVALUATIONS)
        return is_active & (owed | ~pauses) & ~state.done & has_steps

    def step(descent: Descent) -> Descent:
        # One is kept back for a check of the units, or for a kick.
        state = solver._advance(
            objective.after(descent.state.evaluations + 1), descent.state, tolerances
        )
        point = point_of(state)
        pace = paced(objective, descent.pace, point_of(descent.state), point, tolerances.gtol)
        record = monitor.note(descent.record, point, state.steps, escapes, proceed(descent))
        return Descent(state, pace, record)

    return loop(proceed, step, first)
