"""The profile of one parameter: the lowest value over the others, and where it meets a threshold.

The root of its rise is nearly linear, and its slope is the multiplier of the fixed parameter. So
Newton's method, kept inside a bracket, finds an end in two or three warm solves.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._driver._monitor import Watch
from jaxsaddle._driver._solve import solve_from
from jaxsaddle._engine import Array, loop, repeat, select, tree_map, xp
from jaxsaddle._engine._keys import key_data
from jaxsaddle._errors._analysis import Analysis
from jaxsaddle._model._constants import MARGIN
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import LanczosSettings, requested
from jaxsaddle._objective import Objective, Point
from jaxsaddle._objective._box import Box
from jaxsaddle._solvers._base import Solver
from jaxsaddle._tracing._inputs import Static
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import matmul

_ACCURACY = 0.01  # Of the root of the rise. Newton's last step squares this error.
_NARROW = 1e-3  # A bracket this narrow holds a jump, or the edge of the function's domain.
_MOST_SOLVES = 60
_MOST_STEPS = 200
_UNWATCHED = Watch(0, False, Static(None), False, False)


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
    """``heading`` is how the other parameters follow this one. ``distance`` is the next trial."""

    inside: Sample
    heading: Array
    outside: Array
    distance: Array
    growth: Array
    solves: Array
    end: End
    is_finished: Array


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
    def bound(self) -> Array:
        lower, upper = (vectors.flatten(side)[0][self.index] for side in self._box)
        return xp.where(self.way > 0, upper, lower)

    @property
    def _scale(self) -> Array:
        error = self.analysis.spread.errors_of()[0][self.index]
        return vectors.first_positive(error, self.analysis.units[self.index], 1)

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
        place = self._x[self.index] + self.way * distance
        place = xp.where(self.way * (place - self.bound) > 0, self.bound, place)

        def with_place(entries: Array) -> Array:
            return vectors.cast_like(unflatten(xp.where(is_fixed, place, entries)), self.fit.x)

        box = Box(*(with_place(vectors.flatten(side)[0]) for side in self._box))
        held = dataclasses.replace(self.objective, box=box)
        starts = xp.stack([near.x + (distance - near.distance) * heading, near.x])
        ahead, beside = xp.map(lambda start: held.value(with_place(start)), starts)
        start = with_place(xp.where((ahead < beside) | xp.isnan(beside), *starts))
        settings = key_data(None), requested(None, None), xp.int32(_MOST_STEPS), LanczosSettings()
        solution = solve_from(held, start, True, _UNWATCHED, self.solver, *settings)

        join = self.objective.traits.layout.join
        x, grad = (vectors.flatten(join(each))[0] for each in (solution.x, solution.grad))
        rise, slope = (solution.value - self.fit.value).astype(x.dtype), self.way * grad[self.index]
        # Where a large value cannot show so small a rise, the slope still does.
        rounding = value_rounding(self.objective, self.fit.value)
        is_hidden = (rounding > threshold / 2) & (xp.abs(rise) <= MARGIN * rounding)
        rise = xp.where(is_hidden, distance * slope / 2, rise)
        return Sample(distance, x, rise, slope, solution.success)

    def curve(self, quantile: Array, to_end: Array, count: int) -> tuple[Array, Array]:
        """Evenly spaced distances from zero to beyond the end, and the rise at each."""
        threshold = (quantile * self.analysis.noise) ** 2 / 2
        reach = xp.where(to_end < math.inf, 1.5 * to_end, 8 * quantile * self._scale)
        reach = xp.minimum(reach, self.way * (self.bound - self._x[self.index]))
        distances = reach * xp.linspace(0, 1, count, dtype=reach.dtype)

        def advance(number: Array, carry: tuple[Sample, Array]) -> tuple[Sample, Array]:
            found = self.sample(distances[number], carry[0], self.first_heading(), threshold)
            near = select(xp.isfinite(found.rise), found, carry[0])
            return near, xp.with_row(carry[1], number, found.rise)

        return distances, repeat(1, count, advance, (self.origin(), xp.zeros_like(distances)))[1]

    def end(self, quantile: Array) -> End:
        """Where the profile has risen as much as a parabola does in ``quantile`` errors."""
        centre, noise = self._x[self.index], self.analysis.noise
        threshold, room = (quantile * noise) ** 2 / 2, self.way * (self.bound - centre)
        error, first = self.analysis.spread.errors_of()[0][self.index], quantile * self._scale
        farthest = xp.maximum(first, xp.abs(centre)) / self.objective.epsilon ** (1 / 3)

        def narrow(last: _Bracket) -> _Bracket:
            distance = xp.minimum(last.distance, room)
            found = self.sample(distance, last.inside, last.heading, threshold)
            root = xp.sqrt(xp.maximum(found.rise, 0) / threshold)
            newton = distance + 2 * threshold * root * (1 - root) / found.slope
            is_inside = found.rise < threshold
            inside = select(is_inside, found, last.inside)
            outside = xp.where(is_inside, last.outside, distance)

            has_met = found.is_minimum & (xp.abs(root - 1) <= _ACCURACY) & (found.slope > 0)
            has_met &= xp.abs(newton - distance) <= MARGIN * _ACCURACY * distance
            is_open = is_inside & (distance >= xp.minimum(room, farthest))
            # Only a short step from inside can show a jump. A long one may have changed basin.
            is_cliff = ~is_inside & (distance <= (1 + _NARROW) * last.inside.distance)
            is_edge = is_cliff & (found.is_minimum | ~xp.isfinite(found.rise))
            reached = xp.where(has_met, xp.minimum(newton, room), distance)
            is_closed = (has_met | is_edge) & (reached < room)
            lowest = select(found.rise < last.end.lowest.rise, found, last.end.lowest)
            place = xp.where(is_closed, centre + self.way * reached, self.bound)
            end = End(place, has_met | is_edge | is_open, lowest)

            outside = xp.where(outside <= inside.distance, math.inf, outside)
            longest = xp.minimum(outside, last.growth * distance)
            is_usable = (
                (is_inside | found.is_minimum) & (newton > inside.distance) & (newton < longest)
            )
            middle = xp.where(
                inside.distance > 0, xp.sqrt(inside.distance) * xp.sqrt(outside), outside / 4
            )
            following = xp.where(is_usable, newton, xp.where(outside < math.inf, middle, longest))
            following = xp.where(outside <= (1 + _NARROW) * inside.distance, outside, following)
            secant = (found.x - last.inside.x) / (distance - last.inside.distance)
            return _Bracket(
                inside,
                xp.where(
                    (found.rise < MARGIN * threshold) & xp.isfinite(secant), secant, last.heading
                ),
                outside,
                following,
                xp.where(following < longest, last.growth, 2 * last.growth),
                last.solves + 1,
                end,
                has_met | is_open | is_cliff | (last.solves >= _MOST_SOLVES),
            )

        # Without noise, or within a few roundings of it, there is no profile to follow.
        is_exact = (
            quantile * error <= MARGIN * self.objective.epsilon * xp.abs(centre)
        ) & ~self.analysis.is_held[self.index]
        is_exact |= ~(threshold > 0)
        has_no_room = ~(room > 0) | (noise == math.inf)
        place = xp.where(
            is_exact & ~has_no_room,
            centre + self.way * xp.minimum(quantile * error, room),
            self.bound,
        )
        bracket = _Bracket(
            self.origin(),
            self.first_heading(),
            xp.full_like(first, math.inf),
            first,
            xp.full_like(first, 3),
            xp.int32(0),
            End(place, xp.bool_(True), self.origin()),
            is_exact | has_no_room | ~self.fit.is_finite,
        )
        return loop(lambda bracket: ~bracket.is_finished, narrow, bracket).end
