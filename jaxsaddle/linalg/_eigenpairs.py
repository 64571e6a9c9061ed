"""The eigenpairs of a dense symmetric matrix. This is the library's only call of ``eigh``."""

import jax
import jax.numpy as jnp

from jaxsaddle.linalg import _vectors as vectors


def finite_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``eigh``, with NaN eigenvalues for a matrix that is not finite, on which a TPU would hang."""
    finite = jnp.all(jnp.isfinite(matrix), axis=(-2, -1), keepdims=True)
    eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0))
    return jnp.where(finite[..., 0], eigenvalues, jnp.nan), eigenvectors


def lowest_eigenvector(eigenvalues: jax.Array, eigenvectors: jax.Array) -> jax.Array:
    """The unit vector of the lowest eigenspace that is nearest to a fixed one.

    Rounding picks the sign of an eigenvector, and the basis of a repeated eigenvalue. It should
    not pick the minimum that an escape leads to.
    """
    lowest, eps = eigenvalues[0], jnp.finfo(eigenvalues.dtype).eps
    rounding = 32 * eps * jnp.max(jnp.abs(eigenvalues))
    # Ties stay near enough to share the sign of the curvature, however stiff the matrix.
    tied = eigenvalues <= lowest + jnp.minimum(rounding, 1e-3 * jnp.abs(lowest))
    components = vectors.matmul(vectors.uneven_like(eigenvalues).astype(eps.dtype), eigenvectors)
    components = jnp.where(tied, components + eps**2, 0)  # Never zero.
    return vectors.matmul(eigenvectors, components / jnp.linalg.norm(components))
