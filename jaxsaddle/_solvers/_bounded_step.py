"""Newton's step inside bounds, for any way to solve with the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop, select
from jaxsaddle._objective._box import Box
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

# From the held variables and a right side that is zero there, to the solution and its products.
FaceSolver = Callable[[Vector, Vector], tuple[Vector, jax.Array]]


class _Round(NamedTuple):
    is_held: Vector
    to_bound: Vector
    gradient: Vector  # Of the model, once the held variables are on their bounds.
    best: Vector
    best_change: jax.Array
    is_settled: jax.Array
    rounds: jax.Array
    products: jax.Array


def flat_box(box: Box, x: Vector) -> Box:
    """The box over the coordinates of ``vectors.flatten``."""
    zeros = vectors.real(vectors.zeros_like(x))
    return Box(*(vectors.flatten_parts(jax.tree.map(jnp.add, zeros, side), x) for side in box))


def steps_box(box: Box, x: Vector, units: Vector) -> Box:
    """The bounds on a step from ``x``, in these units."""
    return Box(*(vectors.divide(vectors.difference(side, vectors.real(x)), units) for side in box))


def bounded_step(
    box: Box,
    gradient: Vector,
    weights: Vector,
    hessian: Operator,
    solve: FaceSolver,
    max_rounds: int,
) -> tuple[Vector, jax.Array]:
    """A step from zero that lowers the quadratic model once it is clipped, and its products.

    The first round holds the variables that their own slope takes to a bound. Its step always
    descends along the clipped path. Each further round also holds those that the last one took
    across a bound, and counts only if the model ends lower.
    """
    origin = vectors.zeros_like(gradient)
    is_held, to_bound = box.hold(origin, gradient, weights)

    def solve_again(last: _Round) -> _Round:
        solution, products = solve(last.is_held, vectors.without(last.is_held, last.gradient))
        step = vectors.difference(last.to_bound, vectors.without(last.is_held, solution))
        if max_rounds == 1:
            return last._replace(best=step, products=products)

        def crosses(held: jax.Array, way: jax.Array, room: jax.Array) -> jax.Array:
            return ~held & (jnp.abs(way) > room)

        crossing = jax.tree.map(crosses, last.is_held, step, box.room(origin, step))
        to_bound = vectors.add_scaled(
            last.to_bound, 1, vectors.masked(crossing, box.step_to_bound(origin, step))
        )
        clipped = box.clip(step)
        slope = vectors.dot(gradient, clipped)
        change = slope + vectors.dot(clipped, hessian(clipped)) / 2
        change = jnp.where(slope < 0, jnp.fmin(change, 0), 0)
        is_best = (last.rounds == 0) | (change < last.best_change)
        return _Round(
            jax.tree.map(jnp.logical_or, last.is_held, crossing),
            to_bound,
            vectors.add_scaled(gradient, 1, hessian(to_bound)),
            *select(is_best, (step, change), (last.best, last.best_change)),
            is_settled=~vectors.anywhere(crossing),
            rounds=last.rounds + 1,
            products=last.products + products,
        )

    zero, none = vectors.dot(origin, origin), jnp.int32(0)
    first = _Round(is_held, to_bound, gradient, origin, zero, jnp.bool_(False), none, none)
    if max_rounds == 1:
        last = solve_again(first)
    else:
        last = loop(lambda last: ~last.is_settled & (last.rounds < max_rounds), solve_again, first)
    return last.best, last.products
