"""One descent from a kicked point, and where it ends: lower, level, back at the point, or stuck."""

import functools
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import CLEAR_GAIN, MARGIN
from jaxsaddle._model._model import Model
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle._verdict._conjugate_descent import Conjugation, after_trial, next_x, starting_at
from jaxsaddle._verdict._rays import PARABOLA_TOLERANCE
from jaxsaddle._verdict._stationarity import Prediction
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_PATIENCE = 32  # Gradients without a record, and half as many as it took to set it.
WALL = 16  # Balanced curvature. A kick that meets more, other than on a parabola, is too long.
SHORTENING = 1 / 4  # Of a kick that was too long.
_STEEPEST = 4  # By its slopes, the eighth power rises this many times as much as it does.
_ROUGHNESS_MARGIN = 64
_ROUGHNESS_SAMPLES = 8


def finite_share(objective: Objective) -> float:
    """Of the point's size. A move this long shows powers up to about the twelfth."""
    return objective.epsilon ** (1 / 16)


class Impact(NamedTuple):
    """What the kick itself met.

    Attributes:
        bend: The change in the balanced gradient, for each unit of the kick's length.
        is_bent: That is enough to show that the kick has left a curved valley.
        is_parabola: The function rose as one, so the direction was not flat.
        is_cliff: It rose unlike any low power, as onto a plateau or up a tail.
    """

    bend: Array
    is_bent: Array
    is_parabola: Array
    is_cliff: Array


class End(NamedTuple):
    """The last trial that was the lowest, up to noise.

    Attributes:
        is_lower: It is below the kicked point by more than rounding explains.
        is_level: It is no higher, or has lost all but the last digits of a bent kick's rise.
        is_nearly_level: It is so little higher that a shorter kick would end level on any floor.
        has_settled: It is no higher, and has no slope.
        is_home: It is at the kicked point, beside the length of the kick.
    """

    point: Point
    is_lower: Array
    is_level: Array
    is_nearly_level: Array
    has_settled: Array
    is_home: Array


class Descent(NamedTuple):
    """``record_at`` and ``deadline`` count evaluations."""

    conjugation: Conjugation
    impact: Impact
    end: End
    lowest_value: Array
    lowest_slope: Array
    record_at: Array
    deadline: Array
    evaluations: Array
    goes_on: Array


