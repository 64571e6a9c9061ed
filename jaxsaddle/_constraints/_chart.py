"""Coordinates around a point in which the constraints are bounds.

The value of each held row is a coordinate, and Newton's method finds the point that has it. So f
on the feasible set becomes a function within a box. Its slope along a row is that row's multiplier,
its Hessian is the Lagrangian's on the tangent space, and a straight ray follows the constraints.
Beyond an inactive constraint, the function has no value.

Active rows that depend on the held ones do not limit the function, and enter it with fixed
multipliers, as in the Lagrangian. Both can only lower it, so a minimum of it is one of f.
"""

import abc
import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._constraints._derived import Derived, DerivedObjective
from jaxsaddle._constraints._matrices import Jacobian
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._constraints._units import Units
from jaxsaddle._engine import Array, either, loop, xp
from jaxsaddle._function._box import Box
from jaxsaddle._model._constants import NUDGE_ROUNDINGS, VALUE_ROUNDINGS
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors

_MOST_CORRECTIONS = 16
_SHARED = 0.5  # Dependent rows take at most this share of any inequality's multiplier.


@dataclasses.dataclass(frozen=True)
class _ChartObjective(DerivedObjective):
    nan_is_a_bound = True
    has_inexact_point = True


class _Pull(NamedTuple):
    trial: Array
    best: Array
    distance: Array
    corrections: Array
    goes_on: Array


