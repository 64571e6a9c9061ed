"""Weights ``W`` that give the rows of ``W H W`` lengths near 1, by Ruiz's iteration.

``W H W`` has the signs of the eigenvalues of ``H``, and does not depend on the units of ``H``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, repeat, tree_map, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

MAX_ROUNDS = 16  # Each round at least halves the logarithm of the imbalance.


class Balance(NamedTuple):
    """A row that ``is_empty``, being zero or not finite, has no scale and keeps its guess."""

    weights: Vector
    is_empty: Vector
    products: Array


def _is_empty(row_length: Array) -> Array:
    return ~((row_length > 0) & (row_length < math.inf))


def equilibrate_matrix(matrix: Array, guess: Callable[[], Array]) -> Balance:
    entries = xp.abs(matrix)
    return equilibrate_rows(
        entries.diagonal(), lambda weights: xp.max(entries * weights, axis=1), guess
    )


def equilibrate_rows(
    diagonal: Vector, row_maxima: Operator, guess: Callable[[], Vector]
) -> Balance:
    """Start from the diagonal, which is already the answer for a semidefinite matrix.

    ``row_maxima(weights)`` gives the largest entry in each row of ``|H| W``.
    """

    def improve(carry: tuple) -> tuple:
        weights, _, rounds = carry
        rows = row_maxima(weights)
        better = vectors.first_positive(xp.sqrt(weights) * xp.rsqrt(rows), weights)
        return better, xp.max(xp.abs(better / weights - 1)) > 0.3, rounds + 1

    roots = xp.rsqrt(diagonal)
    first = either(xp.any(_is_empty(roots)), lambda: vectors.first_positive(roots, guess()), roots)
    weights, _, _ = loop(
        lambda carry: carry[1] & (carry[2] < MAX_ROUNDS),
        improve,
        (first, xp.bool_(True), xp.int32(0)),
    )
    return Balance(weights, _is_empty(row_maxima(xp.ones_like(diagonal))), xp.int32(0))


def equilibrate_columns(factor: Array) -> Balance:
    """The weights for ``factorᵀ factor``."""
    largest = xp.max(xp.abs(factor), axis=0)
    lengths = largest * xp.sqrt(xp.sum((factor / largest) ** 2, axis=0))
    return Balance(vectors.first_positive(1 / lengths, 1), _is_empty(lengths), xp.int32(0))


def evened(weights: Vector, is_empty: Vector) -> Vector:
    """Weights that mostly agree become equal, since their differences are the estimate's noise."""
    is_full = tree_map(xp.logical_not, is_empty)
    count = vectors.total(vectors.cast_like(is_full, weights))
    octaves = vectors.masked(is_full, tree_map(xp.log2, weights))
    mean = vectors.total(octaves) / count
    gaps = vectors.masked(is_full, tree_map(lambda leaf: leaf - mean.astype(leaf.dtype), octaves))
    agree = vectors.dot(gaps, gaps) < count

    def even(weight: Array, gap: Array, full: Array) -> Array:
        is_typical = agree & full & (xp.abs(gap) < 3)
        return xp.where(is_typical, xp.exp2(mean.astype(weight.dtype)), weight)

    return tree_map(even, weights, gaps, is_full)


def equilibrate_operator(
    operator: Operator,
    like: Vector,
    guess: Vector,
    seed: Array,
    max_rounds: int | Array = MAX_ROUNDS,
    evens: bool = True,
) -> Balance:
    """Estimate the rows from products with random vectors, until only their noise is left.

    Evening that noise out helps conjugate gradients, but can misjudge a few rows eightfold.
    """
    # With k probes, a row's estimate is 16 times too short about once in 16ᵏ.
    probes = max(4, 1 + math.ceil(math.log(vectors.dimension(like), 16)))

    def row_lengths(weights: Vector, first_seed: Array) -> Vector:
        def add_probe(index: Array, lengths: Vector) -> Vector:
            # Pure signs could cancel exactly, and small entries would miss the diagonal.
            probe = tree_map(
                lambda draw: 0.6 * xp.sign(draw) + 0.8 * draw,
                draws.scattered_like(first_seed + index.astype(xp.uint32), like),
            )
            product = operator(vectors.multiply(weights, probe))
            return tree_map(xp.hypot, lengths, vectors.magnitudes(product))

        lengths = repeat(0, probes, add_probe, vectors.zeros_like(weights))
        return vectors.scale(probes**-0.5, lengths)

    def improve(carry: tuple[Balance, Array]) -> tuple[Balance, Array]:
        weights, _, products = carry[0]
        rows = row_lengths(weights, seed + products.astype(xp.uint32))
        better = tree_map(
            lambda weight, row: vectors.first_positive(xp.sqrt(weight) / xp.sqrt(row), weight),
            weights,
            rows,
        )
        is_empty = tree_map(_is_empty, rows)
        better = evened(better, is_empty) if evens else better
        change = vectors.max_abs(tree_map(xp.log2, vectors.divide(better, weights)))
        return Balance(better, is_empty, products + probes), change > 2

    first = Balance(guess, tree_map(lambda weight: weight < 0, guess), xp.int32(0))
    return loop(
        lambda carry: carry[1] & (carry[0].products < max_rounds * probes),
        improve,
        (first, xp.bool_(True)),
    )[0]
