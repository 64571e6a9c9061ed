"""One line search for Newton steps and escapes. It allows for rounding, and for NaN and inf."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._control import select
from jaxsaddle._objective import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

_MAX_TRIALS = 60
_MAX_STEP = 2.0**10
_SUFFICIENT_DECREASE = 1e-4
_STILL_STEEP = 0.2


class Search(NamedTuple):
    """The best point found. ``step`` is its multiple of the direction, and zero if none helped."""

    point: Point
    step: jax.Array
    evaluations: jax.Array


class _Progress(NamedTuple):
    best: Search
    best_change: jax.Array
    trial_step: jax.Array
    finished: jax.Array


def line_search(
    objective: Objective,
    start: Point,
    direction: Vector,
    first_step: Scalar = 1.0,
    curvature: Scalar = 0.0,
    max_step: float = _MAX_STEP,
) -> Search:
    """Shorten the step until the function falls, or double it while the slope stays steep.

    Doubling ends at ``max_step``. A negative ``curvature`` along ``direction`` promises a decrease
    where the slope is zero.
    """
    slope = vectors.dot(start.grad, direction)
    first_step = jnp.asarray(first_step, slope.dtype)
    value_rounding = 16 * objective.epsilon * jnp.abs(start.value)
    # Below this step, cancellation inside the function can hide a change, whatever its value.
    short_step = 4 * objective.epsilon**0.5 * vectors.max_abs(start.x) / vectors.max_abs(direction)
    lost_step = short_step * objective.epsilon**1.5

    def try_step(progress: _Progress) -> _Progress:
        best, best_change, step, _ = progress
        trial = objective.at(vectors.add_scaled(start.x, step, direction))
        trial_slope = vectors.dot(trial.grad, direction)

        # Where values are too close to compare, the slopes at both ends still give the change.
        change = (trial.value - start.value).astype(slope.dtype)
        blurred = (jnp.abs(change) <= value_rounding) | (
            (step <= short_step) & (trial.grad_norm < start.grad_norm)
        )
        change = jnp.where(blurred, step * (slope + trial_slope) / 2, change)

        promised = step * (slope + step * curvature / 2)
        accepted = (
            trial.is_finite & (change <= _SUFFICIENT_DECREASE * promised) & (change < best_change)
        )
        steep = (trial_slope < _STILL_STEEP * slope) & (step >= first_step) & (step < max_step)
        to_parabola_minimum = jnp.nan_to_num(step * slope / (2 * (step * slope - change)))
        hopeless = (best.step > 0) | ~(step > lost_step) | ~(promised < 0)
        count = best.evaluations + 1
        return _Progress(
            Search(*select(accepted, (trial, step), (best.point, best.step)), count),
            jnp.where(accepted, change, best_change),
            step * jnp.where(accepted, 2, jnp.clip(to_parabola_minimum, 0.25, 0.5)),
            jnp.where(accepted, ~steep, hopeless) | (count >= _MAX_TRIALS),
        )

    zero = jnp.zeros_like(slope)
    first = _Progress(Search(start, zero, jnp.int32(0)), zero, first_step, jnp.bool_(False))
    return jax.lax.while_loop(lambda progress: ~progress.finished, try_step, first).best


def follow_negative_curvature(
    objective: Objective,
    start: Point,
    unit: Vector,
    curvature: jax.Array,
    max_step: float = _MAX_STEP,
) -> Search:
    """Search along ``±unit``, downhill, from a step as large as the largest variable."""
    length = vectors.size_of(start.x)
    direction = vectors.scale(jnp.where(vectors.dot(start.grad, unit) > 0, -length, length), unit)
    return line_search(
        objective, start, direction, curvature=curvature * length**2, max_step=max_step
    )
