"""Linear least squares within a radius, without forming ``JᵀJ``."""

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, matmul

_MAX_ITERATIONS = 20
_SLACK = 1.1


def compressed(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``R`` and ``Qᵀ vector`` of a tall matrix, which have the same least-squares solutions."""
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix, vector
    both = jnp.column_stack([matrix, vector])
    triangle = jnp.linalg.qr(both, mode="r")[:columns]
    return triangle[:, :-1], triangle[:, -1]


def finite_svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin SVD, with NaN values for a matrix that is not finite, on which a TPU would hang."""
    finite = jnp.all(jnp.isfinite(matrix))
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return left, jnp.where(finite, values, jnp.nan), right


def within_radius(
    matrix: jax.Array, vector: jax.Array, radius: jax.Array
) -> tuple[jax.Array, Operator]:
    """The ``s`` that minimises ``‖matrix s − vector‖`` with ``‖s‖`` at most about ``radius``.

    Also the solve for another vector with the same damping. That comes from Newton's method on
    ``1 / ‖s‖``, which climbs to it from below.
    """
    left, values, right = finite_svd(matrix)
    top = values[0]
    values = values / top
    is_lost = values <= jnp.finfo(values.dtype).eps
    squares = jnp.where(is_lost, 1, values**2)

    def slopes_of(vector: jax.Array) -> jax.Array:
        return jnp.where(is_lost, 0, values * (matmul(vector, left) / top))

    slopes = slopes_of(vector) / radius

    def improve(carry: tuple) -> tuple:
        damping, _, count = carry
        step = slopes / (squares + damping)
        length = jnp.sqrt(jnp.sum(step**2))
        change = (length - 1) * length**2 / jnp.sum(step**2 / (squares + damping))
        return jnp.where(length > _SLACK, damping + change, damping), length > _SLACK, count + 1

    least = jnp.maximum(jnp.max(jnp.abs(slopes) - squares), 0)
    damping, _, _ = loop(
        lambda carry: carry[1] & (carry[2] < _MAX_ITERATIONS), improve, (least, True, jnp.int32(0))
    )

    def step_for(slopes: jax.Array) -> jax.Array:
        return matmul(slopes / (squares + damping), right)

    return vectors.scale(radius, step_for(slopes)), lambda vector: step_for(slopes_of(vector))
