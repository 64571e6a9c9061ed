"""How much of a change in the function's value rounding explains, by measurement."""

from typing import NamedTuple

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._moves._line_search import value_rounding
from jaxsaddle._objective import Objective, Point
from jaxsaddle._objective._box import Box
from jaxsaddle.linalg import _draws as draws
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

    all: Array
    moving: Array
    two_sided: Array

    @property
    def of_free_steps(self) -> Array:
        return xp.minimum(self.moving, self.two_sided)


def measure_noise(objective: Objective, point: Point, is_moving: Vector) -> Noise:
    """Compare ``f(x + δ) − f(x − δ)`` with ``2 gᵀδ``, for ``δ`` of a few roundings.

    Curvature cancels in that difference, so all that is left is noise.
    """
    dtype = point.grad_norm.dtype

    def deviation(index: Array) -> Array:
        pair, sign = index // 2, 1 - 2 * (index % 2)
        nudge = vectors.multiply(vectors.roundings(point.x), draws.scattered_like(pair, point.x))
        nudge = vectors.masked(tree_map(lambda moving: moving | (pair < _PAIRS), is_moving), nudge)
        if objective.box is not None:
            nudge = vectors.masked(_has_room(objective.box, point.x), nudge)
        exact = vectors.difference(vectors.add_scaled(point.x, _ROUNDINGS, nudge), point.x)
        x = vectors.add_scaled(point.x, sign, exact)
        change = (objective.value(x) - point.value).astype(dtype)
        return change - vectors.dot(point.grad, vectors.difference(x, point.x))

    sides = xp.map(deviation, xp.arange(EVALUATIONS, dtype=xp.int32)).reshape(2, _PAIRS, 2)
    own_rounding = value_rounding(objective, xp.max(xp.abs(sides), axis=2))
    gaps = xp.abs(sides[..., 0] - sides[..., 1]) - own_rounding
    largest = xp.max(xp.where(xp.isfinite(gaps), gaps, 0), axis=1)
    floor = value_rounding(objective, point.value).astype(dtype) / 2 + 16 * xp.finfo(dtype).tiny
    calmer = xp.max(xp.where(xp.isfinite(gaps), xp.min(xp.abs(sides), axis=2), 0))
    levels = xp.max(largest), largest[1], xp.minimum(xp.max(largest), 16 * calmer)
    return Noise(*xp.maximum(2 * xp.stack(levels), floor))


def _has_room(box: Box, x: Vector) -> Vector:
    nearer = box.room(x, vectors.negative(box.inward(x)))
    return tree_map(xp.greater, nearer, vectors.scale(2 * _ROUNDINGS, vectors.roundings(x)))
