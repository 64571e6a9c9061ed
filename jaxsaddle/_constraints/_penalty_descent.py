"""A solver's descent on one penalty, for as long as that is worth following."""

import math
from typing import NamedTuple

from jaxsaddle._constraints._bending import bent_from
from jaxsaddle._constraints._penalty import Penalty
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._constraints._units import Units
from jaxsaddle._engine import Array, loop, xp
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import requested
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle.linalg import _vectors as vectors

_MOST_STEPS = 50  # Then the units are renewed, and a verdict may find a better point.
_MOST_GROWTH = 1000  # So they are once a variable has grown by this factor.
_SMALL_GAIN = 1e-4  # Of what the change in the multipliers is worth.
_SMALL_SLOPE = 0.1  # Of that change.
_SLACK = 0.3  # Radii. The violation may double, and grow by this much more.


class Descent(NamedTuple):
    """How far a descent has come.

    Attributes:
        estimate: That of the multipliers.
        gain: That of the last step.
        has_settled: It is near enough to the penalty's minimum for the estimate to count.
        is_lost: The penalty is too weak to keep it near the constraints.
        is_long: It has used up its steps.
    """

    state: State
    progress: Progress
    estimate: Array
    gain: Array
    has_settled: Array
    is_lost: Array
    is_long: Array
    goes_on: Array


def descend(
    penalty: Penalty,
    units: Units,
    solver: Solver,
    first: State,
    tracker: Tracker,
    progress: Progress,
    active: Array,
) -> Descent:
    problem, objective = penalty.problem, penalty.objective

    def violation(rows: Array) -> Array:
        return vectors.norm(problem.excess(rows) / units.rows)

    first_rows = problem.rows(first.x)
    most_violation = 2 * violation(first_rows) + _SLACK * units.radius

    def proceed(last: Descent) -> Array:
        return last.goes_on & tracker.has_steps(last.progress.plus(last.state.evaluations, 0))

    def step(last: Descent) -> Descent:
        bent = bent_from(penalty, last.state.x, units.weights)
        limited = tracker.limited(bent, last.progress, last.state.evaluations + 1)
        state = solver._advance(limited, last.state, requested(None, None))
        rows, gain = problem.rows(state.x), last.state.value - state.value
        estimate = penalty.estimate(rows)
        change = estimate - penalty.multipliers

        slope = vectors.norm(units.weights * objective.projected(point_of(state)).grad)
        is_near = slope <= _SMALL_SLOPE * vectors.norm(change * units.rows)
        is_near &= gain <= _SMALL_GAIN * vectors.norm(change * penalty.softness) ** 2
        is_level = gain <= value_rounding(objective, state.value)
        has_settled = state.done | is_level | (is_near & (gain < last.gain))
        is_lost = (violation(rows) > most_violation) & (penalty.share > 0)
        is_long = (state.steps >= _MOST_STEPS) & ~(has_settled | is_lost)
        has_grown = xp.any(xp.abs(state.x) > _MOST_GROWTH * units.sizes)
        goes_on = ~(has_settled | is_lost | is_long | has_grown)
        progress = tracker.stepped(last.progress, state.x, estimate, proceed(last))
        return Descent(state, progress, estimate, gain, has_settled, is_lost, is_long, goes_on)

    no, gain = xp.bool_(False), xp.full_like(first.value, -math.inf)
    estimate = penalty.estimate(first_rows)
    start = Descent(first, progress, estimate, gain, first.done, no, no, active & ~first.done)
    return loop(proceed, step, start)
