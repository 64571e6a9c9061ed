"""Evidence that a function has no minimum in the direction that a solve is going."""

import jax
import jax.numpy as jnp

from jaxsaddle._control import when
from jaxsaddle._objective import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_MAX_DOUBLINGS = 200


def has_left(start: Point, point: Point) -> jax.Array:
    """The point is on a larger scale than the start."""
    return vectors.max_abs(point.x) > 10 * vectors.size_of(start.x)


def has_run_away(start: Point, point: Point) -> jax.Array:
    """The point is lower than the start, and absurdly far or absurdly low."""
    return _is_absurd(start, point.x, point.value)


def will_run_away(
    objective: Objective, start: Point, point: Point, step: Vector, steps: jax.Array
) -> jax.Array:
    """Look ahead for a solver that would take too long to get there, ever more rarely."""

    def look_ahead() -> jax.Array:
        slope = vectors.dot(point.grad, step)

        def double(carry: tuple) -> tuple:
            count, length, value, _, _ = carry
            x = vectors.add_scaled(point.x, length, step)
            ahead = objective.value(x)
            falling = (ahead < value) & (ahead <= point.value + length * slope / 2)
            return count + 1, 2 * length, ahead, falling, falling & _is_absurd(start, x, ahead)

        first = jnp.int32(0), jnp.ones_like(slope), point.value, slope < 0, jnp.bool_(False)
        return jax.lax.while_loop(lambda c: (c[0] < _MAX_DOUBLINGS) & c[3] & ~c[4], double, first)[
            4
        ]

    is_power_of_two = (steps & (steps - 1)) == 0
    return when(is_power_of_two & has_left(start, point), look_ahead, jnp.bool_(False))


def _is_absurd(start: Point, x: Vector, value: jax.Array) -> jax.Array:
    size = vectors.max_abs(x)
    far = (1e20 if size.dtype == jnp.float64 else 1e12) * vectors.size_of(start.x)
    deep = float(jnp.finfo(value.dtype).max) ** 0.75
    return (value < start.value) & ((size > far) | (value < jnp.minimum(start.value, 0) - deep))
