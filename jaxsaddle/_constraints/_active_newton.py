"""Newton's method on the active set, which puts each active entry exactly on its limit.

As in the primal-dual active-set method, each step releases the limits whose multipliers have the
wrong sign, and holds those that were crossed. There is no line search, so it gives up unless it
converges fast. Slight regularisation lets it converge with flat directions and dependent rows.
"""

import math
from typing import NamedTuple

from jaxsaddle._constraints._balanced import Balanced, Diagonal, Sample
from jaxsaddle._constraints._problem import Model
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._engine import Array, loop, select, when, xp
from jaxsaddle._model._constants import VALUE_ROUNDINGS
from jaxsaddle.linalg import _vectors as vectors

_MOST_STEPS = 15
_PATIENCE = 3  # Steps that do not halve the error.
_MOST_DAMPING = 1e-5
_MOST_SHIFT = 1e-3  # A Hessian that needs more is not near a minimum.
_APPROACH = 1e-4  # The share of its gap that a variable keeps, if f has no value on its bound.


def flat_level(epsilon: float) -> float:
    """The balanced curvature below which a direction counts as flat."""
    return epsilon ** (2 / 3)


class ActivePoint(NamedTuple):
    """A point with its active set.

    Attributes:
        sides: −1 or 1 for an entry that is held on its lower or upper limit, and otherwise 0.
        is_feasible: Each row meets its limits, or the one that holds it, within the tolerance.
        is_level: No free variable's slope exceeds the rounding of its own terms.
        error: The largest miss or slope.
    """

    sample: Sample
    multipliers: Array
    sides: Array
    model: Model
    is_feasible: Array
    is_level: Array
    error: Array

    def diagonal(self, problem: Balanced) -> Diagonal:
        return held_diagonal(problem, self.sides)


def held_diagonal(problem: Balanced, sides: Array) -> Diagonal:
    is_held, size = (sides != 0) | problem.is_fixed, problem.size
    stiffness = is_held[size:].astype(sides.dtype) / problem.problem.tolerance
    return Diagonal(~is_held[:size], xp.zeros_like(sides[:size]), stiffness)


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
    is_indefinite: Array
    goes_on: Array
    progress: Progress


def newton_on_active_set(
    problem: Balanced, tracker: Tracker, start: ActivePoint, progress: Progress, is_active: Array
) -> NewtonRun:
    """Of the ``start``, it reads the sample, the multipliers and the sides."""

    def turn(last: NewtonRun) -> NewtonRun:
        point, slopes, misses, is_exact = _assessed(problem, last.point, last.landed)
        idle = xp.where(point.error < last.record / 2, xp.int32(0), last.idle + 1)
        is_near = point.is_feasible & (point.error < problem.problem.tolerance)
        is_done = (point.is_level & is_exact) | (idle >= xp.where(is_near, 2, _PATIENCE))
        steps = last.goes_on & ~is_done & (point.error < math.inf) & (last.turns < _MOST_STEPS)
        stays = NewtonRun(
            point,
            last.landed,
            xp.minimum(last.record, point.error),
            idle,
            last.turns + 1,
            xp.bool_(False),
            xp.bool_(False),
            last.progress.plus(0, problem.algebra.products),
        )
        steps &= tracker.has_steps(last.progress)
        return when(steps, lambda: _stepped(problem, tracker, stays, slopes, misses, steps), stays)

    no, none = xp.bool_(False), xp.int32(0)
    record, landed = xp.full_like(start.error, math.inf), xp.zeros(problem.size, bool)
    first = NewtonRun(start, landed, record, none, none, no, is_active, progress)
    return loop(lambda last: last.goes_on, turn, first)


