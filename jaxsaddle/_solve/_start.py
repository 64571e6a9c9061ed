"""The first point of a solve or a certificate. Bounds that make no sense give it no value."""

import math

from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, loop, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def unevaluated(objective: Objective, x: Vector) -> Point:
    dtypes = objective.traits.value_dtype, vectors.scalar_dtype(x)
    value, norm = (xp.full((), math.nan, dtype) for dtype in dtypes)
    return Point(x, value, vectors.zeros_like(x), norm)


def point_to_start(objective: Objective, x0: Vector) -> Point:
    """A start that is not finite on its bounds, as ``x log x`` is at zero, moves just inside."""
    box = objective.box
    if box is None:
        return objective.at(x0)
    x0 = box.clip(x0)

    def length(is_on_bound: Array, size: Array) -> Array:
        return is_on_bound * (objective.epsilon**0.5 * xp.maximum(size, 1))

    on_bounds = box.blocks(x0, vectors.negative(box.inward(x0)))
    inside = box.moved_inward(x0, tree_map(length, on_bounds, vectors.magnitudes(x0)))

    def attempt(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        first, count = carry
        point = objective.at(select(count == 0, x0, inside))
        return select((count == 0) | point.is_finite, point, first), count + 1

    is_sound = ~vectors.anywhere(box.is_broken)
    return loop(
        lambda carry: is_sound & ~carry[0].is_finite & (carry[1] < 2),
        attempt,
        (unevaluated(objective, x0), xp.int32(0)),
    )[0]


def point_to_certify(objective: Objective, x: Vector) -> Point:
    if objective.constraints is None:
        point = objective.at(x)
    else:
        problem = Problem(objective, x)
        point = problem.shaped_point(problem.at(vectors.flatten(x)[0]))
    if objective.box is None:
        return point
    is_outside = vectors.anywhere(tree_map(xp.not_equal, point.x, x))
    is_void = is_outside | vectors.anywhere(objective.box.is_broken)
    return point._replace(value=xp.where(is_void, math.nan, point.value))
