"""Conjugate gradients: the Lanczos solve while ``T`` is positive definite, without the basis."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector


class Conjugate(NamedTuple):
    """An iterate. At a ``curvature`` that is not positive, it and its ``direction`` stand still.

    Attributes:
        curvature: That of the last direction, times its squared length.
    """

    solution: Vector
    residual: Vector
    direction: Vector
    residual_norm_squared: Array
    curvature: Array
    products: Array


def _begin(vector: Vector) -> Conjugate:
    square = vectors.dot(vector, vector)
    zero = vectors.zeros_like(vector)
    return Conjugate(zero, vector, vector, square, xp.ones_like(square), xp.int32(0))


def _advance(operator: Operator, last: Conjugate) -> Conjugate:
    product = operator(last.direction)
    curvature = vectors.dot(last.direction, product)
    convex = curvature > 0
    step = xp.where(convex, last.residual_norm_squared / curvature, 0)
    residual = vectors.add_scaled(last.residual, -step, product)
    square = vectors.dot(residual, residual)
    direction = vectors.add_scaled(residual, square / last.residual_norm_squared, last.direction)
    return Conjugate(
        vectors.add_scaled(last.solution, step, last.direction),
        residual,
        select(convex, direction, last.direction),
        square,
        curvature,
        last.products + 1,
    )


def conjugate_gradients(
    operator: Operator, unit: Vector, is_enough: Callable[[Conjugate], Array], most: int = 10_000
) -> Conjugate:
    """Solve until an iterate ``is_enough``, as long as the curvature is positive."""
    max_products = min(4 * vectors.dimension(unit) + 20, most)

    def proceed(last: Conjugate) -> Array:
        can_go_on = (
            (last.curvature > 0) & (last.residual_norm_squared > 0) & (last.products < max_products)
        )
        return can_go_on & ~is_enough(last)

    return loop(proceed, lambda last: _advance(operator, last), _begin(unit))


def with_flipped_direction(last: Conjugate, radius: Array) -> Vector:
    """The iterate, plus the step that its direction would give if the curvature were positive."""
    step = xp.fmin(
        last.residual_norm_squared / xp.abs(last.curvature), radius / vectors.norm(last.direction)
    )
    return vectors.add_scaled(last.solution, step, last.direction)


def least_residual(operator: Operator, vector: Vector, rtol: Scalar) -> tuple[Vector, Array]:
    """The iterate with the least residual, and that residual relative to ``vector``."""
    max_products = min(20 * vectors.dimension(vector) + 100, 2**30)

    def proceed(carry: tuple[Conjugate, tuple]) -> Array:
        last, _ = carry
        return (
            (last.curvature > 0)
            & (last.residual_norm_squared > rtol**2)
            & (last.products < max_products)
        )

    def advance(carry: tuple[Conjugate, tuple]) -> tuple[Conjugate, tuple]:
        last, best = _advance(operator, carry[0]), carry[1]
        return last, select(
            last.residual_norm_squared < best[1], (last.solution, last.residual_norm_squared), best
        )

    first = _begin(vectors.normalize(vector))
    _, (best, square) = loop(
        proceed, advance, (first, (first.solution, first.residual_norm_squared))
    )
    return vectors.scale(vectors.norm(vector), best), xp.sqrt(square)
