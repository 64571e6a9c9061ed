"""The profile of one parameter: the lowest value over the others, and where it meets a threshold.

The root of its rise is nearly linear, and its slope is the multiplier of the fixed parameter. So
Newton's method, kept inside a bracket, finds an end in two or three warm solves.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, loop, repeat, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._box import Box
from jaxsaddle._model._constants import MARGIN
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import LanczosSettings, requested
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._monitor import UNWATCHED
from jaxsaddle._solve._pipeline import Options, Plan, solve_from
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle._uncertainty._analysis import Analysis
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import key_data
from jaxsaddle.linalg._vectors import matmul

_ACCURACY = 0.01  # Of the root of the rise. Newton's last step squares this error.
_NARROW = 1e-3  # A bracket this narrow holds a jump, or the edge of the function's domain.
_MOST_SOLVES = 60
_MOST_STEPS = 200
_PLAN = Plan(Opening.NONE, False, True, UNWATCHED)


class Sample(NamedTuple):
    """The lowest point found with the parameter at a ``distance`` from the fit."""

    distance: Array
    x: Array
    rise: Array
    slope: Array
    is_minimum: Array


class End(NamedTuple):
    """Unless it ``is_known``, the solves failed, and the ``place`` is as far as it can be."""

    place: Array
    is_known: Array
    lowest: Sample


class _Bracket(NamedTuple):
    """The search for one end.

    Attributes:
        inside: The farthest sample below the threshold.
        heading: How the other parameters follow this one.
        outside: The shortest distance that was found above the threshold, or inf.
        distance: That of the next trial.
        growth: The most by which a trial may multiply the distance.
    """

    inside: Sample
    heading: Array
    outside: Array
    distance: Array
    growth: Array
    solves: Array
    end: End
    is_finished: Array

    def after(self, found: Sample, newton: Array, threshold: Array) -> "_Bracket":
        """The next trial is Newton's if that lies in the bracket, and else bisects or widens it."""
        is_inside = found.rise < threshold
        inside = select(is_inside, found, self.inside)
        outside = xp.where(is_inside, self.outside, found.distance)
        outside = xp.where(outside <= inside.distance, math.inf, outside)
        longest = xp.minimum(outside, self.growth * found.distance)
        middle = vectors.first_positive(xp.sqrt(inside.distance) * xp.sqrt(outside), outside / 4)
        is_usable = (is_inside | found.is_minimum) & (inside.distance < newton) & (newton < longest)
        distance = xp.select(
            [outside <= (1 + _NARROW) * inside.distance, is_usable, outside < math.inf],
            [outside, newton, middle],
            longest,
        )
        secant = (found.x - self.inside.x) / (found.distance - self.inside.distance)
        is_near = (found.rise < MARGIN * threshold) & xp.isfinite(secant)
        return self._replace(
            inside=inside,
            heading=xp.where(is_near, secant, self.heading),
            outside=outside,
            distance=distance,
            growth=xp.where(distance < longest, self.growth, 2 * self.growth),
            solves=self.solves + 1,
        )


