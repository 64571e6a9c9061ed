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
from jaxsaddle._engine import Array, loop, select, when_usual, xp
from jaxsaddle._model._constants import VALUE_ROUNDINGS
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar

MOST_STEPS = 15
_RECORD = 0.7  # Of the least error so far.
_PATIENCE = 3  # Steps without a record.
_MOST_DAMPING = 1e-5
_MOST_SHIFT = 1e-3  # A Hessian that needs more is not near a minimum.


def flat_level(epsilon: float) -> float:
    """The balanced curvature below which a direction counts as flat."""
    return epsilon ** (2 / 3)


def held_diagonal(problem: Balanced, sides: Array, give: Scalar) -> Diagonal:
    """``give`` is one over the stiffness of a held row."""
    is_held, size = (sides != 0) | problem.is_fixed, problem.size
    stiffness = is_held[size:].astype(sides.dtype) / give
    return Diagonal(~is_held[:size], xp.zeros_like(sides[:size]), stiffness)


class ActivePoint(NamedTuple):
    """A point with its active set.

    Attributes:
        sides: −1 or 1 for an entry that is held on its lower or upper limit, and otherwise 0.
        offsets: Where f has no value on the bounds, as with ``x log x``, held variables stay this
            far inside. That costs f only a rounding.
        is_admissible: Each entry meets its limits, or the one that holds it, within the tolerance,
            and each multiplier has the right sign.
        is_level: No free variable's slope exceeds the rounding of its own terms.
        error: The largest miss or slope.
    """

    sample: Sample
    multipliers: Array
    sides: Array
    offsets: Array
    model: Model
    is_admissible: Array
    is_level: Array
    error: Array

    @staticmethod
    def unassessed(sample: Sample, multipliers: Array, sides: Array, like: Model) -> "ActivePoint":
        no, none = xp.bool_(False), xp.zeros_like(sample.x)
        return ActivePoint(sample, multipliers, sides, none, like, no, no, none[0] + math.inf)

    def diagonal(self, problem: Balanced) -> Diagonal:
        return held_diagonal(problem, self.sides, problem.problem.tolerance + problem.softness)

    def free_slopes(self, problem: Balanced) -> Array:
        is_free = (self.sides == 0) & ~problem.is_fixed
        return xp.where(is_free, self.model.slopes(self.multipliers), 0)[: problem.size]

    def held_entries(self, problem: Balanced) -> Array:
        """Each entry on the limit that holds it, or else as it is."""
        inset = xp.concatenate([self.offsets, xp.zeros_like(self.multipliers)])
        limits = xp.where(self.sides > 0, *problem.limits[::-1]) - self.sides * inset
        return xp.where((self.sides != 0) | problem.is_fixed, limits, self.sample.entries)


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


class _Residuals(NamedTuple):
    """The free variables' slopes and the held entries' misses, without those within rounding.

    Attributes:
        are_small: None is above the rounding of the balanced units.
        terms: The size of those in each slope.
    """

    slopes: Array
    misses: Array
    are_small: Array
    terms: Array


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
        point, residuals = _assessed(problem, last.point, last.landed)
        idle = xp.where(point.error < _RECORD * last.record, xp.int32(0), last.idle + 1)
        is_done = point.is_admissible & residuals.are_small & (point.is_level | (not must_level))
        steps = (
            last.goes_on & ~is_done & (point.error < math.inf) & tracker.has_steps(last.progress)
        )
        steps &= (idle < _PATIENCE * (1 + must_level)) & (last.turns < MOST_STEPS)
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
        return when_usual(steps, lambda: _stepped(problem, tracker, stays, residuals, steps), stays)

    no, none = xp.bool_(False), xp.int32(0)
    record, landed = xp.full_like(start.error, math.inf), xp.zeros(problem.size, bool)
    first = NewtonRun(start, landed, record, none, none, no, no, is_active, progress)
    return loop(lambda last: last.goes_on, turn, first)


