"""One step of the method of multipliers: a solver descends on the penalty, which then adapts."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._driver._monitor import Record
from jaxsaddle._engine import Array, loop, xp
from jaxsaddle._feasible._bending import bent_from
from jaxsaddle._feasible._penalty import Penalty
from jaxsaddle._feasible._units import Units
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import requested
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle.linalg import _vectors as vectors

_MOST_STEPS = 50  # Then the units are renewed, and a verdict may find a better point.
_MOST_GROWTH = 1000  # So they are once a variable has grown by this factor.
_SETTLED = 1e-4  # A step gained only this share of what the change in the multipliers is worth.
_LEVEL = 0.1  # And the slope that is left is only this share of that change.
_FUNNEL = 0.3
_LOST = 10  # Radii. A penalty that lets the violation grow by so much is too weak.


class Descent(NamedTuple):
    """How a descent ended.

    Attributes:
        estimate: That of the multipliers.
        gain: That of the last step.
        has_settled: It is near enough to the penalty's minimum for the estimate to count.
        is_lost: It ran away from the constraints.
    """

    state: State
    record: Record
    estimate: Array
    gain: Array
    has_settled: Array
    is_lost: Array
    goes_on: Array


def descend(
    penalty: Penalty,
    units: Units,
    solver: Solver,
    first: State,
    record: Record,
    max_steps: Array,
    note: Callable[[Record, State, Array], Record],
    active: Array,
) -> Descent:
    problem, objective = penalty.problem, penalty.objective

    def violation(rows: Array) -> Array:
        return vectors.max_abs(problem.excess(rows) / row_units)

    first_rows = problem.linearized(first.x)[0]
    row_units = penalty_units(units, problem.excess(first_rows))
    most_violation = 2 * violation(first_rows) + _FUNNEL * units.radius
    max_steps = xp.minimum(max_steps, first.steps + _MOST_STEPS)

    def proceed(last: Descent) -> Array:
        has_steps = (last.state.steps < max_steps) & ~xp.asarray(last.record.is_stopped)
        return last.goes_on & has_steps

    def step(last: Descent) -> Descent:
        bent = bent_from(penalty, last.state.x, units.weights)
        state = solver._advance(bent, last.state, requested(None, None))
        rows, gain = problem.linearized(state.x)[0], last.state.value - state.value
        estimate = penalty.estimate(rows)
        change = (estimate - penalty.multipliers) * penalty.softness
        is_small = (gain <= _SETTLED * vectors.dot(change, change)) & (gain < last.gain)
        slope = vectors.norm(units.weights * objective.projected(point_of(state)).grad)
        is_small &= slope <= _LEVEL * vectors.norm((estimate - penalty.multipliers) * row_units)
        has_settled = state.done | is_small | (gain <= value_rounding(objective, state.value))
        has_grown = xp.any(xp.abs(state.x) > _MOST_GROWTH * units.sizes)
        is_lost = violation(rows) > xp.where(
            has_grown, violation(first_rows) / 2 + _FUNNEL * units.radius, most_violation
        )
        is_lost &= penalty.share > 0
        record = note(last.record, state, proceed(last))
        goes_on = ~(has_settled | is_lost | has_grown)
        return Descent(state, record, estimate, gain, has_settled, is_lost, goes_on)

    start = Descent(
        first,
        record,
        penalty.estimate(first_rows),
        xp.full_like(first.value, -math.inf),
        first.done,
        xp.bool_(False),
        active & ~first.done,
    )
    return loop(proceed, step, start)


def penalty_units(units: Units, excess: Array) -> Array:
    """The unit of each row. One whose slope vanishes is measured by its violation."""
    least = xp.abs(excess) / (_LOST * units.radius)
    return vectors.first_positive(xp.maximum(units.lengths, least), 1 / units.radius)