def _assessed(
    problem: Balanced, point: ActivePoint, landed: Array
) -> tuple[ActivePoint, Array, Array, Array]:
    """The point with its model and a new active set, the slopes of the free variables, the held
    entries' misses, and whether those are down to a rounding or two."""
    (x, _, rows, _), size, epsilon = point.sample, problem.size, problem.epsilon
    lower, upper = problem.limits
    is_released = (point.sides[size:] * point.multipliers > 0) | (point.sides[size:] == 0)
    multipliers = xp.where(is_released & ~problem.is_fixed[size:], 0, point.multipliers)
    model = problem.model(x, multipliers)

    # A term that should vanish holds the noise of the last step, which is far below a rounding.
    floor = epsilon**0.25
    sizes, entries = xp.abs(x) + floor, xp.concatenate([x, rows])
    terms = model.jacobian.term_sizes(sizes)
    rounding = xp.concatenate([0 * x, 2 * epsilon * xp.maximum(terms, xp.abs(rows))])
    pressures = xp.concatenate(
        [model.slopes(point.multipliers)[:size] * ~landed, point.multipliers]
    )
    sides = xp.where(point.sides * pressures > 0, 0, point.sides)
    sides = xp.where(entries < lower - rounding, -1, xp.where(entries > upper + rounding, 1, sides))
    sides = sides * ~problem.is_fixed
    diagonal = held_diagonal(problem, sides)

    targets = xp.where(sides > 0, upper, lower)
    misses = xp.where((sides != 0) | problem.is_fixed, targets - entries, 0)
    allowed = problem.problem.tolerance * model.jacobian.term_sizes(xp.abs(x))
    slopes = xp.where(diagonal.is_free, model.slopes(multipliers)[:size], 0)
    prices = xp.abs(multipliers) + floor * (diagonal.of_rows > 0)
    slope_terms = xp.abs(model.grad) + model.jacobian.transposed_term_sizes(prices)
    slope_terms = slope_terms + model.hessian.term_sizes(sizes)
    is_pressed = ~xp.any(
        sides[:size] * model.slopes(multipliers)[:size] * ~problem.is_fixed[:size]
        > VALUE_ROUNDINGS * epsilon * slope_terms
    )
    assessed = ActivePoint(
        point.sample,
        multipliers,
        sides,
        model,
        is_feasible=xp.all(xp.abs(misses) <= xp.maximum(rounding, xp.concatenate([0 * x, allowed])))
        & is_pressed,
        is_level=xp.all(xp.abs(slopes) <= VALUE_ROUNDINGS * epsilon * slope_terms),
        error=xp.maximum(vectors.max_abs(slopes), vectors.max_abs(misses)),
    )
    # Correcting one entry's rounding would only pass it on to smaller ones.
    slopes = xp.where(xp.abs(slopes) <= 4 * epsilon * slope_terms, 0, slopes)
    return (
        assessed,
        slopes,
        xp.where(xp.abs(misses) <= rounding, 0, misses),
        xp.all(xp.abs(misses) <= rounding) & is_pressed,
    )


def _stepped(
    problem: Balanced,
    tracker: Tracker,
    run: NewtonRun,
    slopes: Array,
    misses: Array,
    is_real: Array,
) -> NewtonRun:
    point, size, epsilon = run.point, problem.size, problem.epsilon
    model, x, to_bounds = point.model, point.sample.x, misses[:size]
    damping = xp.maximum(xp.minimum(point.error, _MOST_DAMPING), flat_level(epsilon))
    factor, _ = problem.definite_factor(
        model, point.diagonal(problem), damping, 30 * damping, _MOST_SHIFT
    )
    solve = problem.solver(model, factor)
    dx, dy = solve(
        -slopes - model.hessian.times(to_bounds), misses[size:] - model.jacobian.times(to_bounds)
    )
    # Along a flat direction, the step is only noise over the damping. This takes that part out.
    dx = dx - solve(factor.diagonal.of_variables * dx, 0 * dy)[0]

    lower, upper = problem.box
    reach = 16 * epsilon * (vectors.max_abs(dx) + xp.abs(x))
    sides = xp.where(x + dx <= lower + reach, -1, xp.where(x + dx >= upper - reach, 1, 0 * x))
    sides = xp.where(factor.diagonal.is_free, sides, point.sides[:size])
    target = xp.where(sides == 0, x + dx, xp.where(sides > 0, upper, lower))
    sample, attempts = _landing(problem, point.sample, target, sides, dy, factor.is_definite)
    sides = xp.where(sample.x == target, sides, 0)

    moves = factor.is_definite & sample.is_finite
    ahead = point._replace(
        sample=sample,
        multipliers=point.multipliers + dy,
        sides=xp.concatenate([sides, point.sides[size:]]),
    )
    shown = problem.to_user(sample.x, ahead.multipliers)
    is_step = is_real & moves & xp.any(sample.x != x)
    return run._replace(
        point=select(moves, ahead, point),
        landed=factor.diagonal.is_free & (sides != 0),
        is_indefinite=~factor.is_definite,
        goes_on=moves,
        progress=tracker.stepped(run.progress.plus(attempts, 0), *shown, is_step),
    )


def _landing(
    problem: Balanced, start: Sample, target: Array, sides: Array, multipliers: Array, is_due: Array
) -> tuple[Sample, Array]:
    """f at the target, or just short of its bounds if it has no value there, as ``x log x``."""
    short = target + _APPROACH * xp.abs(sides) * (start.x - target)

    def attempt(carry: tuple[Sample, Array]) -> tuple[Sample, Array]:
        return problem.sample(select(carry[1] == 0, target, short), multipliers), carry[1] + 1

    def proceed(carry: tuple[Sample, Array]) -> Array:
        return is_due & (carry[1] < xp.where(carry[0].is_finite, 1, 2))

    return loop(proceed, attempt, (start, xp.int32(0)))
