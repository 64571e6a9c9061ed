"""Sequential quadratic programming near a minimum, which puts active entries exactly on limits.

There is no line search, so it gives up unless it converges fast. Slight regularisation lets it
converge with flat directions and dependent rows.
"""

import math
from typing import NamedTuple

from jaxsaddle._constraints._active_point import ActivePoint, assessed
from jaxsaddle._constraints._balanced import Balanced, Sample
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._constraints._quadratic_step import QuadraticProgram, Step
from jaxsaddle._engine import Array, loop, select, when_usual, xp
from jaxsaddle.linalg import _vectors as vectors

MOST_STEPS = 15
_RECORD = 0.7  # Of the least error so far.
_PATIENCE = 6  # Steps without a record.


class NewtonRun(NamedTuple):
    """The loop's state.

    Attributes:
        landed: The variables that the last step put on a bound. They stay there for one more.
        is_indefinite: It gave up because the Lagrangian curves down along the active set.
    """

    point: ActivePoint
    landed: Array
    record: Array
    idle: Array
    turns: Array
    has_converged: Array
    is_indefinite: Array
    goes_on: Array
    progress: Progress


def newton_on_active_set(
    problem: Balanced,
    tracker: Tracker,
    start: ActivePoint,
    progress: Progress,
    is_active: Array,
    must_level: bool = False,
) -> NewtonRun:
    """Step until the residuals are small, and if it ``must_level``, until the point is level."""

    def turn(last: NewtonRun) -> NewtonRun:
        point, noise, are_small = assessed(problem, last.point, last.landed)
        idle = xp.where(point.error < _RECORD * last.record, xp.int32(0), last.idle + 1)
        is_done = point.is_admissible & are_small & (point.is_level | (not must_level))
        steps = (
            last.goes_on & ~is_done & (point.error < math.inf) & tracker.has_steps(last.progress)
        )
        steps &= (idle < _PATIENCE) & (last.turns < MOST_STEPS)
        stays = NewtonRun(
            point,
            last.landed,
            xp.minimum(last.record, point.error),
            idle,
            last.turns + 1,
            is_done,
            no,
            no,
            last.progress.plus(0, problem.algebra.products),
        )

        def stepped() -> NewtonRun:
            released = last.point.sides * (point.sides == 0)
            step = QuadraticProgram(problem, point, noise).step(released)
            return _stepped(problem, tracker, stays, step, steps)

        return when_usual(steps, stepped, stays)

    no, none = xp.bool_(False), xp.int32(0)
    record, landed = xp.full_like(start.error, math.inf), xp.zeros(problem.size, bool)
    first = NewtonRun(start, landed, record, none, none, no, no, is_active, progress)
    return loop(lambda last: last.goes_on, turn, first)


def _stepped(
    problem: Balanced, tracker: Tracker, run: NewtonRun, step: Step, is_real: Array
) -> NewtonRun:
    point, size, x = run.point, problem.size, run.point.sample.x
    sides, dx, multipliers, is_found = step
    reach, (lower, upper) = 16 * problem.epsilon * (vectors.max_abs(dx) + xp.abs(x)), problem.box
    met = xp.where(x + dx <= lower + reach, -1, xp.where(x + dx >= upper - reach, 1, 0 * x))
    met = xp.where(sides[:size] == 0, met * ~problem.is_fixed[:size], sides[:size])
    ahead = point._replace(
        sample=point.sample._replace(x=x + dx),
        multipliers=multipliers,
        sides=xp.concatenate([met, sides[size:]]),
    )
    ahead, evaluations = _landed(problem, ahead, is_found)
    moves, shown = is_found & ahead.sample.is_finite, (ahead.sample.x, ahead.multipliers)
    is_step = is_real & moves & xp.any(ahead.sample.x != x)
    return run._replace(
        point=select(moves, ahead, point),
        landed=(met != point.sides[:size]) & (met != 0),
        is_indefinite=~is_found,
        goes_on=moves,
        progress=tracker.stepped(
            run.progress.plus(evaluations, 0), *problem.to_user(*shown), is_step
        ),
    )


def _landed(problem: Balanced, point: ActivePoint, is_due: Array) -> tuple[ActivePoint, Array]:
    """The point on its bounds, or with offsets if f has no value there. Also the evaluations."""
    size, widths = problem.size, problem.box.upper - problem.box.lower
    slopes = xp.abs(point.model.slopes(point.multipliers)[:size])
    offsets = xp.minimum(problem.epsilon / slopes, problem.epsilon**0.5 * xp.minimum(widths, 1))
    offsets = xp.maximum(offsets, problem.epsilon * xp.abs(point.sample.x)) * (
        point.sides[:size] != 0
    )

    def attempt(carry: tuple[Sample, Array, Array]) -> tuple[Sample, Array, Array]:
        inset = select(carry[2] == 0, point.offsets, xp.maximum(offsets, point.offsets))
        x = point._replace(offsets=inset).held_entries(problem)[:size]
        return problem.sample(x, point.multipliers), inset, carry[2] + 1

    sample, inset, count = loop(
        lambda carry: is_due & (carry[2] < xp.where(carry[0].is_finite, 1, 2)),
        attempt,
        (point.sample, point.offsets, xp.int32(0)),
    )
    return point._replace(sample=sample, offsets=inset), count
