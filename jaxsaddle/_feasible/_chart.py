"""Coordinates around a point in which the constraints are bounds.

The value of each held row is a coordinate, and Newton's method finds the point that has it. So f
on the feasible set becomes a function within a box. Its slope along a row is that row's multiplier,
its Hessian is the Lagrangian's on the tangent space, and a straight ray follows the constraints.
Beyond any other constraint, the function has no value.
"""

import abc
import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, select, xp
from jaxsaddle._feasible._derived import Derived, DerivedObjective
from jaxsaddle._feasible._jacobian import Jacobian
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._feasible._units import Units
from jaxsaddle._model._constants import NUDGE_ROUNDINGS
from jaxsaddle._objective._box import Box
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors

_MOST_CORRECTIONS = 16


@dataclasses.dataclass(frozen=True)
class _ChartObjective(DerivedObjective):
    has_unlisted_bounds = True


class _Pull(NamedTuple):
    trial: Array
    best: Array
    distance: Array
    is_feasible: Array
    corrections: Array
    goes_on: Array


class Chart(Derived):
    """The chart around the point near ``x`` where the rows with ``sides`` are on those limits.

    Its Hessian is known only at the ``origin``.

    Attributes:
        is_held: The rows that are coordinates.
        centre: The origin, as a point of f.
        is_feasible: That point meets every constraint.
        is_regular: The rounding of the held rows does not change the chart.
    """

    is_held: Array

    def __init__(self, problem: Problem, units: Units, x: Array, sides: Array) -> None:
        self.problem, self.units, self.sides = problem, units, sides
        rows, jacobian = problem.linearized(x)
        self._choose(x, jacobian)
        self.targets = xp.where(self.is_held, xp.where(sides > 0, *problem.limits[::-1]), 0)

        # A variable that rows determine is only as precise as they are.
        draw = draws.scattered_like(xp.uint32(0), rows)
        row_noise = self._row_sizes(jacobian, xp.abs(x), self.targets) * (xp.sign(draw) + draw)
        spread = self.lift(jacobian, row_noise)
        self._roundings = NUDGE_ROUNDINGS * problem.epsilon * xp.abs(spread)
        x, self.is_feasible = self._pull_back(x, self.targets)

        self.centre, (rows, self.jacobian_at_centre) = problem.at(x), problem.linearized(x)
        self.multipliers = self.fit(self.jacobian_at_centre, self.centre.grad)
        spread = self.lift(self.jacobian_at_centre, row_noise)
        nearby = problem.linearized(problem.box.clip(x + problem.tolerance * spread))[1]
        change = vectors.norm((self.lift(nearby, row_noise) - spread) / units.weights)
        self.is_regular = change <= vectors.norm(spread / units.weights) / 4

        # The rounding of the rows is noise in f. As an offset, it shows in the value's own.
        row_sizes = self._row_sizes(self.jacobian_at_centre, xp.abs(x), self.targets)
        height = vectors.dot(xp.abs(self.multipliers), row_sizes).astype(self.centre.value.dtype)
        self._offset = xp.where(self.centre.value < 0, -height, height) / NUDGE_ROUNDINGS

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

    @property
    def is_valid(self) -> Array:
        return self.is_feasible & self.is_regular & self.centre.is_finite

    @property
    def origin(self) -> Array:
        return self.join(self.centre.x, self.targets)

    @property
    def objective(self) -> DerivedObjective:
        limits = (xp.where(self.is_held, side, 0) for side in self.problem.limits)
        return _ChartObjective(self, Box(*map(self.join, self.problem.box, limits)))

    def point_of(self, coordinates: Array) -> Array:
        return self._pull_back(self.guess_of(coordinates), self.rows_of(coordinates))[0]

    def value_and_grad(self, coordinates: Array) -> tuple[Array, Array]:
        guess, targets = self.guess_of(coordinates), self.rows_of(coordinates)
        x, is_feasible = self._pull_back(guess, targets)

        def evaluated() -> tuple[Array, Array]:
            point, (rows, jacobian) = self.problem.at(x), self.problem.linearized(x)
            force = self._spring(guess, x)
            multipliers = self.fit(jacobian, point.grad - force)
            missed = vectors.dot(multipliers, xp.where(self.is_held, rows - targets, 0))
            value = point.value - missed + vectors.dot(force, guess - x) / 2 + self._offset
            return value, self.join(
                point.grad - jacobian.transposed_times(multipliers), multipliers
            )

        unknown = xp.full_like(self._offset, math.nan), xp.full_like(coordinates, math.nan)
        return either(is_feasible, evaluated, unknown)

    def _row_sizes(self, jacobian: Jacobian, sizes: Array, limits: Array) -> Array:
        return jacobian.term_sizes(sizes) + xp.abs(limits)

    def _pull_back(self, guess: Array, targets: Array) -> tuple[Array, Array]:
        """The point whose held rows have these values, and whether it meets all constraints."""
        problem, (lower, upper) = self.problem, self.problem.box
        roundings = xp.maximum(self._roundings, problem.epsilon * xp.abs(guess))

        def correct(last: _Pull) -> _Pull:
            x = last.trial
            rows, jacobian = problem.linearized(x)
            wanted = xp.where(self.is_held, targets, problem.limits.clip(rows))
            sizes = xp.maximum(xp.abs(x), roundings / problem.tolerance)
            misses, row_sizes = wanted - rows, self._row_sizes(jacobian, sizes, wanted)
            is_feasible = xp.all(xp.abs(misses) <= problem.tolerance * row_sizes)

            # Correcting a row's rounding would only pass it on to the smaller rows.
            is_off = self.is_held & ~(xp.abs(misses) <= problem.epsilon * row_sizes)
            misses = xp.where(is_off, misses, 0)
            distance = vectors.norm(misses * vectors.reciprocal(self.units.lengths))
            is_nearer = distance < last.distance
            goes_on = is_nearer & xp.any(is_off) & (last.corrections < _MOST_CORRECTIONS)
            trial = either(goes_on, lambda: snapped(x + self.lift(jacobian, misses)), x)
            kept = last.best, last.distance, last.is_feasible
            best = select(is_nearer, (x, distance, is_feasible), kept)
            return _Pull(trial, *best, last.corrections + 1, goes_on)

        def snapped(x: Array) -> Array:
            """A variable that follows the rows to zero or to a bound lands there exactly."""
            x = xp.where(xp.abs(x) <= NUDGE_ROUNDINGS * problem.epsilon * xp.abs(guess), 0, x)
            near = self._roundings
            return xp.where(x <= lower + near, lower, xp.where(x >= upper - near, upper, x))

        start, endless = problem.box.clip(guess), xp.full((), math.inf, guess.dtype)
        first = _Pull(start, start, endless, xp.bool_(False), xp.int32(0), xp.bool_(True))
        last = loop(lambda last: last.goes_on, correct, first)
        return last.best, last.is_feasible

    def signed(self, multipliers: Array) -> Array:
        """With zero for an inequality's multiplier of the wrong sign."""
        lower, upper = self.problem.limits
        return xp.where((self.sides * multipliers > 0) & (lower < upper), 0, multipliers)

    def shortest_multipliers(self) -> Array:
        return self.signed(self.multipliers)