@dataclasses.dataclass(frozen=True)
class Profile:
    """That of the flat coordinate ``index``, on the side ``way`` (±1) of the ``fit``."""

    objective: Objective
    solver: Solver
    fit: Point
    analysis: Analysis
    index: Array
    way: Array

    def along(self, index: Array, way: Array) -> "Profile":
        return dataclasses.replace(self, index=index, way=xp.asarray(way, self.way.dtype))

    @property
    def _x(self) -> Array:
        return vectors.flatten(self.fit.x)[0]

    @property
    def _axis(self) -> Array:
        return xp.one_hot(self.index, len(self._x), dtype=self._x.dtype)

    @property
    def _box(self) -> Box:
        endless = Box(*(vectors.full_like(self.fit.x, way * math.inf) for way in (-1, 1)))
        box = self.objective.box or endless
        return Box(*(tree_map(lambda a, b: a + xp.zeros_like(b), side, self.fit.x) for side in box))

    @property
    def _centre(self) -> Array:
        return self._x[self.index]

    @property
    def _bound(self) -> Array:
        lower, upper = (vectors.flatten(side)[0][self.index] for side in self._box)
        return xp.where(self.way > 0, upper, lower)

    @property
    def _room(self) -> Array:
        return self.way * (self._bound - self._centre)

    @property
    def _error(self) -> Array:
        return self.analysis.spread.errors_of()[0][self.index]

    @property
    def _scale(self) -> Array:
        return vectors.first_positive(self._error, self.analysis.units[self.index], 1)

    def _place(self, distance: Array) -> Array:
        return xp.where(distance < self._room, self._centre + self.way * distance, self._bound)

    def origin(self) -> Sample:
        zero = xp.zeros_like(self.fit.grad_norm)
        return Sample(zero, self._x, zero, zero, xp.bool_(True))

    def first_heading(self) -> Array:
        """The column of the covariance, if the parameter has one."""
        errors, units = self.analysis.spread.errors_of()
        shares = xp.where(errors < math.inf, errors / errors[self.index], 0)
        heading = shares * matmul(units, units[self.index])
        has_error = (errors[self.index] > 0) & (errors[self.index] < math.inf)
        return self.way * xp.where(has_error, heading, self._axis)

    def sample(self, distance: Array, near: Sample, heading: Array, threshold: Array) -> Sample:
        """The solve starts along the ``heading``, or else where only this parameter has moved."""
        unflatten, is_fixed = vectors.flatten(self.fit.x)[1], self._axis > 0
        place = self._place(distance)

        def with_place(entries: Array) -> Array:
            return vectors.cast_like(unflatten(xp.where(is_fixed, place, entries)), self.fit.x)

        box = Box(*(with_place(vectors.flatten(side)[0]) for side in self._box))
        held = dataclasses.replace(self.objective, box=box)
        starts = xp.stack([near.x + (distance - near.distance) * heading, near.x])
        ahead, beside = xp.map(lambda start: held.value(with_place(start)), starts)
        start = with_place(xp.where((ahead < beside) | xp.isnan(beside), *starts))
        settings = key_data(None), requested(None, None), xp.int32(_MOST_STEPS), LanczosSettings()
        is_interior = held.constraints is not None and isinstance(self.solver, NCN)
        plan = _PLAN._replace(opening=Opening.INTERIOR_POINT) if is_interior else _PLAN
        solution = solve_from(held, start, plan, Options(self.solver, *settings))

        join = self.objective.traits.layout.join
        x, grad = (vectors.flatten(join(each))[0] for each in (solution.x, solution.grad))
        rise = (solution.value - self.fit.value).astype(x.dtype)
        if held.constraints is not None:  # The profile ends where they cannot be met.
            jacobian = Problem(held, self.fit.x).linearized(x)[1]
            grad = grad - jacobian.transposed_times(
                held.constraints.layout.join(solution.multipliers)
            )
            rise = xp.where(solution.diagnosis.finding == Finding.VIOLATED, math.inf, rise)
        slope = self.way * grad[self.index]
        # Where a large value cannot show so small a rise, the slope still does.
        rounding = value_rounding(self.objective, self.fit.value)
        is_hidden = (rounding > threshold / 2) & (xp.abs(rise) <= MARGIN * rounding)
        rise = xp.where(is_hidden, distance * slope / 2, rise)
        return Sample(distance, x, rise, slope, solution.status == Status.CONVERGED)

    def curve(self, quantile: Array, to_end: Array, count: int) -> tuple[Array, Array]:
        """Evenly spaced distances from zero to beyond the end, and the rise at each."""
        threshold = (quantile * self.analysis.noise) ** 2 / 2
        reach = xp.where(to_end < math.inf, 1.5 * to_end, 8 * quantile * self._scale)
        reach = xp.minimum(reach, self._room)
        distances = reach * xp.linspace(0, 1, count, dtype=reach.dtype)

        def advance(number: Array, carry: tuple[Sample, Array]) -> tuple[Sample, Array]:
            found = self.sample(distances[number], carry[0], self.first_heading(), threshold)
            near = select(xp.isfinite(found.rise), found, carry[0])
            return near, xp.with_row(carry[1], number, found.rise)

        return distances, repeat(1, count, advance, (self.origin(), xp.zeros_like(distances)))[1]

    def end(self, quantile: Array) -> End:
        """Where the profile has risen as much as a parabola does in ``quantile`` errors."""
        threshold, first = (quantile * self.analysis.noise) ** 2 / 2, quantile * self._scale
        farthest = xp.maximum(first, xp.abs(self._centre)) / self.objective.epsilon ** (1 / 3)

        def narrow(last: _Bracket) -> _Bracket:
            distance = xp.minimum(last.distance, self._room)
            found = self.sample(distance, last.inside, last.heading, threshold)
            newton, has_met = _newton(found, threshold)
            is_inside = found.rise < threshold
            is_open = is_inside & (distance >= xp.minimum(self._room, farthest))
            # Only a short step from inside can show a jump. A long one may have changed basin.
            is_cliff = ~is_inside & (distance <= (1 + _NARROW) * last.inside.distance)
            is_barred = found.rise == math.inf
            is_cliff |= is_barred & (distance <= _NARROW * first)
            is_edge = is_cliff & (found.is_minimum | ~xp.isfinite(found.rise))
            edge = xp.where(is_barred, last.inside.distance, distance)
            end = End(
                self._place(xp.select([has_met, is_edge], [newton, edge], distance + math.inf)),
                is_known=has_met | is_edge | is_open,
                lowest=select(found.rise < last.end.lowest.rise, found, last.end.lowest),
            )
            is_finished = has_met | is_open | is_cliff | (last.solves >= _MOST_SOLVES)
            return last.after(found, newton, threshold)._replace(end=end, is_finished=is_finished)

        # An exact fit has no profile to follow, and unknown noise gives no threshold.
        is_unresolved = first <= MARGIN * self.objective.epsilon * xp.abs(self._centre)
        is_exact = (self.analysis.noise == 0) | (is_unresolved & (self._error > 0))
        is_exact &= self._error < math.inf
        has_none = ~((self._room > 0) & (threshold > 0) & (threshold < math.inf))
        place = self._place(xp.where(is_exact, quantile * self._error, math.inf))
        bracket = _Bracket(
            self.origin(),
            self.first_heading(),
            outside=first + math.inf,
            distance=first,
            growth=xp.full_like(first, 3),
            solves=xp.int32(0),
            end=End(place, xp.bool_(True), self.origin()),
            is_finished=is_exact | has_none | ~self.fit.is_finite,
        )
        return loop(lambda bracket: ~bracket.is_finished, narrow, bracket).end


def _newton(found: Sample, threshold: Array) -> tuple[Array, Array]:
    """The distance at which the root of the rise meets the threshold's, and whether it is final."""
    root = xp.sqrt(xp.maximum(found.rise, 0) / threshold)
    step = 2 * threshold * root * (1 - root) / found.slope
    is_near = (xp.abs(root - 1) <= _ACCURACY) & (
        xp.abs(step) <= MARGIN * _ACCURACY * found.distance
    )
    return found.distance + step, is_near & found.is_minimum & (found.slope > 0)
