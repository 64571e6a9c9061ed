"""Follow a ray from a point, at any scale, until the function does something that can be seen."""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, tree_map, xp
from jaxsaddle._moves._runaway import has_run_away
from jaxsaddle._objective import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

MAX_TRIALS = 64
_MAX_CORRECTIONS = 3
_MAX_FACTOR = 2.0**16
_LONGEST = 1e24  # Along a variable without a scale, this covers any unit in use.


Correction = Callable[[Point], Vector]


class Wall(enum.IntEnum):
    """What is not finite at the far end of a ray, unless bounds end it."""

    NONE = 0
    VALUE = 1
    GRADIENT = 2
    BOUNDS = 3


class Line(NamedTuple):
    """A ray, whose first trial is ``x + direction``.

    Attributes:
        noise: Changes in value up to this are not believed.
        blur: What the square of the step adds to that noise.
        nearby: The step that doubles the point's size. Noise grows beyond it, and a ray that has
            gained nothing ends soon after.
        trusts_slopes: Below the noise, the slopes at both ends give the change.
        expects_parabola: A rise like that of a parabola ends the ray.
    """

    direction: Vector
    noise: Array
    blur: Array
    nearby: Array
    trusts_slopes: Array
    expects_parabola: Array
    max_trials: Array

    @property
    def longest(self) -> Array:
        return xp.minimum(16 * self.nearby, _LONGEST)


class Trail(NamedTuple):
    """What a ray showed.

    Attributes:
        point: The lowest point, which is the start if no trial gained.
        gain: How much lower it is, by its value or else by the slopes.
        step: Its multiple of the direction.
        far: The shortest step known to be too long, or inf.
        wall: The :class:`Wall` there.
        is_parabola: The first trial landed on a minimum, or a rise was that of a parabola.
        unseen: A decrease that the slopes showed and the value did not.
        ran_away: The function fell without end.
    """

    point: Point
    gain: Array
    step: Array
    far: Array
    wall: Array
    is_parabola: Array
    unseen: Array
    ran_away: Array
    evaluations: Array


class _Bracket(NamedTuple):
    trail: Trail
    near: Array  # The longest step known to be too short.
    step: Array
    factor: Array
    finished: Array


def no_trail(start: Point) -> Trail:
    zero, no, none = xp.zeros_like(start.grad_norm), xp.bool_(False), xp.int32(0)
    return Trail(start, zero, zero, zero + math.inf, none, no, zero, no, none)


def _on_floor(
    objective: Objective, guess: Point, correct: Correction | None, bends: Array
) -> tuple[Point, Array]:
    """The point at ``guess.x``, or a lower one after corrections, and the evaluations it took."""
    if correct is None:
        return objective.at(guess.x), xp.int32(1)

    def improve(carry: tuple[Point, Array, Array]) -> tuple:
        best, count, _ = carry
        trial = objective.at(
            select(count == 0, best.x, vectors.add_scaled(best.x, 1, correct(best)))
        )
        is_better = (count == 0) | (trial.is_finite & (trial.value < best.value))
        goes_on = is_better & bends & (count < _MAX_CORRECTIONS)
        return select(is_better, trial, best), count + 1, goes_on

    return loop(lambda carry: carry[2], improve, (guess, xp.int32(0), xp.bool_(True)))[:2]