class Chart(Derived):
    """The chart around the point near ``x`` where the rows with ``sides`` are on those limits.

    Its Hessian is known only at the ``origin``.

    Attributes:
        is_held: The rows that are coordinates.
        centre: The origin, as a point of f.
        multipliers: Those at the centre.
        is_valid: The centre meets every constraint, and they have a tangent space there.
        meets_more_limits: It is on some that ``x`` was not on, so a new chart would differ.
    """

    is_held: Array

    def __init__(self, problem: Problem, units: Units, x: Array, sides: Array) -> None:
        self.problem, self.units, self.sides = problem, units, sides
        jacobian, was_on_bound = problem.linearized(x)[1], problem.is_on_bound(x)
        self._choose(x, jacobian)
        self._limits = xp.where(sides == 0, 0, xp.where(sides > 0, *problem.limits[::-1]))
        self.targets = xp.where(self.is_held, self._limits, 0)
        self._roundings = xp.abs(self.lift(jacobian, self._row_noise(x, jacobian)))
        x = self._pull_back(x, self.targets)

        self.centre, (rows, jacobian) = problem.at(x), problem.linearized(x)
        self.jacobian_at_centre, noise = jacobian, self._row_noise(x, jacobian)
        shift = self.lift(jacobian, noise)
        self._roundings = xp.abs(shift)
        gaps = problem.gaps(rows)
        meets_row = xp.any((gaps <= xp.abs(noise)) & (sides == 0))
        self.meets_more_limits = meets_row | xp.any(problem.is_on_bound(x) & ~was_on_bound)

        is_on_limit = gaps <= problem.tolerance * self._row_sizes(x, jacobian, self._limits)
        self._is_dependent = is_on_limit & (sides != 0) & ~self.is_held
        self._loads = self._shared_loads(vectors.reciprocal(units.lengths), _SHARED)
        self.multipliers = self._multipliers(jacobian, self.centre.grad, self._loads)

        is_regular, self._offset = self._effects_of_rounding(noise, shift)
        is_feasible = xp.all(self._meets(x, rows, jacobian, self.targets))
        self.is_valid = is_feasible & is_regular & self.centre.is_finite

    def _effects_of_rounding(self, noise: Array, shift: Array) -> tuple[Array, Array]:
        """``shift`` is the move that this ``noise`` in the rows causes.

        First, whether the chart stays the same within the rows' tolerance. In a cusp it does not.
        Then an offset for f, whose rounding is the noise that f gets from the rows.
        """
        problem, centre, weights = self.problem, self.centre, self.units.weights
        stretch = problem.tolerance / problem.epsilon
        nearby = problem.at(problem.box.clip(centre.x + stretch * shift))
        change = self.lift(problem.linearized(nearby.x)[1], noise) - shift
        is_regular = vectors.norm(change / weights) <= vectors.norm(shift / weights) / 4

        by_slope = vectors.dot(xp.abs(self.multipliers), xp.abs(noise))
        by_curvature = xp.abs(vectors.dot(nearby.grad - centre.grad, shift)) / stretch
        height = by_slope + vectors.first_positive(by_curvature, 0)
        height = (height / VALUE_ROUNDINGS / problem.epsilon).astype(centre.value.dtype)
        return is_regular, xp.where(centre.value < 0, -height, height)

    @abc.abstractmethod
    def _choose(self, x: Array, jacobian: Jacobian) -> None:
        """Set ``is_held``, and choose the variables that follow those rows."""

    @abc.abstractmethod
    def lift(self, jacobian: Jacobian, change: Array) -> Array:
        """The move of those variables that gives this change in the held rows."""

    @abc.abstractmethod
    def fit(self, jacobian: Jacobian, grad: Array) -> Array:
        """The multipliers that balance the gradient in those variables: the transposed lift."""

    @abc.abstractmethod
    def join(self, of_variables: Array, of_rows: Array) -> Array:
        """One entry for each coordinate."""

    @abc.abstractmethod
    def rows_of(self, coordinates: Array) -> Array:
        """The entries that belong to the held rows."""

    @abc.abstractmethod
    def guess_of(self, coordinates: Array) -> Array:
        """The point, before it is pulled back onto the constraints."""

    @abc.abstractmethod
    def tangent(self, direction: Array) -> Array:
        """The move of the variables for one of the coordinates, at the origin."""

    def _spring(self, guess: Array, x: Array) -> Array:
        """The force on coordinates that do not change the point, if there are any."""
        return xp.zeros_like(x)

    def _shared_loads(self, unit_loads: Array, share: float) -> Array:
        """The loads are the multipliers of the dependent rows, if the chart can find any."""
        return xp.zeros_like(unit_loads)

    def _multipliers(self, jacobian: Jacobian, grad: Array, loads: Array) -> Array:
        return loads + self.fit(jacobian, grad - jacobian.transposed_times(loads))

    @property
    def origin(self) -> Array:
        return self.join(self.centre.x, self.targets)

    @property
    def objective(self) -> DerivedObjective:
        limits = (xp.where(self.is_held, side, 0) for side in self.problem.limits)
        return _ChartObjective(self, Box(*map(self.join, self.problem.box, limits)))

    def point_of(self, coordinates: Array) -> Array:
        return self._pull_back(self.guess_of(coordinates), self.rows_of(coordinates))

    def is_feasible_at(self, coordinates: Array) -> Array:
        x = self.point_of(coordinates)
        return xp.all(self._meets(x, *self.problem.linearized(x), self.rows_of(coordinates)))

    def value_and_grad(self, coordinates: Array) -> tuple[Array, Array]:
        guess, targets = self.guess_of(coordinates), self.rows_of(coordinates)
        x = self._pull_back(guess, targets)
        rows, jacobian = self.problem.linearized(x)

        def evaluated() -> tuple[Array, Array]:
            point, force = self.problem.at(x), self._spring(guess, x)
            multipliers = self._multipliers(jacobian, point.grad - force, self._loads)
            missed = vectors.dot(multipliers, rows - xp.where(self.is_held, targets, self._limits))
            value = point.value - missed + vectors.dot(force, guess - x) / 2 + self._offset
            slopes = point.grad - jacobian.transposed_times(multipliers)
            # What is left of a cancellation would send Newton's step along a flat face forever.
            terms = xp.abs(point.grad) + jacobian.transposed_term_sizes(multipliers)
            is_noise = xp.abs(slopes) < NUDGE_ROUNDINGS * self.problem.epsilon * terms
            return value, self.join(xp.where(is_noise, 0, slopes), multipliers)

        has_value = xp.all(self._meets(x, rows, jacobian, targets) | self._is_dependent)
        unknown = xp.full_like(self._offset, math.nan), xp.full_like(coordinates, math.nan)
        return either(has_value, evaluated, unknown)

    def _row_noise(self, x: Array, jacobian: Jacobian) -> Array:
        """A sample of the rows' rounding. The variables that follow them are no more precise."""
        draw = draws.scattered_like(xp.uint32(0), self.targets)
        sizes = jacobian.term_sizes(xp.abs(x)) + xp.abs(self.targets)
        return NUDGE_ROUNDINGS * self.problem.epsilon * sizes * (xp.sign(draw) + draw / 2)

    def _row_sizes(self, x: Array, jacobian: Jacobian, limits: Array) -> Array:
        sizes = xp.maximum(xp.abs(x), self._roundings / self.problem.tolerance)
        return jacobian.term_sizes(sizes) + xp.abs(limits)

    def _meets(self, x: Array, rows: Array, jacobian: Jacobian, targets: Array) -> Array:
        """The rows that have their targets if held, and else are within limits, to rounding."""
        wanted = xp.where(self.is_held, targets, self.problem.limits.clip(rows))
        allowed = self.problem.tolerance * self._row_sizes(x, jacobian, wanted)
        return (wanted == rows) | ((xp.abs(wanted - rows) <= allowed) & (allowed < math.inf))

    def _pull_back(self, guess: Array, targets: Array) -> Array:
        """Newton's method for the point whose held rows have these values."""
        problem, (lower, upper) = self.problem, self.problem.box

        def correct(last: _Pull) -> _Pull:
            x = last.trial
            rows, jacobian = problem.linearized(x)
            # Correcting a row's rounding would only pass it on to the smaller rows.
            rounding = problem.epsilon * self._row_sizes(x, jacobian, targets)
            is_off = self.is_held & ~(xp.abs(targets - rows) <= rounding)
            misses = xp.where(is_off, targets - rows, 0)
            distance = vectors.norm(misses * vectors.reciprocal(self.units.lengths))
            is_nearer = distance < last.distance
            goes_on = is_nearer & xp.any(is_off) & (last.corrections < _MOST_CORRECTIONS)
            trial = either(goes_on, lambda: snapped(x + self.lift(jacobian, misses)), x)
            best = xp.where(is_nearer, x, last.best)
            return _Pull(trial, best, distance, last.corrections + 1, goes_on)

        def snapped(x: Array) -> Array:
            """A variable that follows the rows to zero or to a bound lands there exactly."""
            x = xp.where(xp.abs(x) <= NUDGE_ROUNDINGS * problem.epsilon * xp.abs(guess), 0, x)
            near = self._roundings
            return xp.where(x <= lower + near, lower, xp.where(x >= upper - near, upper, x))

        start, endless = problem.box.clip(guess), xp.full((), math.inf, guess.dtype)
        first = _Pull(start, start, endless, xp.int32(0), xp.bool_(True))
        return loop(lambda last: last.goes_on, correct, first).best

    def signed(self, multipliers: Array) -> Array:
        """With zero for an inequality's multiplier of the wrong sign."""
        lower, upper = self.problem.limits
        return xp.where((self.sides * multipliers > 0) & (lower < upper), 0, multipliers)

    def shortest_multipliers(self) -> Array:
        loads = self._shared_loads(xp.ones_like(self._loads), 1.0)
        return self.signed(self._multipliers(self.jacobian_at_centre, self.centre.grad, loads))
