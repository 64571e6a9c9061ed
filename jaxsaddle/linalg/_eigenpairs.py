"""The eigenpairs of a dense symmetric matrix. This is the library's only call of ``eigh``."""

import math

from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors


def finite_eigh(matrix: Array) -> tuple[Array, Array]:
    """``eigh``, with NaN eigenvalues for a matrix that is not finite, on which a TPU would hang."""
    finite = xp.all(xp.isfinite(matrix), axis=(-2, -1), keepdims=True)
    eigenvalues, eigenvectors = xp.eigh(xp.where(finite, matrix, 0))
    return xp.where(finite[..., 0], eigenvalues, math.nan), eigenvectors


def lowest_eigenvector(eigenvalues: Array, eigenvectors: Array) -> Array:
    """The unit vector of the lowest eigenspace that is nearest to a fixed one.

    Rounding picks the sign of an eigenvector, and the basis of a repeated eigenvalue. It should
    not pick the minimum that an escape leads to.
    """
    lowest, eps = eigenvalues[0], xp.finfo(eigenvalues.dtype).eps
    rounding = 32 * eps * xp.max(xp.abs(eigenvalues))
    # Ties stay near enough to share the sign of the curvature, however stiff the matrix.
    tied = eigenvalues <= lowest + xp.minimum(rounding, 1e-3 * xp.abs(lowest))
    components = vectors.matmul(draws.uneven_like(eigenvalues).astype(eps.dtype), eigenvectors)
    components = xp.where(tied, components + eps**2, 0)  # Never zero.
    return vectors.matmul(eigenvectors, components / xp.linalg.norm(components))


def lowest_in_span(matrix: Array, columns: Array, is_used: Array) -> tuple[Array, Array]:
    """The lowest eigenpair on the span of the columns that are used. Without any, it is inf."""
    order = xp.argsort(~is_used, stable=True)
    is_used = is_used[order]
    basis = xp.where(is_used, xp.linalg.qr(columns[:, order])[0], 0)
    reduced = vectors.matmul(basis.T, vectors.matmul(matrix, basis))
    above = vectors.first_positive(2 * xp.max(xp.sum(xp.abs(reduced), axis=1)), 1)
    values, eigenvectors = finite_eigh(reduced + xp.diag(xp.where(is_used, 0, above)))
    lowest = xp.where(xp.any(is_used), values[0], math.inf)
    return lowest, vectors.matmul(basis, lowest_eigenvector(values, eigenvectors))