def _assessed(
    problem: Balanced, point: ActivePoint, landed: Array
) -> tuple[ActivePoint, _Residuals]:
    """The point with its model and a new active set."""
    x, entries, size, epsilon = point.sample.x, point.sample.entries, problem.size, problem.epsilon
    is_kept = (point.sides[size:] * point.multipliers < 0) | problem.is_fixed[size:]
    multipliers = xp.where(is_kept, point.multipliers, 0)
    model = problem.model(x, multipliers)

    # A term that should vanish holds the noise of the last step, which is far below a rounding.
    floor = epsilon**0.25
    terms = model.term_sizes(xp.abs(x) + floor, xp.abs(multipliers) + floor * is_kept)
    of_slopes = VALUE_ROUNDINGS * epsilon * terms[:size]
    of_rows = xp.maximum(terms[size:], xp.abs(point.sample.rows))
    rounding = xp.concatenate([0 * x, 2 * epsilon * of_rows])
    tolerance = problem.problem.tolerance * model.jacobian.term_sizes(xp.abs(x))

    pressures = -point.sides * model.slopes(point.multipliers)
    is_pulled = pressures < xp.concatenate([-of_slopes, 0 * multipliers])
    sides = xp.where(is_pulled & ~xp.concatenate([landed, xp.zeros_like(is_kept)]), 0, point.sides)
    sides = xp.where(entries < problem.limits.lower - rounding, -1, sides)
    sides = xp.where(entries > problem.limits.upper + rounding, 1, sides) * ~problem.is_fixed
    point = point._replace(multipliers=multipliers, sides=sides, model=model)

    slopes, misses = point.free_slopes(problem), point.held_entries(problem) - entries
    is_met = xp.abs(misses) <= xp.maximum(rounding, xp.concatenate([0 * x, tolerance]))
    is_pressed = (-sides * model.slopes(multipliers))[:size] >= -of_slopes
    point = point._replace(
        is_admissible=xp.all(is_met) & xp.all(is_pressed),
        is_level=xp.all(xp.abs(slopes) <= of_slopes),
        error=xp.maximum(vectors.max_abs(slopes), vectors.max_abs(misses)),
    )
    are_small = xp.all(xp.abs(slopes) <= of_slopes + VALUE_ROUNDINGS * epsilon)
    are_small &= xp.all(xp.abs(misses) <= xp.maximum(rounding, epsilon))
    # Correcting one entry's rounding would only pass it on to smaller ones.
    slopes = xp.where(xp.abs(slopes) <= of_slopes / 4, 0, slopes)
    return point, _Residuals(
        slopes, xp.where(xp.abs(misses) <= rounding / 2, 0, misses), are_small, terms[:size] + floor
    )


def _stepped(
    problem: Balanced, tracker: Tracker, run: NewtonRun, residuals: _Residuals, is_real: Array
) -> NewtonRun:
    point, size, epsilon = run.point, problem.size, problem.epsilon
    model, x, (to_bounds, to_limits) = (
        point.model,
        point.sample.x,
        xp.split(residuals.misses, [size]),
    )
    damping = xp.maximum(xp.minimum(point.error**2, _MOST_DAMPING), flat_level(epsilon))
    # It is in proportion to the noise of each slope, so it does not slow a variable that is small.
    diagonal = point.diagonal(problem).shifted(damping * xp.minimum(residuals.terms, 1))
    guess = xp.clip(point.error, damping, _MOST_SHIFT / 2)
    factor, _ = problem.definite_factor(model, diagonal, 3 * guess, _MOST_SHIFT)
    forces = -residuals.slopes - model.hessian.times(to_bounds)
    dx, dy = problem.algebra.solve(
        model, factor, forces, to_limits - model.jacobian.times(to_bounds)
    )
    # Along a flat direction, the step is only noise over the damping. This takes that part out.
    dx = dx - problem.algebra.compliance(model, factor, factor.diagonal.of_variables * dx)

    reach, (lower, upper) = 16 * epsilon * (vectors.max_abs(dx) + xp.abs(x)), problem.box
    sides = xp.where(x + dx <= lower + reach, -1, xp.where(x + dx >= upper - reach, 1, 0 * x))
    sides = xp.where(factor.diagonal.is_free, sides, point.sides[:size])
    ahead = point._replace(
        sample=point.sample._replace(x=x + dx),
        multipliers=point.multipliers + dy,
        sides=xp.concatenate([sides, point.sides[size:]]),
    )
    ahead, evaluations = _landed(problem, ahead, factor.is_definite)
    moves, shown = factor.is_definite & ahead.sample.is_finite, (ahead.sample.x, ahead.multipliers)
    is_step = is_real & moves & xp.any(ahead.sample.x != x)
    return run._replace(
        point=select(moves, ahead, point),
        landed=factor.diagonal.is_free & (sides != 0),
        is_indefinite=~factor.is_definite,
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
