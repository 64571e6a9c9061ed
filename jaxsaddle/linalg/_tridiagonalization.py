"""The Lanczos process: a basis ``Q`` of a Krylov space, and the tridiagonal ``T = QᵀHQ``.

There is no reorthogonalisation, so a step costs one product and O(n). Rounding then repeats Ritz
values, which slows convergence, but keeps them inside the spectrum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsaddle._basics._checks import GIB, MAX_BASIS_BYTES, require_memory
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._vectors import Operator, Vector

T = TypeVar("T")


class Recurrence(NamedTuple):
    """The two newest basis vectors, and the last entries of ``T``."""

    previous: Vector
    current: Vector
    alpha: jax.Array
    beta: jax.Array


class Lanczos(NamedTuple):
    """A recurrence with a record of its steps."""

    recurrence: Recurrence
    size: jax.Array
    basis: Vector
    alphas: jax.Array
    betas: jax.Array


def recur(operator: Operator, recurrence: Recurrence) -> Recurrence:
    """One step. At breakdown ``beta`` and the new vector are zero: the space is invariant."""
    previous, current, _, beta = recurrence
    residual = vectors.add_scaled(operator(current), -beta, previous)
    alpha = vectors.dot(current, residual)
    residual = vectors.add_scaled(residual, -alpha, current)
    beta = vectors.norm(residual, magnitude=jnp.abs(alpha) + beta)
    return Recurrence(current, vectors.scale(vectors.reciprocal(beta), residual), alpha, beta)


def _row_bytes(like: Vector) -> int:
    """The memory of one basis vector."""
    leaves = jax.tree.leaves(like)
    return sum(leaf.size * vectors.wide_dtype(leaf.dtype).itemsize for leaf in leaves)


def affordable_size(like: Vector, *, least: int, most: int) -> int:
    """A number of basis vectors that fits in about 1 GiB."""
    return max(least, min(most, GIB // _row_bytes(like)))


def begin(unit: Vector, capacity: int) -> Lanczos:
    require_memory(
        f"A Lanczos basis of {capacity} vectors",
        capacity * _row_bytes(unit),
        MAX_BASIS_BYTES,
        "Lower `budget` or `basis_size`, or use a first-order optimiser inside `perturbed`.",
    )
    origin, zero = vectors.zeros_like((unit, vectors.dot(unit, unit)))
    # Broadcasting keeps the sharding of each leaf.
    rows = jax.tree.map(lambda row: jax.lax.broadcast(row, (capacity,)), (origin, zero, zero))
    return Lanczos(Recurrence(origin, unit, zero, zero), jnp.int32(0), *rows)


def can_grow(lanczos: Lanczos) -> jax.Array:
    has_room = lanczos.size < len(lanczos.alphas)
    return has_room & ((lanczos.size == 0) | (lanczos.recurrence.beta > 0))


def record(lanczos: Lanczos, recurrence: Recurrence) -> Lanczos:
    """Store the step that led to ``recurrence``."""
    rows = jax.tree.map(
        lambda stack, row: jax.lax.dynamic_update_index_in_dim(stack, row, lanczos.size, 0),
        (lanczos.basis, lanczos.alphas, lanczos.betas),
        (recurrence.previous, recurrence.alpha, recurrence.beta),
    )
    return Lanczos(recurrence, lanczos.size + 1, *rows)


def norm_estimate(lanczos: Lanczos) -> jax.Array:
    """The longest column of ``T``: at most ``‖H‖``, and at least ``‖T‖ / √3``."""
    above = jnp.pad(lanczos.betas[:-1], (1, 0))
    return jnp.max(jnp.hypot(lanczos.alphas, jnp.hypot(lanczos.betas, above)))


def combine(lanczos: Lanczos, coefficients: jax.Array) -> Vector:
    """``Q @ coefficients``, for coefficients that are zero past the rows in use."""

    def combine_leaf(rows: jax.Array) -> jax.Array:
        return jnp.tensordot(coefficients.astype(rows.dtype), rows, 1, precision="highest")

    return jax.tree.map(combine_leaf, lanczos.basis)


def with_ritz_pairs(lanczos: Lanczos, use: Callable[[jax.Array, jax.Array], T]) -> T:
    """``use(values, vectors)`` on the eigenpairs of ``T``, in the smallest array that holds it.

    The first ``size`` pairs are those of ``T``, ascending; the rest are padding. Eigenvectors
    are padded with zeros to the capacity.
    """
    capacity = len(lanczos.alphas)
    widths = [width for width in (32, 128) if 1.5 * width < capacity] + [capacity]

    def at_width(width: int) -> T:
        row = jnp.arange(width)
        used = row < lanczos.size
        alphas = jnp.where(used, lanczos.alphas[:width], 0)
        betas = jnp.where(row + 1 < lanczos.size, lanczos.betas[:width], 0)
        above_spectrum = 2 * jnp.max(jnp.abs(alphas) + 2 * betas)
        beside = jnp.diag(betas[:-1], -1)
        matrix = jnp.diag(jnp.where(used, alphas, above_spectrum)) + beside + beside.T
        values, columns = finite_eigh(matrix)
        columns = jnp.where(used[:, None], columns, 0)
        return use(values, jnp.pad(columns, ((0, capacity - width), (0, 0))))

    branches = [functools.partial(at_width, width) for width in widths]
    return jax.lax.switch(jnp.sum(lanczos.size > jnp.array(widths)), branches)
