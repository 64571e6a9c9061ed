"""The change in a gradient along a direction, for functions that autodiff takes only once."""

import math
from collections.abc import Callable
from typing import Any

from jaxsaddle._engine import Array, loop, select, tree_map, xp
from jaxsaddle._function._box import Box
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_STEPS = 6
_SLACK = 10


def difference_error(epsilon: float) -> float:
    """The relative error that a difference is expected to stay below."""
    return _SLACK**2 * epsilon ** (2 / 3)


def differenced(
    function: Callable[[Vector], tuple[Vector, Any]],
    x: Vector,
    at_x: tuple[Vector, Any],
    direction: Vector,
    epsilon: float,
    longest: Array | None = None,
) -> tuple[Vector, Any]:
    """The derivative of ``function``, whose first output is the gradient, to second order.

    The nodes are at −1, 0 and 2 steps. Their two slopes differ by noise, and by both odd and even
    curvature, so they show whether the step suits this function. If not, other steps are tried.
    Given the ``longest`` move, the nodes are at 0, 1 and 2 steps and stay within it.
    """
    near = -1 if longest is None else 1
    share, size = epsilon ** (1 / 3), vectors.max_abs(x)
    least = min(30 * share, 1) * vectors.first_positive(size, 1)

    def step_for(least: Array) -> tuple[Array, Vector]:
        sizes = tree_map(
            lambda leaf: xp.maximum(leaf, least.astype(leaf.dtype)), vectors.magnitudes(x)
        )
        return share * vectors.reciprocal(vectors.max_abs(vectors.divide(direction, sizes))), sizes

    (usual, sizes), (widest, _) = step_for(least), step_for(xp.maximum(size, 1))
    if longest is not None:
        usual, widest = xp.minimum(usual, longest / 2), xp.minimum(widest, longest / 2)

    def slopes(step: Array) -> Any:
        def slope(node: Array) -> Any:
            moved = function(vectors.add_scaled(x, node * step, direction))
            return vectors.scale(vectors.reciprocal(step) / node, vectors.difference(moved, at_x))

        return xp.map(slope, xp.array([near, 2], step.dtype))

    def combined(sides: Any, behind: float, ahead: float) -> Any:
        return tree_map(lambda leaf: behind * leaf[0] + ahead * leaf[1], sides)

    def attempt(carry: tuple) -> tuple:
        best, best_error, count = carry
        shrunk = usual * max(share, 1e-3) ** xp.maximum(count - 1, 0).astype(usual.dtype)
        sides = slopes(xp.where(count == 1, widest, shrunk))
        gap, mean = combined(sides, 1, -1), combined(sides, 2 / (2 - near), near / (near - 2))
        spread, length = (vectors.norm(vectors.multiply(sizes, part[0])) for part in (gap, mean))
        error = xp.fmin(spread / length, 1)
        is_better = (error < best_error / 10) | ~xp.isfinite(vectors.max_abs(best[0]))
        return *select(is_better, (mean, error), (best, best_error)), count + 1

    def proceed(carry: tuple) -> Array:
        return (carry[2] == 0) | ((carry[1] > _SLACK * share) & (carry[2] < _STEPS) & (usual > 0))

    first = vectors.zeros_like(at_x), xp.full_like(usual, math.inf), xp.int32(0)
    return loop(proceed, attempt, first)[0]


def differenced_inside(
    box: Box,
    function: Callable[[Vector], tuple[Vector, Any]],
    x: Vector,
    at_x: tuple[Vector, Any],
    direction: Vector,
    epsilon: float,
) -> tuple[Vector, Any]:
    """The same within bounds: any direction is the difference of two that point inward."""
    inward = box.inward(x)
    room = box.room(x, inward)

    def along(sense: Array) -> tuple[Vector, Any]:
        def part(way: Array, sign: Array, room: Array) -> Array:
            return xp.where(((way.real * sign > 0) == (sense > 0)) & (room > 0), sense * way, 0)

        own = vectors.cast_like(tree_map(part, direction, inward, room), direction)
        shares = tree_map(lambda way, room: xp.where(way == 0, 0, way / room), own, room)
        return differenced(function, x, at_x, own, epsilon, 1 / vectors.max_abs(shares))

    parts = xp.map(along, xp.array([1, -1], vectors.scalar_dtype(x)))
    return tree_map(lambda leaf: leaf[0] - leaf[1], parts)
