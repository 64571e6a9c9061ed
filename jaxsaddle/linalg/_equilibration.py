"""Weights ``W`` that give the rows of ``W H W`` lengths near 1, by Ruiz's iteration.

``W H W`` has the signs of the eigenvalues of ``H``, and does not depend on the units of ``H``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop, repeat
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

MAX_ROUNDS = 16  # Each round at least halves the logarithm of the imbalance.


class Balance(NamedTuple):
    """A row that ``is_empty``, being zero or not finite, has no scale and keeps its guess."""

    weights: Vector
    is_empty: Vector
    products: jax.Array


def _is_empty(row_length: jax.Array) -> jax.Array:
    return ~((row_length > 0) & (row_length < jnp.inf))


def equilibrate_matrix(matrix: jax.Array, guess: jax.Array) -> Balance:
    """Start from the diagonal, which is already the answer for a semidefinite matrix."""
    entries = jnp.abs(matrix)

    def improve(carry: tuple) -> tuple:
        weights, _, rounds = carry
        rows = jnp.max(entries * weights, axis=1)
        better = vectors.first_positive(jnp.sqrt(weights) * jax.lax.rsqrt(rows), weights)
        return better, jnp.max(jnp.abs(better / weights - 1)) > 0.3, rounds + 1

    first = vectors.first_positive(jax.lax.rsqrt(entries.diagonal()), guess)
    weights, _, _ = loop(
        lambda carry: carry[1] & (carry[2] < MAX_ROUNDS), improve, (first, True, jnp.int32(0))
    )
    return Balance(weights, _is_empty(jnp.max(entries, axis=1)), jnp.int32(0))


def equilibrate_columns(factor: jax.Array) -> Balance:
    """The weights for ``factorᵀ factor``."""
    largest = jnp.max(jnp.abs(factor), axis=0)
    lengths = largest * jnp.sqrt(jnp.sum((factor / largest) ** 2, axis=0))
    return Balance(vectors.first_positive(1 / lengths, 1), _is_empty(lengths), jnp.int32(0))


def _evened(weights: Vector, is_empty: Vector) -> Vector:
    """Weights that mostly agree become equal, since their differences are the estimate's noise."""
    is_full = jax.tree.map(jnp.logical_not, is_empty)
    count = vectors.total(vectors.cast_like(is_full, weights))
    octaves = vectors.masked(is_full, jax.tree.map(jnp.log2, weights))
    mean = vectors.total(octaves) / count
    gaps = vectors.masked(
        is_full, jax.tree.map(lambda leaf: leaf - mean.astype(leaf.dtype), octaves)
    )
    agree = vectors.dot(gaps, gaps) < count

    def evened(weight: jax.Array, gap: jax.Array, full: jax.Array) -> jax.Array:
        is_typical = agree & full & (jnp.abs(gap) < 3)
        return jnp.where(is_typical, jnp.exp2(mean.astype(weight.dtype)), weight)

    return jax.tree.map(evened, weights, gaps, is_full)


def equilibrate_operator(
    operator: Operator,
    like: Vector,
    guess: Vector,
    seed: jax.Array,
    max_rounds: int | jax.Array = MAX_ROUNDS,
) -> Balance:
    """Estimate the rows from products with random vectors, until only their noise is left."""
    # With k probes, a row's estimate is 16 times too short about once in 16ᵏ.
    probes = max(4, 1 + math.ceil(math.log(vectors.dimension(like), 16)))

    def row_lengths(weights: Vector, first_seed: jax.Array) -> Vector:
        def add_probe(index: jax.Array, lengths: Vector) -> Vector:
            # Pure signs could cancel exactly, and small entries would miss the diagonal.
            probe = jax.tree.map(
                lambda draw: 0.6 * jnp.sign(draw) + 0.8 * draw,
                vectors.scattered_like(first_seed + index.astype(jnp.uint32), like),
            )
            product = operator(vectors.multiply(weights, probe))
            return jax.tree.map(jnp.hypot, lengths, vectors.magnitudes(product))

        lengths = repeat(0, probes, add_probe, vectors.zeros_like(weights))
        return vectors.scale(probes**-0.5, lengths)

    def improve(carry: tuple[Balance, jax.Array]) -> tuple[Balance, jax.Array]:
        weights, _, products = carry[0]
        rows = row_lengths(weights, seed + products.astype(jnp.uint32))
        better = jax.tree.map(
            lambda weight, row: vectors.first_positive(jnp.sqrt(weight) / jnp.sqrt(row), weight),
            weights,
            rows,
        )
        is_empty = jax.tree.map(_is_empty, rows)
        better = _evened(better, is_empty)
        change = vectors.max_abs(jax.tree.map(jnp.log2, vectors.divide(better, weights)))
        return Balance(better, is_empty, products + probes), change > 2

    first = Balance(guess, jax.tree.map(lambda weight: weight < 0, guess), jnp.int32(0))
    return loop(
        lambda carry: carry[1] & (carry[0].products < max_rounds * probes),
        improve,
        (first, jnp.bool_(True)),
    )[0]
