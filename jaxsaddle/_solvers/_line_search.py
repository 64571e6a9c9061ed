"""One line search for all Newton steps. It allows for rounding, and for NaN and inf."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._slopes import change_by_slopes, short_step
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

_MAX_TRIALS = 60
_MAX_STEP = 2.0**10
_SUFFICIENT_DECREASE = 1e-4
_STILL_STEEP = 0.2
_UNEASED = 0.9


class LineSearchResult(NamedTuple):
    """The best point found. ``step`` is its multiple of the direction, and zero if none helped."""

    point: Point
    step: Array
    evaluations: Array


class _Trial(NamedTuple):
    best: LineSearchResult
    best_change: Array
    trial_step: Array
    too_long: Array
    finished: Array


def is_sufficient(change: Array, predicted: Array) -> Array:
    """Armijo's condition, for the change that the slope ``predicted``."""
    return change <= _SUFFICIENT_DECREASE * predicted


def shortening(change: Array, predicted: Array) -> Array:
    """The share of a failed step to try next, which is near the minimum of its parabola."""
    return xp.fmin(xp.fmax(predicted / (2 * (predicted - change)), 0.25), 0.5)


def line_search(
    objective: Objective,
    start: Point,
    direction: Vector,
    first_step: Scalar = 1.0,
    seeks_kink: Array | bool = False,
    still_steep: float = _STILL_STEEP,
) -> LineSearchResult:
    """Shorten the step until the function falls, or double it while the slope stays steep.

    It is ``still_steep`` while it keeps that share of the first slope.

    A secant update learns of a kink only from a step across it. With ``seeks_kink``, a shortened
    step along which the slope has not eased is bisected toward the one that was too long.
    """
    direction, seeks_kink = objective.feasible(start.x, direction), xp.asarray(seeks_kink)
    slope = vectors.dot(start.grad, direction)
    first_step = xp.asarray(first_step, slope.dtype)
    rounding, endless = value_rounding(objective, start.value), xp.full_like(slope, math.inf)
    is_blind = -first_step * slope <= rounding
    short = either(is_blind, lambda: short_step(start.x, start.grad, direction), endless)

    def try_step(last: _Trial) -> _Trial:
        best, best_change, step, too_long, _ = last
        trial = objective.at(vectors.add_scaled(start.x, step, direction))
        trial_slope = vectors.dot(trial.grad, objective.feasible(trial.x, direction))
        has_moved = vectors.anywhere(tree_map(xp.not_equal, trial.x, start.x))
        before, after = slope, trial_slope
        if objective.box is not None:  # Bounds bend the path, so the slopes follow its chord.
            chord = vectors.difference(trial.x, start.x)
            before, after = (vectors.dot(end.grad, chord) / step for end in (start, trial))

        change, predicted = (trial.value - start.value).astype(slope.dtype), step * before
        by_slopes = change_by_slopes(predicted, step * after, is_long=step > short)
        change = xp.where(xp.abs(change) <= rounding, by_slopes, change)
        is_enough = is_sufficient(change, predicted) & (change < best_change)
        accepted = trial.is_finite & has_moved & is_enough
        steep = (trial_slope < still_steep * slope) & (step >= first_step) & (step < _MAX_STEP)
        hopeless = (best.step > 0) | ~has_moved | ~(step * slope < 0)
        count = best.evaluations + 1
        following = step * xp.where(accepted, 2, shortening(change, predicted))
        best = LineSearchResult(*select(accepted, (trial, step), (best.point, best.step)), count)
        too_long = xp.where(accepted, too_long, step)
        bisects = seeks_kink & (best.step > 0) & (too_long < math.inf)
        bisects &= vectors.dot(best.point.grad, direction) < _UNEASED * slope
        is_spent = (count >= _MAX_TRIALS) | ~xp.asarray(objective.affords(count + 1))
        return _Trial(
            best,
            xp.where(accepted, change, best_change),
            xp.where(bisects, (best.step + too_long) / 2, following),
            too_long,
            (xp.where(accepted, ~steep, hopeless) & ~bisects) | is_spent,
        )

    zero = xp.zeros_like(slope)
    first = _Trial(
        LineSearchResult(start, zero, xp.int32(0)),
        zero,
        first_step,
        endless,
        xp.bool_(False),
    )
    return loop(lambda last: ~last.finished, try_step, first).best
