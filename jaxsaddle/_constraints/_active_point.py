"""A point with its active set, and what it leaves of the optimality conditions.

As in the primal-dual active-set method, an assessment releases the limits whose multipliers have
the wrong sign, and holds those that were crossed.
"""

import math
from typing import NamedTuple

from jaxsaddle._constraints._balanced import Balanced, Diagonal, Sample
from jaxsaddle._constraints._problem import Model
from jaxsaddle._engine import Array, xp
from jaxsaddle._model._constants import VALUE_ROUNDINGS
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar


def flat_level(epsilon: float) -> float:
    """The balanced curvature below which a direction counts as flat."""
    return epsilon ** (2 / 3)


def held_diagonal(problem: Balanced, sides: Array, give: Scalar) -> Diagonal:
    """``give`` is one over the stiffness of a held row."""
    is_held, size = (sides != 0) | problem.is_fixed, problem.size
    stiffness = is_held[size:].astype(sides.dtype) / give
    return Diagonal(~is_held[:size], xp.zeros_like(sides[:size]), stiffness)


class Noise(NamedTuple):
    """The rounding of each variable's slope, and of each entry.

    Attributes:
        terms: The size of those in each slope.
    """

    of_slopes: Array
    of_entries: Array
    terms: Array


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

    def holding(self, problem: Balanced, sides: Array) -> "ActivePoint":
        """With another active set. A row that is not in it loses its multiplier."""
        is_held = ((sides != 0) | problem.is_fixed)[problem.size :]
        return self._replace(sides=sides, multipliers=xp.where(is_held, self.multipliers, 0))

    def residuals(self, problem: Balanced, noise: Noise) -> tuple[Array, Array]:
        """The free variables' slopes and the held entries' misses, without those within rounding.

        Correcting one entry's rounding would only pass it on to smaller ones.
        """
        slopes, misses = self.free_slopes(problem), self.held_entries(problem) - self.sample.entries
        return (
            xp.where(xp.abs(slopes) <= noise.of_slopes / 4, 0, slopes),
            xp.where(xp.abs(misses) <= noise.of_entries / 2, 0, misses),
        )


def assessed(
    problem: Balanced, point: ActivePoint, landed: Array
) -> tuple[ActivePoint, Noise, Array]:
    """The point with its model and a new active set, in which the ``landed`` variables stay.

    Also its noise, and whether each slope and miss is within the rounding of the balanced units.
    """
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
    return point, Noise(of_slopes, rounding, terms[:size] + floor), are_small
