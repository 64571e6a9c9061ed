"""Evidence that a function has no minimum in the direction that a solve is going."""

from typing import NamedTuple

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


def has_run_away(start: Point, x: Vector, value: jax.Array) -> jax.Array:
    """The point is lower than the start, and absurdly far or absurdly low."""
    size = vectors.max_abs(x)
    far = (1e20 if size.dtype == jnp.float64 else 1e12) * vectors.size_of(start.x)
    deep = float(jnp.finfo(value.dtype).max) ** 0.75
    return (value < start.value) & ((size > far) | (value < jnp.minimum(start.value, 0) - deep))


class _Ahead(NamedTuple):
    length: jax.Array
    value: jax.Array
    falling: jax.Array
    ran_away: jax.Array
    doublings: jax.Array


def will_run_away(
    objective: Objective, start: Point, point: Point, step: Vector, steps: jax.Array
) -> jax.Array:
    """Look ahead for a solver that would take too long to get there, ever more rarely."""

    def look_ahead() -> jax.Array:
        slope = vectors.dot(point.grad, step)

        def proceed(last: _Ahead) -> jax.Array:
            return last.falling & ~last.ran_away & (last.doublings < _MAX_DOUBLINGS)

        def double(last: _Ahead) -> _Ahead:
            x = vectors.add_scaled(point.x, last.length, step)
            value = objective.value(x)
            falling = (value < last.value) & (value <= point.value + last.length * slope / 2)
            ran_away = falling & has_run_away(start, x, value)
            return _Ahead(2 * last.length, value, falling, ran_away, last.doublings + 1)

        first = _Ahead(jnp.ones_like(slope), point.value, slope < 0, jnp.bool_(False), jnp.int32(0))
        return jax.lax.while_loop(proceed, double, first).ran_away

    is_power_of_two = (steps & (steps - 1)) == 0
    return when(is_power_of_two & has_left(start, point), look_ahead, jnp.bool_(False))
