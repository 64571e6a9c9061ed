"""The BFGS update of a matrix that need not be positive definite."""

import jax
import jax.numpy as jnp

from jaxsaddle.linalg import _vectors as vectors

_LEAST_SHARE = 0.2


def secant_update(matrix: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """The matrix that takes ``step`` to ``change``, or the old one if there is none.

    Powell's damping keeps a share of a positive curvature along the step.
    """
    image = vectors.matmul(matrix, step)
    expected, seen = vectors.dot(step, image), vectors.dot(step, change)
    is_damped = (expected > 0) & (seen < _LEAST_SHARE * expected)
    trust = jnp.where(is_damped, (1 - _LEAST_SHARE) * expected / (expected - seen), 1)
    change = trust * change + (1 - trust) * image
    gained = jnp.outer(change, change / vectors.dot(step, change))
    updated = matrix + gained - jnp.outer(image, image / expected)
    return jnp.where(jnp.isfinite(vectors.max_abs(updated)), updated, matrix)
