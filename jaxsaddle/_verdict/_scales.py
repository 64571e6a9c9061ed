"""The unit of each variable, read from the function instead of from the user."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._objective import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import Balance, equilibrate_matrix
from jaxsaddle.linalg._vectors import Vector

_HUGE = 2.0**10  # Beyond this size, a variable is rescaled before its curvature can underflow.


class Scales(NamedTuple):
    """Balanced units: a step of one ``weight`` in any variable changes the function by about 1.

    Attributes:
        is_idle: The variable has no curvature at all. Its weight comes from its size.
        extent: The length, in these units, of the point or of its gradient.
    """

    weights: Vector
    is_idle: Vector
    extent: jax.Array


def sizes_of(point: Point) -> Vector:
    """Each variable's size. At zero, it is the step over which the slope would use up the value."""

    def size(x: jax.Array, slope: jax.Array) -> jax.Array:
        return vectors.first_positive(x, jnp.abs(point.value).astype(slope.dtype) / slope, 1)

    return jax.tree.map(size, vectors.magnitudes(point.x), vectors.magnitudes(point.grad))


def extent_of(point: Point, weights: Vector) -> jax.Array:
    """The length of the point or of its gradient, in these units. A weight of 0 drops an entry."""

    def entry(x: jax.Array, slope: jax.Array, weight: jax.Array) -> jax.Array:
        return jnp.where(weight > 0, jnp.fmax(x / weight, slope * weight), 0)

    return vectors.norm(
        jax.tree.map(entry, *map(vectors.magnitudes, (point.x, point.grad)), weights)
    )


def scales_of(point: Point, balance: Balance) -> Scales:
    is_curved = jax.tree.map(jnp.logical_not, balance.is_empty)
    curved = extent_of(point, vectors.masked(is_curved, balance.weights))
    height = vectors.first_positive(jnp.sqrt(jnp.abs(point.value)).astype(curved.dtype), curved, 1)
    weights = jax.tree.map(
        lambda idle, size, weight: jnp.where(idle, size / height.astype(size.dtype), weight),
        balance.is_empty,
        sizes_of(point),
        balance.weights,
    )
    return Scales(weights, balance.is_empty, vectors.first_positive(curved, height))


def balanced_hessian(objective: Objective, point: Point) -> tuple[jax.Array, Scales]:
    """The dense Hessian in balanced units, and those units, over the flat coordinates."""
    flat = flattened(point)
    lift = lift_of(flat)
    matrix = jax.lax.optimization_barrier(objective.hessian(point.x, point.grad, lift))
    balance = equilibrate_matrix(matrix, sizes_of(flat) / lift)
    scales = scales_of(flat, balance._replace(weights=balance.weights * lift))
    return balance.weights[:, None] * matrix * balance.weights, scales


def lift_of(flat: Point) -> jax.Array:
    return jnp.sqrt(jnp.maximum(jnp.abs(flat.x) / _HUGE, 1))


def flattened(point: Point) -> Point:
    return point._replace(x=vectors.flatten(point.x)[0], grad=vectors.flatten(point.grad)[0])
