"""The PT-inverse of a dense symmetric matrix."""

from jax.typing import ArrayLike

from jaxsaddle._checks import require_positive
from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._vectors import Scalar, matmul, widen


def pt_inverse(matrix: ArrayLike, m: Scalar) -> Array:
    """The positive definite truncated inverse, ``Q diag(1 / max(|λ|, m)) Qᵀ``.

    Args:
        matrix: A symmetric matrix ``Q diag(λ) Qᵀ``, or a stack of them.
        m: The smallest eigenvalue that is inverted as it stands.

    Example:
        >>> js.linalg.pt_inverse(jnp.diag(jnp.array([2.0, -4.0, 0.0])), m=0.5).diagonal().tolist()
        [0.5, 0.25, 2.0]
    """
    require_positive(m=m)
    square = widen(xp.asarray(matrix))
    if square.ndim < 2 or square.shape[-1] != square.shape[-2]:
        raise ValueError(f"`matrix` must be square, got shape {square.shape}.")
    eigenvalues, eigenvectors = finite_eigh(square)
    scaled = eigenvectors / _truncate(eigenvalues, m)[..., None, :]
    return matmul(scaled, eigenvectors.mT.conj())


def _truncate(eigenvalues: Array, m: Scalar) -> Array:
    return xp.maximum(xp.abs(eigenvalues), xp.asarray(m, eigenvalues.dtype))


def pt_solve(
    eigenpairs: tuple[Array, Array],
    vector: Array,
    m: Scalar | None = None,
    radius: Scalar | None = None,
) -> Array:
    """The PT-inverse times ``vector``, going at most ``radius`` along each eigenvector.

    Without ``m``, it is a tenth of the most negative curvature. A symmetry leaves eigenvalues
    that wander round zero on that scale, and inverting them sends steps far along its orbit.
    """
    eigenvalues, eigenvectors = eigenpairs
    components = matmul(vector, eigenvectors)
    if m is None:
        info = xp.finfo(eigenvalues.dtype)
        lost_in_rounding = 1e-3 * info.eps * xp.max(xp.abs(eigenvalues)) + info.tiny
        m = xp.maximum(-0.1 * xp.min(eigenvalues), lost_in_rounding)
    curvatures = _truncate(eigenvalues, m)
    if radius is not None:
        curvatures = xp.maximum(curvatures, xp.abs(components) / radius)
    return matmul(eigenvectors, xp.where(components == 0, 0, components / curvatures))
