"""The descent from a kicked point, by preconditioned conjugate gradients.

Each turn takes one gradient. Where the function is a parabola along a step, the next turn starts
from that parabola's minimum, so a quadratic takes no more gradients than a linear solve would.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

_GROWTH = 4  # The most by which a step is stretched.
_PARABOLA_ERROR = 0.1  # Of the decrease that the slope predicts.


class Conjugation(NamedTuple):
    """The descent between two gradients.

    Attributes:
        base: Where the next step starts. It has only been interpolated, unless it ``is_evaluated``.
        step: The next step, as a multiple of the direction. At zero, the base is evaluated.
        decrement: ``gᵀ P g`` where the direction was chosen, for the preconditioner ``P``.
        roughness: By how much values and slopes have lately disagreed.
    """

    base: Point
    is_evaluated: Array
    direction: Vector
    step: Array
    last_step: Array
    decrement: Array
    roughness: Array


def starting_at(x: Vector, like: Point) -> Conjugation:
    zero = xp.zeros_like(like.grad_norm)
    direction = vectors.zeros_like(x)
    return Conjugation(
        like._replace(x=x), xp.bool_(False), direction, zero, zero + 1, zero + math.inf, zero
    )


def next_x(last: Conjugation) -> Vector:
    return vectors.add_scaled(last.base.x, last.step, last.direction)


def after_trial(
    objective: Objective,
    last: Conjugation,
    trial: Point,
    noise: Array,
    precondition: Operator,
    longest_step: Callable[[Vector], Array],
) -> Conjugation:
    """``trial`` is the point at ``next_x(last)``. Values within ``noise`` go by their slopes."""
    base, is_restart = last.base, last.step == 0
    move = vectors.difference(trial.x, base.x)
    before, after = vectors.dot(base.grad, move), vectors.dot(trial.grad, move)
    by_value, by_slopes = (trial.value - base.value).astype(before.dtype), (before + after) / 2
    change = xp.where(xp.abs(by_value) <= noise, by_slopes, by_value)
    best = xp.where(after > before, before / (before - after), math.inf)  # As a share of the move.

    is_sound = trial.is_finite & (before < 0) & ~is_restart
    is_parabola = is_sound & (best < _GROWTH) & (best > _GROWTH**-2)
    is_parabola &= xp.abs(change - by_slopes) <= -_PARABOLA_ERROR * before * xp.minimum(best, 1)
    has_fallen = is_sound & (change < 0)
    starts_anew = is_restart | (before >= 0)  # A bound can turn a conjugate direction uphill.
    turns = starts_anew | is_parabola | (has_fallen & (best < _GROWTH))

    slopes = vectors.difference(trial.grad, base.grad)
    vertex = trial._replace(
        x=objective.inside(vectors.add_scaled(base.x, best, move)),
        value=trial.value + (after * (best - 1) / 2).astype(trial.value.dtype),
        grad=vectors.add_scaled(base.grad, best, slopes),
    )
    new = select(is_parabola, vertex, select(is_restart | has_fallen, trial, base))

    # Polak and Ribière's direction, or steepest descent where theirs does not descend.
    gradient = objective.projected(new).grad
    steepest = vectors.negative(precondition(gradient))
    if objective.box is not None:  # The preconditioner would pull variables off their bounds.
        steepest = vectors.without(tree_map(xp.not_equal, gradient, new.grad), steepest)
    decrement = -vectors.dot(gradient, steepest)
    kept = (decrement + vectors.dot(objective.projected(base).grad, steepest)) / last.decrement
    kept = xp.where(
        starts_anew | ~(vectors.dot(gradient, last.direction) * kept < decrement / 2), 0, kept
    )
    direction = vectors.add_scaled(steepest, xp.fmax(kept, 0), last.direction)
    direction = objective.feasible(new.x, select(turns, direction, last.direction))

    is_accepted = is_restart | is_parabola | has_fallen
    stretch = xp.where(is_accepted, xp.minimum(best, _GROWTH), xp.fmin(xp.fmax(best, 0.1), 0.5))
    step = xp.where(is_restart, last.last_step, last.step * stretch)
    step = xp.fmin(step, longest_step(direction))
    roughness = xp.maximum(xp.abs(by_value - by_slopes), last.roughness / 2)
    return Conjugation(
        new,
        xp.where(is_accepted, ~is_parabola, last.is_evaluated),
        direction,
        # A failure may be the fault of an interpolated gradient.
        step=xp.where(is_accepted | last.is_evaluated, step, 0),
        last_step=xp.where(is_accepted | last.is_evaluated, step, last.last_step),
        decrement=xp.where(turns, decrement, last.decrement),
        roughness=xp.where(is_sound, roughness, last.roughness),
    )
