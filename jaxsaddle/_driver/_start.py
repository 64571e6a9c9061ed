"""The first point of a solve or a certificate. Bounds that make no sense give it no value."""

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop, select
from jaxsaddle._objective import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def point_to_start(objective: Objective, x0: Vector) -> Point:
    """A start that is not finite on its bounds, as ``x log x`` is at zero, moves just inside."""
    box = objective.box
    if box is None:
        return objective.at(x0)
    x0 = box.clip(x0)

    def length(is_on_bound: jax.Array, size: jax.Array) -> jax.Array:
        return is_on_bound * objective.epsilon**0.5 * jnp.maximum(size, 1)

    on_bounds = box.blocks(x0, vectors.negative(box.inward(x0)))
    inside = box.moved_inward(x0, jax.tree.map(length, on_bounds, vectors.magnitudes(x0)))

    def attempt(carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        first, count = carry
        point = objective.at(select(count == 0, x0, inside))
        return select((count == 0) | point.is_finite, point, first), count + 1

    shapes = jax.eval_shape(objective.at, x0)
    nan = (jnp.full((), jnp.nan, shape.dtype) for shape in (shapes.value, shapes.grad_norm))
    unknown = Point(x0, next(nan), vectors.zeros_like(x0), next(nan))
    is_sound = ~vectors.anywhere(box.is_broken)
    return loop(
        lambda carry: is_sound & ~carry[0].is_finite & (carry[1] < 2),
        attempt,
        (unknown, jnp.int32(0)),
    )[0]


def point_to_certify(objective: Objective, x: Vector) -> Point:
    point = objective.at(x)
    if objective.box is None:
        return point
    is_outside = vectors.anywhere(jax.tree.map(jnp.not_equal, point.x, x))
    is_void = is_outside | vectors.anywhere(objective.box.is_broken)
    return point._replace(value=jnp.where(is_void, jnp.nan, point.value))
