"""The unit of each variable, read from the function instead of from the user."""

from typing import NamedTuple

from jaxsaddle._engine import Array, tree_map, xp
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
    extent: Array


def sizes_of(point: Point) -> Vector:
    """Each variable's size. At zero, it is the step over which the slope would use up the value."""

    def size(x: Array, slope: Array) -> Array:
        return vectors.first_positive(x, xp.abs(point.value).astype(slope.dtype) / slope, 1)

    return tree_map(size, vectors.magnitudes(point.x), vectors.magnitudes(point.grad))


def extent_of(point: Point, weights: Vector) -> Array:
    """The length of the point or of its gradient, in these units. A weight of 0 drops an entry."""

    def entry(x: Array, slope: Array, weight: Array) -> Array:
        return xp.where(weight > 0, xp.fmax(x / weight, slope * weight), 0)

    return vectors.norm(tree_map(entry, *map(vectors.magnitudes, (point.x, point.grad)), weights))


def scales_of(point: Point, balance: Balance) -> Scales:
    is_curved = tree_map(xp.logical_not, balance.is_empty)
    curved = extent_of(point, vectors.masked(is_curved, balance.weights))
    height = vectors.first_positive(xp.sqrt(xp.abs(point.value)).astype(curved.dtype), curved, 1)
    weights = tree_map(
        lambda idle, size, weight: xp.where(idle, size / height.astype(size.dtype), weight),
        balance.is_empty,
        sizes_of(point),
        balance.weights,
    )
    return Scales(weights, balance.is_empty, vectors.first_positive(curved, height))


def balanced_hessian(objective: Objective, point: Point) -> tuple[Array, Scales]:
    """The dense Hessian in balanced units, and those units, over the flat coordinates."""
    flat = flattened(point)
    lift = lift_of(flat)
    matrix = xp.barrier(objective.hessian(point.x, point.grad, lift))
    balance = equilibrate_matrix(matrix, sizes_of(flat) / lift)
    scales = scales_of(flat, balance._replace(weights=balance.weights * lift))
    return balance.weights[:, None] * matrix * balance.weights, scales


def lift_of(flat: Point) -> Array:
    return xp.sqrt(xp.maximum(xp.abs(flat.x) / _HUGE, 1))


def flattened(point: Point) -> Point:
    return point._replace(x=vectors.flatten(point.x)[0], grad=vectors.flatten(point.grad)[0])
