"""The operations on arrays that we add to ``jax.numpy``. Products ask for full precision."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxsaddle._engine._sharding import explicit_sharding

__all__ = [
    "binary_scale",
    "canonical_dtype",
    "complex",
    "cummax",
    "diagonal",
    "eigh",
    "inner",
    "inverse_cholesky",
    "inverse_triangle",
    "matmul",
    "nearest_power_of_two",
    "one_hot",
    "overlaps",
    "replicated",
    "rsqrt",
    "sharded_like",
    "solve",
    "solve_definite",
    "svd",
    "tiled",
    "weighted_sum",
    "with_row",
]

_UNROLLED_SIZE = 4
_TINY_SIZE = 12  # Up to here, LAPACK calls cost more in overhead than in arithmetic.

canonical_dtype = jax.dtypes.canonicalize_dtype
complex = jax.lax.complex
cummax = jax.lax.cummax
matmul = functools.partial(jnp.matmul, precision="highest")
one_hot = jax.nn.one_hot
rsqrt = jax.lax.rsqrt
solve = jnp.linalg.solve
svd = functools.partial(jnp.linalg.svd, full_matrices=False)


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.linalg.eigh(matrix)


def binary_scale(magnitude: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A power of two, over which ``magnitude`` can be squared, and its inverse."""
    info = jnp.finfo(magnitude.dtype)
    if info.bits == 64:  # A TPU has no integers to view it as, and three scales span its range.
        is_large, is_small = magnitude > 2.0**256, magnitude < 2.0**-256
        large, small, one = (info.dtype.type(2.0**power) for power in (640, -640, 0))
        unit = jnp.where(is_large, large, jnp.where(is_small, small, one))
        return unit, jnp.where(is_large, small, jnp.where(is_small, large, one))
    exponent = jnp.clip(magnitude.view(f"int{info.bits}") >> info.nmant, 1, 2 * info.maxexp - 3)
    inverse = 2 * info.maxexp - 2 - exponent
    return (exponent << info.nmant).view(info.dtype), (inverse << info.nmant).view(info.dtype)


def nearest_power_of_two(magnitudes: jax.Array) -> jax.Array:
    return jax.lax.reduce_precision(magnitudes, jnp.finfo(magnitudes.dtype).nexp, 0)


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """The real inner product of two arrays of one shape."""
    sharding = explicit_sharding(a) or explicit_sharding(b)
    whole = sharding and NamedSharding(sharding.mesh, PartitionSpec())
    return jnp.tensordot(a.conj(), b, a.ndim, precision="highest", out_sharding=whole).real


def overlaps(rows: jax.Array, array: jax.Array, used: Any) -> jax.Array:
    """Its real inner product with each row. Those after the first ``used`` are zero."""
    return jnp.sum((rows.conj() * array).real, axis=tuple(range(1, rows.ndim)))


def weighted_sum(coefficients: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.tensordot(coefficients, rows, 1, precision="highest")


def tiled(row: jax.Array, count: int) -> jax.Array:
    """``count`` copies along a new first axis, with the sharding of ``row``."""
    return jax.lax.broadcast(row, (count,))


def with_row(stack: jax.Array, index: Any, row: jax.Array) -> jax.Array:
    """``stack`` with one row replaced. NumPy writes it in place."""
    if not row.ndim:  # Unlike a slice, this can mix a constant with a number from a mesh.
        return stack.at[index].set(row, mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.lax.dynamic_update_index_in_dim(stack, row, index, 0)


def sharded_like(array: jax.Array, model: jax.Array) -> jax.Array:
    sharding = jax.typeof(model).sharding
    return jax.sharding.reshard(array, sharding) if sharding.mesh.explicit_axes else array


def replicated(array: jax.Array) -> jax.Array:
    if sharding := explicit_sharding(array):
        return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))
    return array


def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """The inverse of the lower factor. It is not finite if there is none."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > _TINY_SIZE:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    system = _eliminated(jnp.concatenate([matrix, identity], axis=1), is_upward=False)
    return rsqrt(diagonal(system[:, :size]))[:, None] * system[:, size:]


def inverse_triangle(tall: jax.Array) -> jax.Array:
    """The inverse of R in a QR factorisation."""
    identity = jnp.eye(tall.shape[1], dtype=tall.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.qr(tall, mode="r"), identity)


def solve_definite(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution and Cholesky's pivots. Unless those are positive, the solution is useless."""
    if len(vector) <= _TINY_SIZE:
        system = _eliminated(jnp.concatenate([matrix, vector[:, None]], axis=1), is_upward=True)
        pivots = diagonal(system[:, :-1])
        return system[:, -1] / pivots, pivots
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), vector), diagonal(factor) ** 2


def diagonal(matrix: jax.Array) -> jax.Array:
    """A strided slice fuses with its neighbours, where a gather would not."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _eliminated(system: jax.Array, is_upward: bool) -> jax.Array:
    """Gaussian elimination without pivoting. If it also goes upward, it is Gauss-Jordan's."""
    rows = np.arange(len(system), dtype=np.int32)[:, None]

    def eliminate(index: Any, system: jax.Array) -> jax.Array:
        def line(array: jax.Array, axis: int) -> jax.Array:
            return jax.lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)

        row, column = line(system, 0), line(system, 1)
        is_changed = (rows != index) if is_upward else (rows > index)
        return system - jnp.where(is_changed, column / line(row, 1), 0) * row

    count = len(system) - (not is_upward)
    if len(system) > _UNROLLED_SIZE:
        return jax.lax.fori_loop(np.int32(0), np.int32(count), eliminate, system)
    return functools.reduce(lambda system, index: eliminate(index, system), range(count), system)
