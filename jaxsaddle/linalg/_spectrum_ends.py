"""Both ends of a symmetric operator's spectrum, and its trace, for products that the host drives.

Lanczos keeps its basis ``Q`` orthogonal, so a Ritz pair's residual bounds its distance from an
eigenvalue. The trace is that of ``T = QᵀHQ``, plus Hutchinson's estimate for the rest of the space,
which has lost the outliers that make that estimate noisy.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsaddle._engine import Array, compiled, tree_map, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._tridiagonalization import Lanczos
from jaxsaddle.linalg._vectors import Operator, Vector

_ACCURACY = 0.01
_SMALLEST = 1e-3  # Of ‖H‖. A smaller eigenvalue needs only the accuracy that this one does.
_TRACE_ACCURACY = 0.003
_FEWEST_PROBES = 6
_PROBED_ENTRIES = 4e6  # Products are cheap where vectors are short, and the trace may take more.
_MOST_PROBES = 2000


class RitzPairs(NamedTuple):
    """Ascending values, their residuals, and the eigenvectors of ``T`` as columns."""

    values: np.ndarray
    residuals: np.ndarray
    columns: np.ndarray


def _begin(like: Vector, seed: Array, capacity: int) -> Lanczos:
    return tridiagonalization.begin(draws.random_unit(seed, like), capacity)


def _extend(lanczos: Lanczos, product: Vector) -> Lanczos:
    recurrence = tridiagonalization.recur(lambda _: product, lanczos.recurrence)
    return tridiagonalization.reorthogonalized(tridiagonalization.record(lanczos, recurrence))


def _restart(lanczos: Lanczos, seed: Array) -> Lanczos:
    """From an invariant space, with a new random vector outside it."""
    previous, current, alpha, beta = lanczos.recurrence
    current = draws.random_unit(seed, current)
    for _ in range(2):  # Little may be left of it, and then once is not enough.
        current = vectors.normalize(tridiagonalization.outside_basis(lanczos, current))
    recurrence = tridiagonalization.Recurrence(previous, current, alpha, 0 * beta)
    return lanczos._replace(
        recurrence=recurrence, betas=xp.with_row(lanczos.betas, lanczos.size - 1, 0 * beta)
    )


def _probe(lanczos: Lanczos, seed: Array) -> Vector:
    def signs(draw: Array) -> Array:
        parts = xp.sign(draw.real), xp.sign(draw.imag)
        return xp.complex(*parts) if xp.iscomplexobj(draw) else parts[0]

    draw = draws.scattered_like(seed, lanczos.recurrence.current)
    return tridiagonalization.outside_basis(lanczos, tree_map(signs, draw))


def _rows(lanczos: Lanczos, coefficients: Array) -> Vector:
    return xp.map(functools.partial(tridiagonalization.combine, lanczos), coefficients)


# The arithmetic between two products is one call.
_BEGIN, _PROBE, _ROWS = compiled(_begin, static_argnums=2), compiled(_probe), compiled(_rows)
_EXTEND, _RESTART = (compiled(function, donate_argnums=0) for function in (_extend, _restart))


def tridiagonalized(
    operator: Operator, like: Vector, k: int, capacity: int, zero: float, seed: Any
) -> tuple[Lanczos, RitzPairs]:
    """Run until ``k`` pairs at each end are accurate, or the basis is full.

    A Krylov space holds one copy of each eigenvalue, so an invariant one is followed by others. It
    counts as invariant once β is below the share ``zero`` of ‖H‖.
    """
    lanczos, spaces = _BEGIN(like, seed, capacity), 0
    is_exhaustive = capacity == vectors.dimension(like)
    for size in range(1, capacity + 1):
        lanczos = _EXTEND(lanczos, operator(lanczos.recurrence.current))
        alphas, betas = (np.asarray(a, float)[:size] for a in (lanczos.alphas, lanczos.betas))
        if size == capacity or not np.isfinite(alphas[-1] + betas[-1]):
            break
        if betas[-1] <= zero * np.max(np.abs(alphas) + betas):
            spaces += 1
            if spaces >= k and size >= k and not is_exhaustive:
                break
            lanczos = _RESTART(lanczos, seed + np.uint32(size))
        elif not (is_exhaustive or spaces) and _are_accurate(_ritz_pairs(alphas, betas), k):
            break
    return lanczos, _ritz_pairs(alphas, betas)


def _ritz_pairs(alphas: np.ndarray, betas: np.ndarray) -> RitzPairs:
    import scipy.linalg  # Slow to import.

    if not np.isfinite(alphas + betas).all():
        return RitzPairs(alphas * math.nan, alphas * math.nan, np.eye(len(alphas)) * math.nan)
    values, columns = scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], lapack_driver="stev")
    return RitzPairs(values, betas[-1] * np.abs(columns[-1]), columns)


def _are_accurate(pairs: RitzPairs, k: int) -> bool:
    sizes = np.abs(pairs.values)
    is_accurate = pairs.residuals <= _ACCURACY * np.maximum(sizes, _SMALLEST * sizes.max())
    return len(sizes) > 2 * k and bool(is_accurate[:k].all() and is_accurate[-k:].all())


def ritz_vectors(lanczos: Lanczos, columns: np.ndarray) -> Vector:
    """One for each column, along a new first axis."""
    padding = len(lanczos.alphas) - len(columns)
    return _ROWS(lanczos, np.pad(columns.T, ((0, 0), (0, padding))).astype(lanczos.alphas.dtype))


def inconsistency(operator: Operator, like: Vector, repeats: int, seed: Any) -> float:
    """The most that one product changes when it is repeated, as a share of its norm."""
    vector = draws.scattered_like(seed, like)
    first = operator(vector)
    changes = [vectors.norm(vectors.difference(operator(vector), first)) for _ in range(repeats)]
    return float(max(changes) / vectors.first_positive(vectors.norm(first), max(changes), 1))


def sampled_residuals(
    operator: Operator, directions: Vector, values: np.ndarray, samples: int
) -> np.ndarray:
    """The root mean square of ``‖Hv − θv‖`` for a random ``H``, which bounds that for its mean."""

    def residual(row: int) -> float:
        direction = tree_map(lambda rows: rows[row], directions)
        return float(vectors.norm(vectors.shifted(operator, -values[row])(direction)))

    norms = [[residual(row) for _ in range(samples)] for row in range(len(values))]
    return np.sqrt(np.mean(np.square(norms), axis=1))


def trace_of(operator: Operator, lanczos: Lanczos, seed: Any) -> tuple[float, float]:
    """Also its standard error."""
    size, dimension = int(lanczos.size), vectors.dimension(lanczos.recurrence.current)
    known, samples = np.asarray(lanczos.alphas, float)[:size].sum(), []
    if size == dimension or not np.isfinite(known):
        return known, 0 * abs(known)
    most = int(np.clip(_PROBED_ENTRIES / dimension, _FEWEST_PROBES, _MOST_PROBES))
    for count in range(1, most + 1):
        probe = _PROBE(lanczos, seed - np.uint32(count))
        samples.append(float(vectors.dot(probe, operator(probe))))
        if count >= _FEWEST_PROBES:
            trace, error = known + np.mean(samples), np.std(samples, ddof=1) / math.sqrt(count)
            # The spread of a few samples can be low by chance.
            if error <= _TRACE_ACCURACY * abs(trace) * (1 - 1 / math.sqrt(count / 4)):
                break
    return trace, error
