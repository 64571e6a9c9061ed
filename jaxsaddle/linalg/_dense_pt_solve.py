"""The PT-inverse times a vector: by Cholesky where that serves, and else by ``eigh``."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._pt_inverse import pt_solve

_TINY_SIZE = 12  # Up to here, LAPACK calls cost more in overhead than in arithmetic.
_CHUNKS = 32


@jax.custom_batching.custom_vmap
def dense_pt_solve(matrix: jax.Array, vector: jax.Array, radius: jax.Array) -> jax.Array:
    """:func:`pt_solve` from the matrix. A positive definite one is inverted as it stands."""
    solution, definite = _if_definite(matrix, vector)
    return jax.lax.cond(definite, lambda: solution, lambda: _by_eigh(matrix, vector, radius))


@dense_pt_solve.def_vmap
def _solve_batch(size: int, batched: Any, *arguments: jax.Array) -> tuple[jax.Array, bool]:
    """Diagonalise only the members that need it, a chunk at a time."""
    matrices, vectors, radii = (
        argument if is_batched else jax.lax.broadcast(argument, (size,))
        for argument, is_batched in zip(arguments, batched, strict=True)
    )
    solutions, definite = jax.vmap(_if_definite)(matrices, vectors)
    chunk = max(math.ceil(size / _CHUNKS), 1)
    (queue,) = jnp.nonzero(~definite, size=chunk * _CHUNKS, fill_value=size)

    def redo_chunk(index: jax.Array, solutions: jax.Array) -> jax.Array:
        members = jax.lax.dynamic_slice_in_dim(queue, index * chunk, chunk)
        redone = jax.vmap(_by_eigh)(matrices[members], vectors[members], radii[members])
        return solutions.at[members].set(redone, mode="drop")

    chunks = (jnp.sum(~definite) + chunk - 1) // chunk
    return jax.lax.fori_loop(0, chunks, redo_chunk, solutions), True


def with_unit_rows(matrix: jax.Array, is_held: jax.Array) -> jax.Array:
    """The held rows and columns become those of the identity, which sets them apart."""
    return jnp.where(is_held[:, None] | is_held, jnp.eye(len(matrix), dtype=matrix.dtype), matrix)


def _if_definite(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution, and whether the matrix is positive definite, without which it is useless."""
    return (_by_elimination if len(vector) <= _TINY_SIZE else _by_cholesky)(matrix, vector)


def _by_eigh(matrix: jax.Array, vector: jax.Array, radius: jax.Array) -> jax.Array:
    return pt_solve(finite_eigh(matrix), vector, radius=radius)


def _by_cholesky(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    solution = jax.scipy.linalg.cho_solve((factor, True), vector)
    return solution, _is_definite(matrix, factor.diagonal() ** 2)


def _by_elimination(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Gaussian elimination, with Cholesky's pivots. Gauss-Jordan would leave larger residuals."""
    size = len(vector)

    def eliminate(index: jax.Array, system: jax.Array) -> jax.Array:
        row, column = system[index], system[:, index]
        multipliers = jnp.where(jnp.arange(size) > index, column / row[index], 0)
        return system - multipliers[:, None] * row

    system = jax.lax.fori_loop(0, size - 1, eliminate, jnp.column_stack([matrix, vector]))
    pivots = system.diagonal()
    upper = jnp.triu(system[:, :-1], 1) / pivots[:, None]

    def substitute(done: jax.Array, solution: jax.Array) -> jax.Array:
        index = size - 1 - done
        return solution - upper[:, index] * solution[index]

    solution = jax.lax.fori_loop(0, size - 1, substitute, system[:, -1] / pivots)
    return solution, _is_definite(matrix, pivots)


def _is_definite(matrix: jax.Array, pivots: jax.Array) -> jax.Array:
    return jnp.all(pivots > 4 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix.diagonal()))