class WayBack(NamedTuple):
    """Lengths and slopes are in balanced units, in which ``size`` is that of the point.

    A descent takes at most its ``allowance`` of gradients.
    """

    objective: Objective
    point: Point
    model: Model
    prediction: Prediction
    gtol: Tolerance
    size: Array
    allowance: Array

    @property
    def is_at_zero(self) -> Array:
        """The value is far below its terms, as in an exact fit, or stopped on its way there."""
        left = xp.where(self.gtol.is_given, CLEAR_GAIN * self.prediction.decrease, 0)
        return (
            xp.abs(self.point.value)
            <= self.objective.value_epsilon**1.5 * self.size * self.size + left
        )

    def length(self, move: Vector) -> Array:
        return vectors.norm(vectors.divide(move, self.model.scales.weights))

    def _slope(self, point: Point) -> Array:
        gradient = self.objective.projected(point).grad
        return vectors.norm(vectors.multiply(self.model.scales.weights, gradient))

    def _noise(self, distance: Array) -> Array:
        """What was measured beyond the value's own rounding grows with the variables."""
        measured, epsilon = self.prediction.noise.of_all, self.objective.value_epsilon
        plain = value_rounding(self.objective, self.point.value).astype(measured.dtype) / 2
        growth = (measured - plain) * (distance / self.model.scales.extent)
        return measured + growth + (MARGIN * epsilon * distance) ** 2

    def _longest_step(self, kick: Vector, direction: Vector) -> Array:
        """A simulator is sent no further than a quarter of the point's own size."""
        if self.objective.is_simulator:
            return vectors.size_of(self.point.x) / vectors.max_abs(direction) / 4
        return MARGIN * xp.maximum(self.length(kick), self.size) / self.length(direction)

    def move_of(self, kick: Vector) -> Vector:
        """The part of the kick that is taken."""
        if not self.objective.is_simulator:
            return kick
        return vectors.scale(xp.minimum(self._longest_step(kick, kick), 1), kick)

    def descend(self, kick: Vector, is_rough: Array) -> Descent:
        """If it ``is_rough``, a straight kick need not lose the last fifth of the digits."""
        objective, point, share = self.objective, self.point, finite_share(self.objective)
        epsilon, first_slope = max(objective.value_epsilon, objective.epsilon), self._slope(point)
        move, longest_step = self.move_of(kick), functools.partial(self._longest_step, kick)
        length, extent = self.length(move), self.length(vectors.widen(point.x))
        # Near an exact fit with a symmetry, the last digits of the way back can take without end.
        slack = xp.where(self.is_at_zero, epsilon**0.5, 0)

        def advance(last: Descent) -> Descent:
            is_first, count = last.evaluations == 0, last.evaluations + 1
            trial = objective.at(next_x(last.conjugation))
            away, slope = vectors.difference(trial.x, point.x), self._slope(trial)
            distance, rise = self.length(away), (trial.value - point.value).astype(slope.dtype)
            noise, by_slope = self._noise(distance), vectors.dot(point.grad, away)

            bend = xp.where(trial.is_finite, xp.abs(slope - first_slope) / length, math.inf)
            by_slopes = (by_slope + vectors.dot(trial.grad, away)) / 2
            is_parabola = rise > MARGIN * noise + epsilon**1.5 * length * length
            is_parabola &= xp.abs(by_slopes - rise) <= PARABOLA_TOLERANCE * rise
            is_cliff = (rise > CLEAR_GAIN * xp.abs(by_slopes)) | (by_slopes > _STEEPEST * rise)
            is_cliff &= rise > CLEAR_GAIN * noise
            impact = Impact(bend, bend > share / 32, is_parabola, is_cliff)
            impact = select(is_first, impact, last.impact)

            def precondition(gradient: Vector) -> Vector:
                return self.model.inverse_times(gradient, impact.bend)

            # Up the valley's side, terms that cancel at its floor bring more noise.
            cancelled = epsilon * extent * xp.sqrt(xp.abs(rise))
            conjugation = after_trial(
                objective, last.conjugation, trial, noise + cancelled, precondition, longest_step
            )
            # Variables that were at zero bring noise that could not be measured there.
            unmeasured = value_rounding(objective, distance**2) * (distance > extent)
            noise += xp.minimum(_ROUGHNESS_MARGIN * conjugation.roughness, unmeasured)
            explained = MARGIN * noise + self.prediction.explained_gain(away)
            explained += xp.where(self.gtol.is_given, xp.fmax(-by_slope, 0), 0)

            # Along a straight kick, only the last digits of the slope show a high power.
            of_orbit = xp.minimum(xp.sqrt(noise), epsilon**0.5 * self.size) * impact.is_bent
            is_flat = (
                slope <= of_orbit + epsilon**0.75 * (self.size + distance) + MARGIN * first_slope
            )
            is_flat |= self.gtol.is_given & (trial.grad_norm <= self.gtol.value)
            level = xp.where(is_rough & ~impact.is_bent, epsilon**-0.2 * noise, MARGIN * noise)
            level += MARGIN * xp.minimum(conjugation.roughness, MARGIN * noise)
            level += slack.astype(rise.dtype) * (xp.minimum(impact.bend, WALL) * length) ** 2
            end = End(
                trial,
                is_lower=-rise > explained,
                is_level=rise <= level,
                is_nearly_level=rise * SHORTENING**3 <= level,
                has_settled=is_flat & (rise <= MARGIN * noise),
                is_home=distance < share**4 * length,
            )
            is_wall = ~(impact.bend <= WALL) & ~impact.is_parabola
            is_kept = (
                trial.is_finite & ~is_wall & (trial.value <= last.lowest_value + noise + cancelled)
            )
            is_record = (trial.value < last.lowest_value) | (slope < last.lowest_slope)
            record_at = xp.where(is_record, count, last.record_at)
            # Once level, it may take as long again to show that it goes on falling.
            deadline = xp.minimum(last.deadline, 2 * count + _PATIENCE)
            deadline = xp.where(end.is_level & is_kept, deadline, last.deadline)
            is_clear = -rise > CLEAR_GAIN * explained + unmeasured * (count < _ROUGHNESS_SAMPLES)
            has_ended = is_clear | end.is_home
            # A slow descent on a soft parabola can look settled just as it falls through the level.
            may_be_crossing = impact.is_parabola & ~impact.is_bent & (count > _PATIENCE)
            # Within a given gtol, the point itself may be that far above the floor.
            to_floor = xp.where(self.gtol.is_given, 2 * self.prediction.reachable_decrease, 0)
            has_ended |= end.has_settled & ~(-rise > noise + to_floor) & ~may_be_crossing
            has_time = count < xp.minimum(deadline, record_at + record_at // 2 + _PATIENCE)
            has_time &= objective.affords(count + 1)
            return Descent(
                conjugation,
                impact,
                select(is_kept, end, last.end),
                xp.fmin(last.lowest_value, trial.value),
                xp.fmin(last.lowest_slope, slope),
                record_at,
                deadline,
                count,
                goes_on=has_time & ~is_wall & ~(is_kept & has_ended),
            )

        no, none, endless = xp.bool_(False), xp.int32(0), xp.full_like(length, math.inf)
        first = Descent(
            starting_at(vectors.add_scaled(point.x, 1, move), point),
            Impact(endless, no, no, no),
            End(point, no, no, no, no, no),
            lowest_value=xp.full_like(point.value, math.inf),
            lowest_slope=endless,
            record_at=none,
            deadline=self.allowance,
            evaluations=none,
            goes_on=~no,
        )
        return loop(lambda last: last.goes_on, advance, first)
