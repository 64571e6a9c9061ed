"""The inverse of the Hessian at a minimum, in any units.

Where directions are flat it gives the shortest solution, which does not move along them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._engine import when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import DENSE_SIZE, MARGIN
from jaxsaddle._model._scales import (
    Scales,
    balanced_hessian,
    flattened,
    scales_of,
    sizes_of,
)
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import least_residual
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._equilibration import equilibrate_operator
from jaxsaddle.linalg._vectors import Operator, Vector, matmul

_DENSE_INDEFINITE = 1000  # Iterations converge slowly on an indefinite matrix.


class Ending(NamedTuple):
    """Only at a point that ``is_settled`` can a direction be known to be flat.

    That is ``None`` where only strict minima have derivatives.
    """

    is_strict: jax.Array
    is_settled: jax.Array | None


class Minimum(NamedTuple):
    objective: Objective
    point: Point
    ending: Ending

    def flat_curvature(self, scales: Scales, norm: jax.Array | float) -> jax.Array:
        flat = flat_curvature(self.objective, self.point, scales, norm)
        return jnp.where(self.ending.is_strict, 0, flat)


def flat_curvature(
    objective: Objective, point: Point, scales: Scales, norm: jax.Array | float
) -> jax.Array:
    """A symmetry's eigenvalue is zero only at the exact minimum, and nearby about ‖g‖ / ‖x‖."""
    slope = vectors.norm(vectors.multiply(scales.weights, point.grad))
    return objective.curvature_error * norm + MARGIN * slope / scales.extent


def inverse_hessian(minimum: Minimum, sample: Callable[[], Vector] | None) -> Operator:
    """``sample()`` is the change in the gradient for some change in the data."""
    size, is_indefinite = vectors.dimension(minimum.point.x), minimum.objective.traits.is_indefinite
    if minimum.ending.is_settled is None and size <= DENSE_SIZE:
        return _definite_inverse(minimum)
    if size <= (_DENSE_INDEFINITE if is_indefinite else DENSE_SIZE):
        return _dense_inverse(minimum, sample)
    return _indefinite_inverse(minimum) if is_indefinite else _krylov_inverse(minimum)


def _definite_inverse(minimum: Minimum) -> Operator:
    objective, point, ending = minimum
    hessian = objective.hessian(point.x, point.grad)

    def inverse(vector: Vector) -> Vector:
        entries, unflatten = vectors.flatten(vector)
        solution, _ = xp.solve_definite(hessian, entries)
        return unflatten(jnp.where(ending.is_strict, solution, jnp.nan))

    return inverse


def _dense_inverse(minimum: Minimum, sample: Callable[[], Vector] | None) -> Operator:
    objective, point, ending = minimum
    matrix, scales = balanced_hessian(objective, point)
    values, columns = finite_eigh(matrix)
    flat = minimum._replace(point=flattened(point)).flat_curvature(scales, vectors.max_abs(values))
    is_flat = jnp.abs(values) <= flat
    directions = scales.weights[:, None] * columns
    # Eigenvalues ascend, so sort the flat ones first, where QR spans them.
    order = jnp.argsort(~is_flat)
    flat_basis = jnp.linalg.qr(directions[:, order])[0] * is_flat[order]

    def is_pushed_along_flat() -> jax.Array:
        """No change in the data pushes along a symmetry. Curvature too weak to resolve is none."""
        assert sample is not None
        parts = matmul(vectors.flatten(sample())[0], directions)
        return vectors.norm(parts * is_flat) > MARGIN * flat * vectors.norm(parts)

    assert ending.is_settled is not None
    is_known = ending.is_settled
    if sample is not None:
        is_known &= ~when(jnp.any(is_flat), is_pushed_along_flat, jnp.bool_(False))
    divisors = jnp.where(is_flat, jnp.where(is_known, jnp.inf, jnp.nan), values)

    def off_flat(entries: jax.Array) -> jax.Array:
        return entries - matmul(flat_basis, matmul(entries, flat_basis))

    def inverse(vector: Vector) -> Vector:
        entries, unflatten = vectors.flatten(vector)
        components = matmul(off_flat(entries), directions) / divisors
        return unflatten(off_flat(matmul(directions, components)))

    return inverse


def _with_scales(objective: Objective, point: Point) -> tuple[Operator, Scales]:
    hessian = objective.hessian_operator(point.x, point.grad)
    balance = equilibrate_operator(hessian, point.x, sizes_of(point), jnp.uint32(0))
    return hessian, scales_of(point, balance)


def _indefinite_inverse(minimum: Minimum) -> Operator:
    """Conjugate gradients on the square of the matrix, and NaN if they fail."""
    hessian, (weights, *_) = _with_scales(minimum.objective, minimum.point)
    balanced, rtol = vectors.scaled_operator(hessian, weights), minimum.objective.curvature_error

    def inverse(vector: Vector) -> Vector:
        right_side = vectors.multiply(weights, vector)
        solution, _ = least_residual(lambda v: balanced(balanced(v)), balanced(right_side), rtol)
        residual = vectors.norm(vectors.difference(balanced(solution), right_side))
        is_solved = residual <= rtol**0.5 * vectors.norm(right_side)
        return vectors.scale(jnp.where(is_solved, 1, jnp.nan), vectors.multiply(weights, solution))

    return inverse


def _krylov_inverse(minimum: Minimum) -> Operator:
    """NaN if conjugate gradients fail."""
    objective, point, (is_strict, is_settled) = minimum
    (hessian, scales), seed = _with_scales(objective, point), jnp.uint32(0)
    balanced, rtol = vectors.scaled_operator(hessian, scales.weights), objective.curvature_error / 2

    def is_regular() -> jax.Array:
        """The solution for a random vector is long if any direction is flat."""
        draw = draws.scattered_like(seed, point.x)
        solution, residual = least_residual(balanced, draw, rtol**0.5)
        lowest = vectors.dot(draw, solution) / vectors.dot(solution, solution)
        is_solved = residual <= 0.01 / vectors.dimension(draw) ** 0.5 + rtol**0.5
        return is_solved & (lowest > minimum.flat_curvature(scales, 1.0))

    regular = is_strict if is_settled is None else when(~is_strict, is_regular, jnp.bool_(True))

    def inverse(vector: Vector) -> Vector:
        def exact() -> tuple[Vector, jax.Array]:
            right_side = vectors.multiply(scales.weights, vector)
            solution, residual = least_residual(balanced, right_side, rtol)
            return vectors.multiply(scales.weights, solution), residual

        def shortest() -> tuple[Vector, jax.Array]:
            # A component in the null space would make the second solve diverge.
            image, flat = hessian(vector), 4 * point.grad_norm / vectors.length_of(point.x)
            share = flat * vectors.norm(vector) * vectors.reciprocal(vectors.norm(image))
            loose = jnp.clip(share, rtol, rtol**0.5)
            in_range, first_residual = least_residual(hessian, image, loose)
            solution, residual = least_residual(hessian, in_range, loose)
            return solution, jnp.maximum(first_residual, residual)

        unsolved = vectors.full_like((vector, point.grad_norm), 1)
        if is_settled is not None:
            unsolved = when(~regular & is_settled, shortest, unsolved)
        solution, residual = when(regular, exact, unsolved)
        return vectors.scale(jnp.where(residual <= min(10 * rtol**0.5, 0.5), 1, jnp.nan), solution)

    return inverse