def follow(objective: Objective, start: Point, line: Line, correct: Correction | None) -> Trail:
    """Bracket the lowest point of the ray, or else its first visible rise, to a factor of 2.

    Bisecting between what is invisible and what rises cannot miss a dip between the two. A ray
    that expects nothing of the function bends with its valley, whose walls would hide its floor.
    """
    line = line._replace(direction=objective.feasible(start.x, line.direction))
    slope, bends = (
        vectors.dot(start.grad, line.direction),
        ~(line.trusts_slopes | line.expects_parabola),
    )
    length, one = vectors.max_abs(line.direction), xp.ones_like(slope)
    own_size = vectors.size_of(start.x) / length
    close = vectors.scale(4 * objective.epsilon**0.5, vectors.magnitudes(start.x))

    def trusted(step: Array, last: Array) -> Array:
        """Around the point's own size, a simulator is sent no further than twice the last trial."""
        if not objective.is_simulator:
            return step
        limit = xp.maximum(2 * last, own_size / 4)
        return xp.where(last < 64 * own_size, xp.minimum(step, limit), step)

    def try_step(bracket: _Bracket) -> _Bracket:
        trail, near, step, factor, _ = bracket
        x = vectors.add_scaled(start.x, step, line.direction)
        trial, cost = _on_floor(objective, start._replace(x=x), correct, bends)
        moved = vectors.difference(trial.x, start.x)
        before, after = vectors.dot(start.grad, moved), vectors.dot(trial.grad, moved)
        by_value, by_slopes = (trial.value - start.value).astype(slope.dtype), (before + after) / 2

        noise = line.noise * (1 + step / line.nearby) + line.blur * step * step
        is_visible = ~(xp.abs(by_value) <= noise)
        blurred = xp.where(line.trusts_slopes, xp.clip(by_slopes, -noise, noise), 0)
        gain = -xp.where(is_visible, by_value, blurred)
        # Past the turn of a stretched step, the mean of two slopes overstates the gain.
        is_credible = (gain > trail.gain) & ((step <= 1) | (after <= 0))
        is_best = trial.is_finite & xp.where(
            is_visible, trial.value < trail.point.value, is_credible
        )
        has_turned = (after > 0) & (is_visible | line.trusts_slopes)
        is_worse = is_visible & (gain < trail.gain - noise)
        is_long = ~trial.is_finite | has_turned | (is_worse & (step > trail.step))
        is_long |= is_visible & (gain < 0)

        is_first = line.trusts_slopes & (trail.evaluations == 0)
        landed = is_first & is_best & (xp.abs(after) <= -before / 4)
        rises = (by_value > noise) & (xp.abs(by_slopes - by_value) <= by_value / 3)
        is_parabola = trial.is_finite & (landed | (rises & line.expects_parabola))
        is_level = (after == 0) & (before < 0) & ~is_best & (line.trusts_slopes | (trail.gain > 0))
        wall = xp.int32(xp.select([trial.is_finite, xp.isfinite(by_value)], [0, 2], 1))
        if objective.box is not None:
            is_cornered = ~vectors.anywhere(objective.feasible(x, line.direction)) & ~is_long
            wall = xp.where(is_cornered, xp.int32(Wall.BOUNDS), wall)
            is_level |= is_cornered & is_best
            is_long |= is_cornered
        # Further off, a value that defies its slopes points to a wrong gradient, not to rounding.
        is_close = ~vectors.anywhere(tree_map(xp.greater, vectors.magnitudes(moved), close))
        is_unseen = (step <= 1) & ((by_value == 0) | (is_close & (by_value > -noise)))
        unseen = xp.where(is_unseen, -xp.maximum(before, after), 0)
        trail = Trail(
            *select(is_best, (trial, gain, step), (trail.point, trail.gain, trail.step)),
            *select(is_long, (step, wall), (trail.far, trail.wall)),
            is_parabola,
            xp.fmax(trail.unseen, unseen),
            ran_away=has_run_away(start, trial) & (is_best | (trial.value == -math.inf)),
            evaluations=trail.evaluations + cost,
        )

        # Strides lengthen unless the function falls, and more slowly than it began to.
        near = xp.where(is_long, near, step)
        is_easing = is_best & is_visible & (by_value > before / 2)
        stride = xp.where(is_easing, 4, factor)
        step = xp.select(
            [trail.far == math.inf, near == 0],
            [trusted(step * stride, step), step / factor],
            xp.sqrt(near) * xp.sqrt(trail.far),
        )
        is_spent = (trail.evaluations >= line.max_trials * (1 + bends * _MAX_CORRECTIONS)) | (
            (step > line.longest) & ~is_best
        )
        finished = is_parabola | is_level | trail.ran_away | (trail.far <= 2 * near) | is_spent
        return _Bracket(trail, near, step, xp.minimum(stride**2, _MAX_FACTOR), finished)

    is_empty = ~((length > 0) & (length < math.inf) & (line.max_trials > 0))
    first = _Bracket(no_trail(start), 0 * one, trusted(one, 0 * one), 4 * one, is_empty)
    return loop(lambda bracket: ~bracket.finished, try_step, first).trail
