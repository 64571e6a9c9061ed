"""Follow a ray from a point, at any scale, until the function does something that can be seen."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import KEPT_GAIN, MARGIN
from jaxsaddle._model._slopes import change_by_slopes, short_step
from jaxsaddle._verdict._runaway import has_run_away
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

PARABOLA_TOLERANCE = 1 / 3  # Derived: for x⁴, slopes and values disagree by a factor of 2.
NARROW_BRACKET = 1.02  # Derived: e⁻ˣ shows over the last 36 of the 745 units before it underflows.
MAX_STRIDE = 2.0**16  # Tuned. The largest factor between two trials.
RAY_LENGTH = 16  # Tuned. A ray that gains nothing ends at this many times the point's size.
LONGEST_STEP = 1e24  # Chosen. Along a variable without a scale, this covers any unit in use.


class Ending(enum.IntEnum):
    """What makes a step too long."""

    RISE = 0
    NAN_VALUE = 1
    NAN_GRADIENT = 2
    BOUNDS = 3
    LEVEL = 4  # The function has fallen, and no longer changes.


class Ray(NamedTuple):
    """Its first trial is ``x + direction``.

    Attributes:
        noise: Changes in value up to this are not believed.
        noise_growth: What the square of the step adds to that noise.
        doubling_step: The step that doubles the point's size, and with it the noise.
        trusts_slopes: Below the noise, the slopes at both ends give the change.
        highest_parabola: A rise like that of a parabola ends the ray, if it is no higher. Far off,
            a quartic that levels out can pass for one.
    """

    direction: Vector
    noise: Array
    noise_growth: Array
    doubling_step: Array
    trusts_slopes: Array
    highest_parabola: Array
    max_trials: Array

    @property
    def longest_step(self) -> Array:
        return xp.minimum(RAY_LENGTH * self.doubling_step, LONGEST_STEP)


class RayResult(NamedTuple):
    """What a ray showed.

    Attributes:
        point: The nearest point with about the largest gain. It is the start if no trial gained.
        gain: The largest decrease, by the value or else by the slopes.
        step: The point's multiple of the direction.
        too_long: The shortest step known to be too long, or inf.
        ending: The :class:`Ending` there.
        is_parabola: The first trial landed on a minimum, or a rise was that of a parabola.
        ran_away: The function fell without end.
    """

    point: Point
    gain: Array
    step: Array
    too_long: Array
    ending: Array
    is_parabola: Array
    ran_away: Array
    evaluations: Array

    @property
    def meets_nan(self) -> Array:
        return (self.ending == Ending.NAN_VALUE) | (self.ending == Ending.NAN_GRADIENT)

    @property
    def never_rose(self) -> Array:
        return (self.too_long == math.inf) | (self.ending == Ending.LEVEL)


class _Bracket(NamedTuple):
    result: RayResult
    too_short: Array
    is_steepening: Array  # The function falls faster there than at the start.
    step: Array
    stride: Array
    finished: Array


def no_result(start: Point) -> RayResult:
    zero, no, none = xp.zeros_like(start.grad_norm), xp.bool_(False), xp.int32(0)
    return RayResult(start, zero, zero, zero + math.inf, none, no, no, none)


def follow(
    objective: Objective, start: Point, ray: Ray, fits_model: Callable[[Point], Array] | None
) -> RayResult:
    """Bracket the lowest point of the ray, or else its first visible rise, to a factor of 2.

    Bisecting between what is invisible and what rises cannot miss a dip between the two. A rise
    is a parabola only if the gradient there ``fits_model``.
    """
    direction = objective.feasible(start.x, ray.direction)
    length = vectors.max_abs(direction)
    one = xp.ones_like(start.grad_norm)
    short = either(ray.trusts_slopes, lambda: short_step(start.x, start.grad, direction), one)

    def trusted(step: Array, last: Array) -> Array:
        """Around the point's own size, a simulator is sent no further than twice the last trial."""
        if not objective.is_simulator:
            return step
        own_size = vectors.size_of(start.x) / length
        limit = xp.maximum(2 * last, own_size / 4)
        # One variable may be far out on a plateau while the others have yet to move.
        beyond = xp.where(ray.doubling_step < math.inf, xp.maximum(4 * last, 1), math.inf)
        return xp.minimum(step, xp.where(last < 64 * own_size, limit, beyond))

    def try_step(bracket: _Bracket) -> _Bracket:
        best, too_short, is_steepening, step, stride, _ = bracket
        x = vectors.add_scaled(start.x, step, direction)
        trial = objective.at(x)
        moved = vectors.difference(trial.x, start.x)
        before, after = vectors.dot(start.grad, moved), vectors.dot(trial.grad, moved)
        by_value, by_slopes = (trial.value - start.value).astype(one.dtype), (before + after) / 2

        noise = ray.noise * (1 + step / ray.doubling_step) + ray.noise_growth * step * step
        is_visible = ~(xp.abs(by_value) <= noise)
        has_slopes = ray.trusts_slopes & (step <= 1)  # A longer move must show in the value.
        unseen = change_by_slopes(before, after, is_long=step > short)
        gain = -xp.where(is_visible, by_value, xp.clip(unseen, -noise, noise) * has_slopes)
        to_beat = xp.where(step < best.step, best.gain * KEPT_GAIN, best.gain / KEPT_GAIN)
        is_best = trial.is_finite & (gain > to_beat)

        has_turned = (after > 0) & (is_visible | ray.trusts_slopes)
        is_worse = is_visible & ((gain < 0) | ((gain < best.gain - noise) & (step > best.step)))
        has_risen = ~trial.is_finite | has_turned | is_worse
        is_level = ~has_risen & is_visible & (-after <= (1 - KEPT_GAIN) * gain) & (gain > 0)
        ending = xp.select(
            [is_level, trial.is_finite, xp.isfinite(by_value)],
            [xp.int32(each) for each in (Ending.LEVEL, Ending.RISE, Ending.NAN_GRADIENT)],
            xp.int32(Ending.NAN_VALUE),
        )
        is_long = has_risen | is_level
        is_cornered = xp.bool_(False)
        if objective.box is not None:
            is_cornered = ~vectors.anywhere(objective.feasible(x, direction)) & ~has_risen
            ending = xp.where(is_cornered, xp.int32(Ending.BOUNDS), ending)
            is_long |= is_cornered

        is_first = ray.trusts_slopes & (best.evaluations == 0)
        landed = is_first & is_best & (xp.abs(after) <= -before / 4) & (gain >= -before / 4)
        rises = (by_value > noise) & (xp.abs(by_slopes - by_value) <= PARABOLA_TOLERANCE * by_value)
        rises &= by_value <= ray.highest_parabola
        if fits_model is not None:
            rises = when(rises, lambda: fits_model(trial), rises)
        is_parabola = trial.is_finite & (landed | rises)
        best = RayResult(
            select(is_best, trial, best.point),
            xp.where(is_best, xp.maximum(gain, best.gain), best.gain),
            xp.where(is_best, step, best.step),
            *select(is_long, (step, ending), (best.too_long, best.ending)),
            is_parabola,
            ran_away=has_run_away(start, trial) & (is_best | (trial.value == -math.inf)),
            evaluations=best.evaluations + 1,
        )

        too_short = xp.where(is_long, too_short, step)
        is_steepening = xp.where(is_long, is_steepening, after < MARGIN * xp.minimum(before, 0))
        step = xp.select(
            [best.too_long == math.inf, too_short == 0],
            [trusted(step * stride, step), step / stride],
            xp.sqrt(too_short) * xp.sqrt(best.too_long),
        )
        is_spent = (best.evaluations >= ray.max_trials) | ~xp.asarray(
            objective.affords(best.evaluations + 1)
        )
        is_spent |= (step > ray.longest_step) & ~is_best
        # At the edge of a plateau, the dip can be narrow beside the distance to it.
        width = xp.where(is_steepening & (best.gain <= noise), NARROW_BRACKET, 2)
        is_bracketed = (best.too_long <= width * too_short) | (is_cornered & is_best)
        finished = is_parabola | best.ran_away | is_bracketed | is_spent
        return _Bracket(
            best, too_short, is_steepening, step, xp.minimum(stride**2, MAX_STRIDE), finished
        )

    is_empty = ~((length > 0) & (length < math.inf) & (ray.max_trials > 0) & objective.affords(1))
    first = _Bracket(
        no_result(start), 0 * one, xp.bool_(False), trusted(one, 0 * one), 4 * one, is_empty
    )
    return loop(lambda bracket: ~bracket.finished, try_step, first).result
