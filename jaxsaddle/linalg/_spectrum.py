"""The bottom of a symmetric operator's spectrum, bracketed by Lanczos from a random start.

The lower bound is that of van Dorsselaer, Hochstenbach and van der Vorst. With Ritz values θ and
off-diagonals β, let p(t) = Π(θ − t) / Πβ. The start's component c along the lowest eigenvector
obeys |c p(λmin)| ≤ 1, and |c| < δ = q √(π / 2n) has probability at most q. So, except with
probability q, λmin is above every t below all θ that has p(t) ≥ 1/δ.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle.linalg import _lanczos
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._lanczos import Lanczos
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector


class Bottom(NamedTuple):
    """``lower_bound ≤ λmin ≤ eigenvalue``, with a unit vector of that curvature."""

    eigenvalue: jax.Array
    lower_bound: jax.Array
    direction: Vector
    operator_norm: jax.Array
    products: jax.Array


def dense_bottom(matrix: jax.Array) -> Bottom:
    """The exact bottom, with the direction of its eigenspace that is nearest to a fixed one.

    Rounding picks the sign of an eigenvector, and the basis of a repeated eigenvalue. It should
    not pick the minimum that an escape leads to.
    """
    eigenvalues, eigenvectors = jnp.linalg.eigh(matrix)
    lowest, operator_norm = eigenvalues[0], jnp.maximum(-eigenvalues[0], eigenvalues[-1])
    rounding = 32 * jnp.finfo(matrix.dtype).eps * operator_norm
    # Ties stay near enough to share the sign of the curvature, however stiff the matrix.
    tied = eigenvalues <= lowest + jnp.minimum(rounding, 1e-3 * jnp.abs(lowest))
    direction = _nearest(vectors.uneven_like(eigenvalues), eigenvectors, tied)
    return Bottom(lowest, lowest, direction, operator_norm, jnp.int32(len(matrix)))


def _nearest(vector: jax.Array, columns: jax.Array, chosen: jax.Array) -> jax.Array:
    """The unit vector nearest to ``vector`` in the span of the chosen orthonormal columns."""
    components = vectors.matmul(vector, columns)
    components = jnp.where(chosen, components + jnp.finfo(columns.dtype).eps ** 2, 0)  # Never zero.
    return vectors.matmul(columns, components / jnp.linalg.norm(components))


def lanczos_bottom(
    operator: Operator,
    like: Vector,
    key: jax.Array,
    *,
    tolerance: Callable[[jax.Array], jax.Array],
    budget: int,
    failure_probability: Scalar,
    refine: bool,
) -> Bottom:
    """Run until ``λmin ≥ −tolerance(‖H‖)`` is proved or disproved, or the budget is spent.

    Once it is disproved, a few more steps sharpen the direction; ``refine`` allows many more.
    """
    start = vectors.random_unit(key, like)
    dtype = vectors.scalar_dtype(like)
    log_delta = jnp.log(failure_probability) + math.log(math.pi / 2 / vectors.dimension(like)) / 2
    needed = -log_delta.astype(dtype)

    def extend(lanczos: Lanczos, size: jax.Array) -> Lanczos:
        return jax.lax.while_loop(
            lambda lanczos: (lanczos.size < size) & _lanczos.can_grow(lanczos),
            lambda lanczos: _lanczos.record(lanczos, _lanczos.recur(operator, lanczos.recurrence)),
            lanczos,
        )

    def extend_and_test(carry: tuple[Lanczos, jax.Array, jax.Array]) -> tuple:
        lanczos, size, disproved = carry
        lanczos = extend(lanczos, size)
        log_p = _log_polynomial(lanczos, -tolerance(_norm_estimate(lanczos)))
        # A test costs O(size), so tests are spaced geometrically.
        undecided = jnp.where(log_p >= needed, size, size + 1 + size // 16)
        sharpened = 3 * size + 20 if refine else size + size // 2 + 3
        negative = jnp.isnan(log_p)
        return lanczos, jnp.select([disproved, negative], [size, sharpened], undecided), negative

    lanczos, _, _ = jax.lax.while_loop(
        lambda carry: (carry[0].size < carry[1]) & _lanczos.can_grow(carry[0]),
        extend_and_test,
        (_lanczos.begin(start, budget), jnp.int32(4), jnp.bool_(False)),
    )

    operator_norm = _norm_estimate(lanczos)
    ritz_value, coefficients = _lanczos.with_ritz_pairs(
        lanczos, functools.partial(_lowest_ritz_pair, operator_norm)
    )
    gap = _proved_gap(lanczos, ritz_value, needed, operator_norm)
    direction = vectors.normalize(_lanczos.combine(lanczos, coefficients))
    return Bottom(ritz_value, ritz_value - gap, direction, operator_norm, lanczos.size)


def _lowest_ritz_pair(
    operator_norm: jax.Array, values: jax.Array, columns: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The lowest Ritz value, and the start's projection on all the copies that rounding made.

    The vector of any one copy can cancel to noise, since the basis is no longer orthogonal.
    """
    lowest, rounding = values[0], 128 * jnp.finfo(values.dtype).eps * operator_norm
    # Curvature that is negative beyond rounding must not blend with a flat direction.
    spread = jnp.where(lowest < -rounding / 2, jnp.minimum(rounding, -lowest / 2), rounding)
    start = jax.nn.one_hot(0, len(columns), dtype=values.dtype)
    return lowest, _nearest(start, columns, values <= lowest + spread)


def _norm_estimate(lanczos: Lanczos) -> jax.Array:
    """The longest column of ``T``: at most ``‖H‖``, and at least ``‖T‖ / √3``."""
    above = jnp.pad(lanczos.betas[:-1], (1, 0))
    return jnp.max(jnp.hypot(lanczos.alphas, jnp.hypot(lanczos.betas, above)))


def _log_polynomial(lanczos: Lanczos, t: jax.Array) -> jax.Array:
    """``log p(t)``, from the pivots of ``T − tI``; NaN unless ``t`` is below every Ritz value."""

    def add_row(row: jax.Array, carry: tuple) -> tuple:
        total, beta, pivot = carry
        pivot = lanczos.alphas[row] - t - beta * (beta / pivot)
        return total + jnp.log(pivot / lanczos.betas[row]), lanczos.betas[row], pivot

    first = (jnp.zeros_like(t), jnp.zeros_like(t, shape=()), jnp.ones_like(t))
    return jax.lax.fori_loop(0, lanczos.size, add_row, first)[0]


def _proved_gap(
    lanczos: Lanczos, ritz_value: jax.Array, needed: jax.Array, operator_norm: jax.Array
) -> jax.Array:
    """The least distance below the lowest Ritz value at which ``log p ≥ needed``."""
    count = 32

    def narrow(_: int, bracket: tuple) -> tuple:
        low, high = bracket
        spacing = (high - low) / count
        log_gaps = low + spacing * jnp.arange(1, count + 1, dtype=low.dtype)
        proved = _log_polynomial(lanczos, ritz_value - operator_norm * jnp.exp(log_gaps)) >= needed
        high = jnp.min(jnp.where(proved, log_gaps, high))
        return high - spacing, high

    # Every β is at most ‖H‖, so each factor of p is at least gap / ‖H‖.
    high = needed / lanczos.size + 1
    low = jnp.full_like(high, math.log(jnp.finfo(high.dtype).eps))
    _, high = jax.lax.fori_loop(0, 7, narrow, (low, high))
    return operator_norm * jnp.exp(high)
