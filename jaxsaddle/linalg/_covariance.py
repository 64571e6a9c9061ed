"""The inverse of a matrix that may be singular, with inf for all that it leaves undetermined."""

import jax
import jax.numpy as jnp

from jaxsaddle.linalg._vectors import matmul


def covariance_of(values: jax.Array, columns: jax.Array, error: jax.Array, power: int) -> jax.Array:
    """``V diag(values)^−power Vᵀ``, for values that count as zero up to ``error``.

    A coordinate is undetermined if it has more weight in the null space than that error can tilt
    into it. The others keep the entries of the pseudo-inverse, which are exact for them.
    """
    is_null = values <= error
    inverses = jnp.where(is_null, 0, 1 / jnp.where(is_null, 1, values))
    tilt = matmul(columns**2, (error * inverses) ** 2)
    is_undetermined = matmul(columns**2, is_null.astype(values.dtype)) > tilt
    covariance = matmul(columns * inverses**power, columns.T)
    return jnp.where(is_undetermined[:, None] | is_undetermined, jnp.inf, covariance)
