"""Solves with a symmetric operator, through its products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._checks import GIB
from jaxsaddle._control import select, when
from jaxsaddle.linalg import _lanczos
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense import pt_solve
from jaxsaddle.linalg._lanczos import Lanczos, Recurrence
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector


class _Conjugate(NamedTuple):
    """The solution ``Q T⁻¹ e₁``, updated through ``T = LDLᵀ`` without the basis.

    Attributes:
        direction: The newest conjugate direction; its curvature is ``1 / pivot``.
        residual: The signed norm of the residual, for a right side of unit length.
        least_pivot: Positive while ``T`` is positive definite.
    """

    solution: Vector
    direction: Vector
    pivot: jax.Array
    residual: jax.Array
    least_pivot: jax.Array


def _begin_conjugate(unit: Vector) -> _Conjugate:
    zero, one = vectors.zeros_like(unit), jnp.ones((), vectors.scalar_dtype(unit))
    return _Conjugate(zero, zero, one, one, jnp.inf * one)


def _conjugate_step(last: _Conjugate, before: Recurrence, after: Recurrence) -> _Conjugate:
    """Take in one Lanczos step. From the first pivot that is not positive, the solution rests."""
    pivot = _lanczos.next_pivot(after.alpha, before.beta, last.pivot)
    least_pivot = jnp.minimum(last.least_pivot, pivot)
    inverse = vectors.reciprocal(jnp.abs(pivot)) * jnp.sign(pivot)
    direction = vectors.add_scaled(after.previous, -before.beta, last.direction)
    direction = vectors.scale(inverse, direction)
    solution = vectors.add_scaled(
        last.solution, jnp.where(least_pivot > 0, last.residual, 0), direction
    )
    residual = -last.residual * after.beta * inverse
    return _Conjugate(solution, direction, pivot, residual, least_pivot)


def default_basis_size(like: Vector) -> int:
    return max(8, min(32, GIB // _lanczos.row_bytes(like)))


def krylov_pt_solve(
    operator: Operator,
    vector: Vector,
    *,
    rtol: Scalar,
    max_products: int | jax.Array,
    basis_size: int,
    m: Scalar | None = None,
    radius: Scalar | None = None,
) -> tuple[Vector, jax.Array]:
    """The PT-inverse on the Krylov space of ``vector``, ``‖v‖ Q |T|ₘ⁻¹ e₁``, and its cost.

    While ``T`` is positive definite this is conjugate gradients, for up to ``max_products``.
    Otherwise ``T`` is diagonalised, which needs the basis and so ends at ``basis_size``.
    Negative curvature that shows only later is added as one direction, with its sign flipped.
    """
    length = vectors.norm(vector)
    unit = vectors.scale(vectors.reciprocal(length), vector)
    reach = None if radius is None else radius / length

    def proceed(carry: tuple[Lanczos, _Conjugate, jax.Array]) -> jax.Array:
        lanczos, conjugate, inverse_squares = carry
        convex = (jnp.abs(conjugate.residual) > rtol) & (lanczos.size < max_products)
        if reach is not None:
            convex &= (
                vectors.dot(conjugate.solution, conjugate.solution) < (TUNE["far"] * reach) ** 2
            )
        # An indefinite T has erratic residuals; this sum gives the monotone one of MINRES.
        indefinite = (inverse_squares * jnp.maximum(rtol, TUNE["irtol"]) ** 2 < 1) & (
            lanczos.size < basis_size
        )
        return jnp.where(conjugate.least_pivot > 0, convex, indefinite)

    def extend(carry: tuple[Lanczos, _Conjugate, jax.Array]) -> tuple:
        lanczos, conjugate, inverse_squares = carry
        recurrence = _lanczos.recur(operator, lanczos.recurrence)
        conjugate = _conjugate_step(conjugate, lanczos.recurrence, recurrence)
        inverse_squares += conjugate.residual**-2
        return _lanczos.record(lanczos, recurrence), conjugate, inverse_squares

    first = _lanczos.begin(unit, basis_size), _begin_conjugate(unit), jnp.ones_like(length)
    lanczos, conjugate, _ = jax.lax.while_loop(proceed, extend, first)

    def solve_tridiagonal(values: jax.Array, columns: jax.Array) -> jax.Array:
        first_row = jnp.zeros(basis_size, values.dtype).at[0].set(1)
        return pt_solve(values, columns, first_row, m, reach)

    def diagonalised() -> Vector:
        return _lanczos.combine(lanczos, _lanczos.with_ritz_pairs(lanczos, solve_tridiagonal))

    def with_late_direction() -> Vector:
        slope = vectors.dot(unit, conjugate.direction)
        extra = vectors.scale(slope * jnp.abs(conjugate.pivot), conjugate.direction)
        limit = vectors.norm(conjugate.solution) if reach is None else reach
        factor = jnp.minimum(1, limit * vectors.reciprocal(vectors.norm(extra)))
        return vectors.add_scaled(conjugate.solution, factor, extra)

    def indefinite() -> Vector:
        return select(lanczos.size <= basis_size, diagonalised(), with_late_direction())

    convex = conjugate.least_pivot > (0 if m is None else m)
    if reach is not None:
        convex &= (lanczos.size > basis_size) | (
            vectors.dot(conjugate.solution, conjugate.solution) < (TUNE["damp"] * reach) ** 2
        )
    return vectors.scale(length, when(~convex, indefinite, conjugate.solution)), lanczos.size


TUNE = dict(far=4.0, irtol=0.0, damp=4.0)


def _consistent_solve(operator: Operator, vector: Vector, rtol: Scalar) -> tuple[Vector, jax.Array]:
    """Conjugate gradients on a semidefinite operator: the best iterate and its residual."""
    length = vectors.norm(vector)
    unit = vectors.scale(vectors.reciprocal(length), vector)
    max_products = min(20 * vectors.dimension(vector) + 100, 2**30)

    def proceed(carry: tuple) -> jax.Array:
        count, _, conjugate, (_, least) = carry
        return (count < max_products) & (least > rtol) & (conjugate.least_pivot > 0)

    def extend(carry: tuple) -> tuple:
        count, before, conjugate, best = carry
        after = _lanczos.recur(operator, before)
        conjugate = _conjugate_step(conjugate, before, after)
        residual = jnp.abs(conjugate.residual)
        improved = (residual < best[1]) & (conjugate.least_pivot > 0)
        return count + 1, after, conjugate, select(improved, (conjugate.solution, residual), best)

    conjugate = _begin_conjugate(unit)
    best = conjugate.solution, jnp.where(length == 0, 0, conjugate.residual)
    first = jnp.int32(0), _lanczos.begin_recurrence(unit), conjugate, best
    solution, residual = jax.lax.while_loop(proceed, extend, first)[-1]
    return vectors.scale(length, solution), residual


def krylov_pseudo_solve(operator: Operator, vector: Vector, rtol: Scalar) -> Vector:
    """``H⁺ vector`` for a semidefinite ``H``, or NaN if conjugate gradients fail."""
    # A component in the null space would make the second solve diverge; the first removes it.
    in_range, first_residual = _consistent_solve(operator, operator(vector), rtol)
    solution, residual = _consistent_solve(operator, in_range, rtol)
    solved = jnp.maximum(first_residual, residual) <= jnp.sqrt(rtol)
    return vectors.scale(jnp.where(solved, 1, jnp.nan), solution)
