"""When a function counts as having no minimum. Only the number format sets a scale for that."""

import jax
import jax.numpy as jnp

from jaxsaddle._objective import Point
from jaxsaddle.linalg import _vectors as vectors


def _is_near_overflow(point: Point) -> jax.Array:
    def limit(number: jax.Array) -> float:
        return float(jnp.finfo(number.dtype).max) ** 0.85

    size = vectors.max_abs(point.x)
    return (size > limit(size)) | (point.value < -limit(point.value))


def has_run_away(start: Point, point: Point) -> jax.Array:
    """The function has fallen all the way to where a variable or its value nearly overflows."""
    return (point.value < start.value) & _is_near_overflow(point) & ~_is_near_overflow(start)
