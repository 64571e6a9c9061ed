"""The bottom of a symmetric operator's spectrum, bracketed by Lanczos from a random start.

The lower bound is that of van Dorsselaer, Hochstenbach and van der Vorst. With Ritz values θ and
off-diagonals β, let p(t) = Π(θ − t) / Πβ. The start's component c along the lowest eigenvector
obeys |c p(λmin)| ≤ 1, and |c| < δ = q √(π / 2n) has probability at most q. So, except with
probability q, λmin is above every t below all θ that has p(t) ≥ 1/δ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, repeat, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._tridiagonalization import Lanczos
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

_SECTIONS = 32


class LowestEigenpair(NamedTuple):
    """``lower_bound ≤ λmin ≤ eigenvalue``, with a unit vector of that curvature."""

    eigenvalue: Array
    lower_bound: Array
    direction: Vector
    operator_norm: Array
    products: Array


def unknown_eigenpair(like: Vector) -> LowestEigenpair:
    zero = xp.zeros((), vectors.scalar_dtype(like))
    return LowestEigenpair(
        zero + math.inf, zero - math.inf, vectors.zeros_like(like), zero, xp.int32(0)
    )


def lowest_eigenpair(
    operator: Operator,
    start: Vector,
    *,
    band: Callable[[Array], tuple[Array, Array]],
    budget: int,
    failure_probability: Scalar,
    refine: bool | Array,
) -> LowestEigenpair:
    """Run until ``λmin`` is placed below, inside or above ``band(‖H‖)``, or the budget is spent.

    The bound holds for a ``start`` that is uniform on the sphere.
    If it is below, ``refine`` sharpens the direction with many more steps. Otherwise it gets a few,
    or none if it is steep already: a blunt direction leaves many saddles at once.
    """
    log_delta = xp.log(failure_probability) + math.log(draws.typical_component(start))
    needed = -log_delta.astype(vectors.scalar_dtype(start))

    # An orthogonal basis that fills the space gives the exact answer, and is cheap where it fits.
    is_exhaustive = vectors.dimension(start) <= budget

    def extend(lanczos: Lanczos, size: Array) -> Lanczos:
        def step(lanczos: Lanczos) -> Lanczos:
            recurrence = tridiagonalization.recur(operator, lanczos.recurrence)
            lanczos = tridiagonalization.record(lanczos, recurrence)
            return tridiagonalization.reorthogonalized(lanczos) if is_exhaustive else lanczos

        return loop(lambda lanczos: wants_more(lanczos, size), step, lanczos)

    def wants_more(lanczos: Lanczos, size: Array) -> Array:
        return (lanczos.size < size) & tridiagonalization.can_grow(lanczos)

    def extend_and_test(carry: tuple[Lanczos, Array, Array]) -> tuple:
        lanczos, size, was_below = carry
        lanczos = extend(lanczos, size)
        norm = tridiagonalization.norm_estimate(lanczos)
        at_steep, at_low, at_high = _log_polynomial(lanczos, xp.stack([-norm / 2, *band(norm)]))
        below, reaches_band = at_low == -math.inf, at_high == -math.inf
        placed = was_below | (at_high >= needed) | (reaches_band & (at_low >= needed))
        placed |= below & (at_steep == -math.inf) & xp.logical_not(refine)
        sharpened = xp.where(refine, 3 * size + 20, size + size // 2 + 3)
        # A test costs O(size), so tests are spaced geometrically.
        further = xp.where(below, sharpened, size + 1 + size // 16)
        return lanczos, xp.where(placed, size, further), below

    lanczos, _, _ = loop(
        lambda carry: wants_more(carry[0], carry[1]),
        extend_and_test,
        (
            tridiagonalization.begin(start, min(budget, vectors.dimension(start))),
            xp.int32(4),
            xp.bool_(False),
        ),
    )

    operator_norm = tridiagonalization.norm_estimate(lanczos)
    ritz_value, lower_bound = _bracket(lanczos, needed, operator_norm)
    coefficients = _lowest_ritz_vector(lanczos, ritz_value, operator_norm)
    direction = vectors.normalize(tridiagonalization.combine(lanczos, coefficients))
    return LowestEigenpair(ritz_value, lower_bound, direction, operator_norm, lanczos.size)


def _log_polynomial(lanczos: Lanczos, t: Array) -> Array:
    """``log p(t)``, from the pivots of ``T − tI``; ``−inf`` unless ``t`` is below every θ."""

    def add_row(row: Array, carry: tuple) -> tuple:
        total, beta, pivot = carry
        pivot = lanczos.alphas[row] - t - beta * (beta / pivot)
        below = (pivot > 0) & (total > -math.inf)
        total = xp.where(below, total + xp.log(pivot / lanczos.betas[row]), -math.inf)
        return total, lanczos.betas[row], pivot

    first = (xp.zeros_like(t), xp.zeros((), t.dtype), xp.ones_like(t))
    return repeat(0, lanczos.size, add_row, first)[0]


def _bracket(lanczos: Lanczos, needed: Array, operator_norm: Array) -> Array:
    """The largest ``t`` below every Ritz value, and the largest with ``log p ≥ needed``."""
    thresholds = xp.stack([-math.inf + needed, needed])[:, None]

    def narrow(_: Array, carry: tuple) -> tuple:
        low, width = carry
        width = width / _SECTIONS
        grid = low[:, None] + width[:, None] * xp.arange(_SECTIONS, dtype=low.dtype)
        holds = _log_polynomial(lanczos, grid) > thresholds
        return xp.max(xp.where(holds, grid, low[:, None]), axis=1), width

    # Every β is at most ‖H‖, so each factor of p is at least (θ − t) / ‖H‖.
    low = -operator_norm * (2 + xp.exp(thresholds[:, 0] / lanczos.size.astype(needed.dtype)))
    rounds = math.ceil((xp.finfo(low.dtype).nmant + 10) / math.log2(_SECTIONS))
    return repeat(0, rounds, narrow, (low, 2 * operator_norm - low))[0]


def _lowest_ritz_vector(lanczos: Lanczos, ritz_value: Array, operator_norm: Array) -> Array:
    """Inverse iteration from the start, which blends the copies of a Ritz value as it should.

    Rounding makes such copies, and the vector of any one can cancel to noise.
    """
    unit = vectors.first_positive(operator_norm, 1)
    diagonal = (lanczos.alphas - ritz_value) / unit + 4 * xp.finfo(unit.dtype).eps
    betas = lanczos.betas / unit

    def solve(_: Array, right_side: Array) -> Array:
        def eliminate(row: Array, system: Array) -> Array:
            pivot, entry = system[row - 1]
            beta = betas[row - 1]
            return xp.with_row(system, row, system[row] - beta / pivot * xp.array([beta, entry]))

        system = repeat(1, lanczos.size, eliminate, xp.stack([diagonal, right_side], 1))

        def substitute(done: Array, solution: Array) -> Array:
            row = lanczos.size - 1 - done
            pivot, entry = system[row]
            return xp.with_row(solution, row, (entry - betas[row] * solution[row + 1]) / pivot)

        solution = repeat(0, lanczos.size, substitute, xp.zeros(len(betas) + 1, unit.dtype))
        return solution[:-1] / xp.max(xp.abs(solution))

    return repeat(0, 3, solve, xp.one_hot(0, len(betas), dtype=unit.dtype))
