"""The bottom of a symmetric operator's spectrum, bracketed by Lanczos from a random start.

The lower bound is that of van Dorsselaer, Hochstenbach and van der Vorst. With Ritz values θ and
off-diagonals β, let p(t) = Π(θ − t) / Πβ. The start's component c along the lowest eigenvector
obeys |c p(λmin)| ≤ 1, and |c| < δ = q √(π / 2n) has probability at most q. So, except with
probability q, λmin is above every t below all θ that has p(t) ≥ 1/δ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop, repeat
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._tridiagonalization import Lanczos
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

_SECTIONS = 32


class Bottom(NamedTuple):
    """``lower_bound ≤ λmin ≤ eigenvalue``, with a unit vector of that curvature."""

    eigenvalue: jax.Array
    lower_bound: jax.Array
    direction: Vector
    operator_norm: jax.Array
    products: jax.Array


def unknown_bottom(like: Vector) -> Bottom:
    zero = jnp.zeros((), vectors.scalar_dtype(like))
    return Bottom(zero + jnp.inf, zero - jnp.inf, vectors.zeros_like(like), zero, jnp.int32(0))


def lanczos_bottom(
    operator: Operator,
    start: Vector,
    *,
    band: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    budget: int,
    failure_probability: Scalar,
    refine: bool | jax.Array,
) -> Bottom:
    """Run until ``λmin`` is placed below, inside or above ``band(‖H‖)``, or the budget is spent.

    The bound holds for a ``start`` that is uniform on the sphere.
    If it is below, ``refine`` sharpens the direction with many more steps. Otherwise it gets a few,
    or none if it is steep already: a blunt direction leaves many saddles at once.
    """
    log_delta = jnp.log(failure_probability) + math.log(math.pi / 2 / vectors.dimension(start)) / 2
    needed = -log_delta.astype(vectors.scalar_dtype(start))

    def extend(lanczos: Lanczos, size: jax.Array) -> Lanczos:
        def step(lanczos: Lanczos) -> Lanczos:
            recurrence = tridiagonalization.recur(operator, lanczos.recurrence)
            return tridiagonalization.record(lanczos, recurrence)

        return loop(lambda lanczos: wants_more(lanczos, size), step, lanczos)

    def wants_more(lanczos: Lanczos, size: jax.Array) -> jax.Array:
        return (lanczos.size < size) & tridiagonalization.can_grow(lanczos)

    def extend_and_test(carry: tuple[Lanczos, jax.Array, jax.Array]) -> tuple:
        lanczos, size, was_below = carry
        lanczos = extend(lanczos, size)
        norm = tridiagonalization.norm_estimate(lanczos)
        at_steep, at_low, at_high = _log_polynomial(lanczos, jnp.stack([-norm / 2, *band(norm)]))
        below, reaches_band = at_low == -jnp.inf, at_high == -jnp.inf
        placed = was_below | (at_high >= needed) | (reaches_band & (at_low >= needed))
        placed |= below & (at_steep == -jnp.inf) & jnp.logical_not(refine)
        sharpened = jnp.where(refine, 3 * size + 20, size + size // 2 + 3)
        # A test costs O(size), so tests are spaced geometrically.
        further = jnp.where(below, sharpened, size + 1 + size // 16)
        return lanczos, jnp.where(placed, size, further), below

    lanczos, _, _ = loop(
        lambda carry: wants_more(carry[0], carry[1]),
        extend_and_test,
        (tridiagonalization.begin(start, budget), jnp.int32(4), jnp.bool_(False)),
    )

    operator_norm = tridiagonalization.norm_estimate(lanczos)
    ritz_value, lower_bound = _bracket(lanczos, needed, operator_norm)
    coefficients = _lowest_ritz_vector(lanczos, ritz_value, operator_norm)
    direction = vectors.normalize(tridiagonalization.combine(lanczos, coefficients))
    return Bottom(ritz_value, lower_bound, direction, operator_norm, lanczos.size)


def _log_polynomial(lanczos: Lanczos, t: jax.Array) -> jax.Array:
    """``log p(t)``, from the pivots of ``T − tI``; ``−inf`` unless ``t`` is below every θ."""

    def add_row(row: jax.Array, carry: tuple) -> tuple:
        total, beta, pivot = carry
        pivot = lanczos.alphas[row] - t - beta * (beta / pivot)
        below = (pivot > 0) & (total > -jnp.inf)
        total = jnp.where(below, total + jnp.log(pivot / lanczos.betas[row]), -jnp.inf)
        return total, lanczos.betas[row], pivot

    first = (jnp.zeros_like(t), jnp.zeros_like(t, shape=()), jnp.ones_like(t))
    return repeat(0, lanczos.size, add_row, first)[0]


def _bracket(lanczos: Lanczos, needed: jax.Array, operator_norm: jax.Array) -> jax.Array:
    """The largest ``t`` below every Ritz value, and the largest with ``log p ≥ needed``."""
    thresholds = jnp.stack([-jnp.inf + needed, needed])[:, None]

    def narrow(_: jax.Array, carry: tuple) -> tuple:
        low, width = carry
        width = width / _SECTIONS
        grid = low[:, None] + width[:, None] * jnp.arange(_SECTIONS, dtype=low.dtype)
        holds = _log_polynomial(lanczos, grid) > thresholds
        return jnp.max(jnp.where(holds, grid, low[:, None]), axis=1), width

    # Every β is at most ‖H‖, so each factor of p is at least (θ − t) / ‖H‖.
    low = -operator_norm * (2 + jnp.exp(thresholds[:, 0] / lanczos.size.astype(needed.dtype)))
    rounds = math.ceil((jnp.finfo(low.dtype).nmant + 10) / math.log2(_SECTIONS))
    return repeat(0, rounds, narrow, (low, 2 * operator_norm - low))[0]


def _lowest_ritz_vector(
    lanczos: Lanczos, ritz_value: jax.Array, operator_norm: jax.Array
) -> jax.Array:
    """Inverse iteration from the start, which blends the copies of a Ritz value as it should.

    Rounding makes such copies, and the vector of any one can cancel to noise.
    """
    unit = vectors.first_positive(operator_norm, 1)
    diagonal = (lanczos.alphas - ritz_value) / unit + 4 * jnp.finfo(unit.dtype).eps
    betas = lanczos.betas / unit

    def solve(_: jax.Array, right_side: jax.Array) -> jax.Array:
        def eliminate(row: jax.Array, system: jax.Array) -> jax.Array:
            pivot, entry = system[row - 1]
            beta = betas[row - 1]
            return system.at[row].add(-beta / pivot * jnp.stack([beta, entry]))

        system = repeat(1, lanczos.size, eliminate, jnp.stack([diagonal, right_side], 1))

        def substitute(done: jax.Array, solution: jax.Array) -> jax.Array:
            row = lanczos.size - 1 - done
            pivot, entry = system[row]
            return solution.at[row].set((entry - betas[row] * solution[row + 1]) / pivot)

        solution = repeat(0, lanczos.size, substitute, jnp.zeros(len(betas) + 1, unit.dtype))
        return solution[:-1] / jnp.max(jnp.abs(solution))

    return repeat(0, 3, solve, jax.nn.one_hot(0, len(betas), dtype=unit.dtype))
