"""What the bounds leave free at a point, judged in balanced units."""

from typing import NamedTuple

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._scales import extent_of
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Face(NamedTuple):
    """Masks and signs, shaped like the variables.

    Attributes:
        is_held: Newton's step takes the variable straight to its bound.
        to_bound: That step.
        is_pinned: Its multiplier is clearly positive, so curvature cannot free it.
        inward: ±1 for a variable in doubt, which is on a bound but not pinned; otherwise 0.
    """

    is_held: Vector
    to_bound: Vector
    is_pinned: Vector
    inward: Vector

    @property
    def in_doubt(self) -> Vector:
        return tree_map(lambda sign: sign != 0, self.inward)


def face_of(objective: Objective, point: Point, weights: Vector, gtol: Tolerance) -> Face:
    """A multiplier counts as zero if rounding, or the slope that is left elsewhere, explains it."""
    box, epsilon = objective.box, objective.value_epsilon
    assert box is not None
    is_held, to_bound = box.hold(point.x, point.grad, weights)
    free = point._replace(grad=vectors.without(is_held, point.grad))
    rounding = 4 * xp.sqrt(epsilon * xp.abs(point.value)).astype(point.grad_norm.dtype)
    rounding += epsilon**0.75 * extent_of(free, weights)
    explained = rounding + 4 * vectors.norm(vectors.multiply(weights, free.grad))

    def is_pinned(held: Array, slope: Array, weight: Array, far: Array) -> Array:
        is_clear = (slope * weight > explained) & (slope > gtol.otherwise(0 * rounding))
        return (held & is_clear) | (far <= 0)

    inward = box.inward(point.x)
    slopes, farther = vectors.magnitudes(point.grad), box.room(point.x, inward)
    pinned = tree_map(is_pinned, is_held, slopes, weights, farther)

    def side(sign: Array, near: Array, weight: Array, *flags: Array) -> Array:
        held, pinned = flags
        return sign * ((held | (near / weight <= rounding)) & ~pinned)

    nearer = box.room(point.x, vectors.negative(inward))
    return Face(is_held, to_bound, pinned, tree_map(side, inward, nearer, weights, is_held, pinned))
