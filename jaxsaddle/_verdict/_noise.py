"""How much of a change in the function's value rounding explains, by measurement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._line_search import value_rounding
from jaxsaddle._objective import Objective, Point
from jaxsaddle._objective._box import Box
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_PAIRS = 3
_ROUNDINGS = 4
EVALUATIONS = 4 * _PAIRS


class Noise(NamedTuple):
    """The noise that ``all`` variables bring, and that of the ``moving`` ones alone.

    The rounding of a variable that stays where it is excuses nothing in the others. Nor does a
    jump in the function, which shows on one side only, so ``two_sided`` leaves it out.
    """

    all: jax.Array
    moving: jax.Array
    two_sided: jax.Array

    @property
    def of_free_steps(self) -> jax.Array:
        return jnp.minimum(self.moving, self.two_sided)


def measure_noise(objective: Objective, point: Point, is_moving: Vector) -> Noise:
    """Compare ``f(x + δ) − f(x − δ)`` with ``2 gᵀδ``, for ``δ`` of a few roundings.

    Curvature cancels in that difference, so all that is left is noise.
    """
    dtype = point.grad_norm.dtype

    def deviation(index: jax.Array) -> jax.Array:
        pair, sign = index // 2, 1 - 2 * (index % 2)
        nudge = vectors.multiply(vectors.roundings(point.x), vectors.scattered_like(pair, point.x))
        nudge = vectors.masked(
            jax.tree.map(lambda moving: moving | (pair < _PAIRS), is_moving), nudge
        )
        if objective.box is not None:
            nudge = vectors.masked(_has_room(objective.box, point.x), nudge)
        exact = vectors.difference(vectors.add_scaled(point.x, _ROUNDINGS, nudge), point.x)
        x = vectors.add_scaled(point.x, sign, exact)
        change = (objective.value(x) - point.value).astype(dtype)
        return change - vectors.dot(point.grad, vectors.difference(x, point.x))

    sides = jax.lax.map(deviation, jnp.arange(EVALUATIONS, dtype=jnp.int32)).reshape(2, _PAIRS, 2)
    own_rounding = value_rounding(objective, jnp.max(jnp.abs(sides), axis=2))
    gaps = jnp.abs(sides[..., 0] - sides[..., 1]) - own_rounding
    largest = jnp.max(jnp.where(jnp.isfinite(gaps), gaps, 0), axis=1)
    floor = value_rounding(objective, point.value).astype(dtype) / 2 + 16 * jnp.finfo(dtype).tiny
    calmer = jnp.max(jnp.where(jnp.isfinite(gaps), jnp.min(jnp.abs(sides), axis=2), 0))
    levels = jnp.max(largest), largest[1], jnp.minimum(jnp.max(largest), 16 * calmer)
    return Noise(*jnp.maximum(2 * jnp.stack(levels), floor))


def _has_room(box: Box, x: Vector) -> Vector:
    nearer = box.room(x, vectors.negative(box.inward(x)))
    return jax.tree.map(jnp.greater, nearer, vectors.scale(2 * _ROUNDINGS, vectors.roundings(x)))
