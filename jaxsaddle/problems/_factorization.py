"""Low-rank factorisations. Zero is a saddle, and without bounds every local minimum is global."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsaddle._checks import require_size
from jaxsaddle.linalg._vectors import matmul
from jaxsaddle.problems._problem import Problem


def factorization(matrix: ArrayLike, rank: int) -> Problem:
    """``½ ‖M − UVᵀ‖²`` over the pair ``(U, V)``, from zero. The minimum comes from an SVD."""
    target = _as_target(matrix, rank)
    left_out = np.linalg.svd(np.asarray(target, float), compute_uv=False)[rank:]
    start = tuple(jnp.zeros((length, rank), target.dtype) for length in target.shape)
    return Problem(_misfit, start, (target,), float(left_out @ left_out / 2))


def nonnegative_factorization(matrix: ArrayLike, rank: int) -> Problem:
    """:func:`factorization` of a non-negative ``M``, to solve with ``bounds=js.Bounds(lower=0)``.

    Its ``minimum`` is that without bounds, which only some matrices reach within them.
    """
    if np.min(matrix) < 0:
        raise ValueError("`matrix` must have no negative entry.")
    return factorization(matrix, rank)


def symmetric_factorization(matrix: ArrayLike, rank: int) -> Problem:
    """``½ ‖M − UUᵀ‖²`` for a symmetric ``M``, from zero. The minimum comes from its spectrum."""
    target = _as_target(matrix, rank)
    if target.shape != target.T.shape or not np.allclose(target, target.T, atol=1e-5):
        raise ValueError("`matrix` must be symmetric.")
    left_out = np.linalg.eigvalsh(np.asarray(target, float))
    left_out[-rank:] = np.minimum(left_out[-rank:], 0)
    start = jnp.zeros((len(target), rank), target.dtype)
    return Problem(_symmetric_misfit, start, (target,), float(left_out @ left_out / 2))


def _as_target(matrix: ArrayLike, rank: int) -> jax.Array:
    require_size("rank", rank)
    target = 1.0 * jnp.asarray(matrix)
    if target.ndim != 2 or jnp.iscomplexobj(target):
        raise ValueError(f"`matrix` must be a real matrix, got {target.dtype}{target.shape}.")
    return target


def _misfit(factors: tuple[jax.Array, jax.Array], target: jax.Array) -> jax.Array:
    left, right = factors
    return jnp.sum((target - matmul(left, right.T)) ** 2) / 2


def _symmetric_misfit(factor: jax.Array, target: jax.Array) -> jax.Array:
    return _misfit((factor, factor), target)
