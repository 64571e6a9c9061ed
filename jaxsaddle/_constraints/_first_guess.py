"""The active set and the multipliers of a point that comes without them."""

import math

from jaxsaddle._constraints._active_point import ActivePoint, held_diagonal
from jaxsaddle._constraints._balanced import Balanced, Sample
from jaxsaddle._engine import Array, repeat, xp
from jaxsaddle.linalg import _vectors as vectors

_LARGEST_ESTIMATE = 1e5


def active_sides(problem: Balanced, sample: Sample, multipliers: Array) -> Array:
    """A variable is active on a bound, and a row near a limit or if it has a multiplier."""
    (lower, upper), rows, near = problem.row_limits, sample.rows, problem.epsilon**0.5
    by_place = xp.where(rows <= lower + near, -1, xp.where(rows >= upper - near, 1, 0 * rows))
    has_limit = xp.abs(xp.where(multipliers > 0, lower, upper)) < math.inf
    of_rows = xp.where((multipliers != 0) & has_limit, -xp.sign(multipliers), by_place)
    of_variables = problem.box.active(sample.x, sample.slopes).astype(rows.dtype)
    return xp.concatenate([of_variables, of_rows]) * ~problem.is_fixed


def estimated_multipliers(problem: Balanced, point: ActivePoint) -> ActivePoint:
    """A feasible point with those that leave the shortest slopes, and the error that is left."""
    model, size, sample = point.model, problem.size, point.sample
    level = model._replace(hessian=model.hessian.scaled(0 * model.grad, 0 * model.grad))
    diagonal = held_diagonal(problem, point.sides, 16 * problem.epsilon).shifted(1.0)
    factor, sides = problem.algebra.factor(level, diagonal), point.sides[size:]

    def refined(_: Array, multipliers: Array) -> Array:
        forces = -model.slopes(multipliers)[:size]
        return multipliers + problem.algebra.solve(level, factor, forces, 0 * sides)[1]

    multipliers = repeat(0, 2, refined, xp.zeros_like(sides))
    is_sound = (sides * multipliers <= 0) & (vectors.max_abs(multipliers) <= _LARGEST_ESTIMATE)
    multipliers = xp.where(is_sound, multipliers, 0)
    descent = problem.box.feasible(sample.x, -model.slopes(multipliers)[:size])
    return point._replace(multipliers=multipliers, error=vectors.max_abs(descent))
