"""The Lanczos process: a basis ``Q`` of a Krylov space, and the tridiagonal ``T = QᵀHQ``.

Without reorthogonalisation, a step costs one product and O(n). Rounding then repeats Ritz values,
which slows convergence, but keeps them inside the spectrum.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxsaddle._checks import GIB, MAX_BASIS_BYTES, require_memory
from jaxsaddle._engine import Array, tree_leaves, tree_map, xp
from jaxsaddle._engine._sharding import entries_per_device
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._vectors import Operator, Vector

T = TypeVar("T")


class Recurrence(NamedTuple):
    """The two newest basis vectors, and the last entries of ``T``."""

    previous: Vector
    current: Vector
    alpha: Array
    beta: Array


class Lanczos(NamedTuple):
    """A recurrence with a record of its steps."""

    recurrence: Recurrence
    size: Array
    basis: Vector
    alphas: Array
    betas: Array


def recur(operator: Operator, recurrence: Recurrence) -> Recurrence:
    """One step. At breakdown ``beta`` and the new vector are zero: the space is invariant."""
    previous, current, _, beta = recurrence
    residual = vectors.add_scaled(operator(current), -beta, previous)
    alpha = vectors.dot(current, residual)
    residual = vectors.add_scaled(residual, -alpha, current)
    # As in `vectors.norm`, but on the scaled copy throughout, so that there is only one.
    unit, inverse = xp.binary_scale(vectors.first_positive(xp.abs(alpha) + beta, 1))
    residual = xp.barrier(vectors.scale(inverse, residual))
    beta = unit * xp.sqrt(vectors.dot(residual, residual))
    return Recurrence(
        current, vectors.scale(unit * vectors.reciprocal(beta), residual), alpha, beta
    )


def _row_bytes(like: Vector) -> int:
    """The memory of one basis vector on one device."""
    leaves = tree_leaves(like)
    return sum(
        entries_per_device(leaf) * vectors.wide_dtype(leaf.dtype).itemsize for leaf in leaves
    )


def affordable_size(like: Vector, least: int, most: int) -> int:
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
    rows = tree_map(lambda row: xp.tiled(row, capacity), (origin, zero, zero))
    return Lanczos(Recurrence(origin, unit, zero, zero), xp.int32(0), *rows)


def can_grow(lanczos: Lanczos) -> Array:
    has_room = lanczos.size < len(lanczos.alphas)
    return has_room & ((lanczos.size == 0) | (lanczos.recurrence.beta > 0))


def record(lanczos: Lanczos, recurrence: Recurrence) -> Lanczos:
    """Store the step that led to ``recurrence``."""
    rows = tree_map(
        lambda stack, row: xp.with_row(stack, lanczos.size, row),
        (lanczos.basis, lanczos.alphas, lanczos.betas),
        (recurrence.previous, recurrence.alpha, recurrence.beta),
    )
    return Lanczos(recurrence, lanczos.size + 1, *rows)


def outside_basis(lanczos: Lanczos, vector: Vector) -> Vector:
    """The part of the vector that is orthogonal to the basis."""
    overlaps = tree_map(lambda *pair: xp.overlaps(*pair, lanczos.size), lanczos.basis, vector)
    parts = functools.reduce(xp.add, tree_leaves(overlaps))
    return vectors.difference(vector, combine(lanczos, parts))


def reorthogonalized(lanczos: Lanczos) -> Lanczos:
    """With its newest vector orthogonal to the basis. If little is left, the space is full."""
    previous, current, alpha, beta = lanczos.recurrence
    current = outside_basis(lanczos, current)
    left = xp.sqrt(vectors.dot(current, current))
    left = xp.where(left > 0.5, left, 0)
    current, beta = vectors.scale(vectors.reciprocal(left), current), beta * left
    betas = xp.with_row(lanczos.betas, lanczos.size - 1, beta)
    return lanczos._replace(recurrence=Recurrence(previous, current, alpha, beta), betas=betas)


def norm_estimate(lanczos: Lanczos) -> Array:
    """The longest column of ``T``: at most ``‖H‖``, and at least ``‖T‖ / √3``."""
    above = xp.pad(lanczos.betas[:-1], (1, 0))
    return xp.max(xp.hypot(lanczos.alphas, xp.hypot(lanczos.betas, above)))


def combine(lanczos: Lanczos, coefficients: Array) -> Vector:
    """``Q @ coefficients``, for coefficients that are zero past the rows in use."""

    def combine_leaf(rows: Array) -> Array:
        return xp.weighted_sum(coefficients.astype(rows.dtype), rows)

    return tree_map(combine_leaf, lanczos.basis)


def with_ritz_pairs(lanczos: Lanczos, use: Callable[[Array, Array], T]) -> T:
    """``use(values, vectors)`` on the eigenpairs of ``T``, in the smallest array that holds it.

    The first ``size`` pairs are those of ``T``, ascending; the rest are padding. Eigenvectors
    are padded with zeros to the capacity.
    """
    capacity = len(lanczos.alphas)
    widths = [width for width in (32, 128) if 1.5 * width < capacity] + [capacity]

    def at_width(width: int) -> T:
        row = xp.arange(width)
        used = row < lanczos.size
        alphas = xp.where(used, lanczos.alphas[:width], 0)
        betas = xp.where(row + 1 < lanczos.size, lanczos.betas[:width], 0)
        above_spectrum = 2 * xp.max(xp.abs(alphas) + 2 * betas)
        beside = xp.diag(betas[:-1], -1)
        matrix = xp.diag(xp.where(used, alphas, above_spectrum)) + beside + beside.T
        values, columns = finite_eigh(matrix)
        columns = xp.where(used[:, None], columns, 0)
        return use(values, xp.pad(columns, ((0, capacity - width), (0, 0))))

    branches = [functools.partial(at_width, width) for width in widths]
    return xp.switch(xp.sum(lanczos.size > xp.array(widths)), branches)
