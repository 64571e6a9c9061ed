"""A dense method's step inside bounds, for any way to solve with its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop, select
from jaxsaddle._objective import Point
from jaxsaddle._objective._box import Box
from jaxsaddle._verdict._scales import flattened
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar

_MAX_ROUNDS = 8

# From the held variables, the model's gradient among the others, and the step of the held ones
# that this gradient allows for, to minus the step of the others.
FaceSolver = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class _Round(NamedTuple):
    is_held: jax.Array
    to_bound: jax.Array
    best: jax.Array
    best_change: jax.Array
    is_settled: jax.Array
    rounds: jax.Array


def bounded_step(
    bounds: Box,
    point: Point,
    weights: jax.Array,
    sizes: jax.Array,
    hessian: Operator,
    solve: FaceSolver,
    reach: Scalar = jnp.inf,
) -> jax.Array:
    """Minus a step that descends once it is clipped, in the units of ``own_units``.

    The first round holds the variables that their own slope takes to a bound within ``reach``, and
    its step always descends. Each further round also holds those that the last one took across a
    bound, and counts only if the quadratic model ends lower.
    """
    flat, largest = flattened(point), jnp.max(sizes)
    box, origin = _steps_box(bounds, point, weights * sizes), jnp.zeros_like(flat.grad)
    gradient = jnp.nan_to_num(sizes / largest * (weights * flat.grad) / largest)

    def solve_again(last: _Round) -> _Round:
        coupled = jnp.where(last.rounds > 0, last.to_bound, 0)
        right_side = jnp.where(last.is_held, 0, gradient + hessian(coupled))
        step = jnp.where(last.is_held, last.to_bound, -solve(last.is_held, right_side, coupled))
        crosses = ~last.is_held & (jnp.abs(step) > box.room(origin, step))

        clipped = box.clip(step)
        slope = vectors.dot(gradient, clipped)
        change = slope + vectors.dot(clipped, hessian(clipped)) / 2
        change = jnp.where(slope < 0, jnp.fmin(change, 0), 0)
        is_best = (last.rounds == 0) | (change < last.best_change)
        return _Round(
            last.is_held | crosses,
            jnp.where(crosses, box.step_to_bound(origin, step), last.to_bound),
            *select(is_best, (step, change), (last.best, last.best_change)),
            is_settled=~jnp.any(crosses),
            rounds=last.rounds + 1,
        )

    held = box.hold(origin, gradient, largest / sizes, reach * sizes / largest)
    first = _Round(*held, origin, jnp.zeros_like(largest), jnp.bool_(False), jnp.int32(0))
    return -loop(
        lambda last: ~last.is_settled & (last.rounds < _MAX_ROUNDS), solve_again, first
    ).best


def _steps_box(bounds: Box, point: Point, units: jax.Array) -> Box:
    """The bounds on a step, over the flat coordinates."""
    gaps = (vectors.difference(side, vectors.real(point.x)) for side in bounds)
    return Box(*(vectors.flatten_parts(gap, point.x) / units for gap in gaps))
