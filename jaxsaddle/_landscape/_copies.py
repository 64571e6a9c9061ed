"""Whether two points are copies of one minimum, under a symmetry that nobody has declared.

Copies have the same value. So have the exact solutions of a system of equations, which are told
apart by their curvature: a rotation, a reflection or a permutation keeps the Hessian's spectrum.
Relabelling the parts of a model may not, as when one weight is the rest of the others. It shows as
entries that have changed places.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle._model._constants import DENSE_SIZE, MARGIN
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._results._solution import Kind, Solution
from jaxsaddle._results._table import values_of
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_SAME_CURVATURE = 0.02
_SAME_ENTRY = 1e-3  # Of its size, at least.
_NUDGES = 3


def _entries_of(x: PyTree) -> np.ndarray:
    return np.array(values_of(variables_of(x)))


def spread_of(points: list[PyTree]) -> np.ndarray:
    """Between the quartiles of each entry, which one wild start does not spoil."""
    entries = np.nan_to_num([_entries_of(x) for x in points], posinf=0, neginf=0)
    return np.ptp(np.quantile(entries, [0.25, 0.75], axis=0), axis=0)


class Minimum:
    """A solution and its known copies. The ``spread`` of the starts gives each entry a scale."""

    def __init__(self, solution: Solution, call: Call, spread: np.ndarray) -> None:
        self.solution, self.value, self.count = solution, float(solution.value), 1
        self._call, self._spread = call._replace(x=solution.x), spread
        self._copies = [_entries_of(solution.x)]
        self._is_isolated = bool(solution.certificate.is_strict) and call.size <= DENSE_SIZE
        self._shortfall = shortfall_of(solution)
        self.is_plateau = int(solution.certificate.kind) == Kind.PLATEAU

    def has_copy_at(self, x: PyTree, value: float, shortfall: float = 0.0) -> bool:
        """The ``value`` may be above that of its own minimum by a ``shortfall``."""
        gap = abs(value - self.value) - self._shortfall - shortfall
        if np.isnan(gap) or gap > self._rounding:
            return False
        if not self._is_isolated:  # Along a continuous symmetry, all else may change.
            return True
        entries = _entries_of(x)
        if any(self._is_rearranged(entries, copy) for copy in self._copies):
            return True
        own, other = self._spectrum, _spectrum_at(self._call._replace(x=x))
        error = self._call.objective.curvature_error * np.abs(own).max()
        if is_same := np.allclose(other, own, _SAME_CURVATURE, error):
            self._copies.append(entries)
        return is_same

    def _is_rearranged(self, entries: np.ndarray, copy: np.ndarray) -> bool:
        """Whether no entry has changed, or at least half of those that have only changed places."""
        sizes = np.where(self._spread > 0, np.minimum(np.abs(copy), self._spread), np.abs(copy))
        allowed = max(_SAME_ENTRY, self._call.objective.epsilon**0.25) * sizes
        has_moved = np.abs(entries - copy) > allowed
        gaps = np.abs(entries[has_moved][:, None] - copy[has_moved])
        placed = np.sum(np.any(gaps <= allowed[has_moved], axis=0))
        return not has_moved.any() or bool(placed >= max(2, has_moved.sum() / 2))

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        return _spectrum_at(self._call)

    @functools.cached_property
    def _rounding(self) -> float:
        return float(self._call.run(_rounding, (), self._spread))


def shortfall_of(solution: Solution) -> float:
    """How far a solve may have left its value from that of the minimum."""
    prices = sum(float(np.abs(leaf).sum()) for leaf in jax.tree.leaves(solution.multipliers))
    certificate = solution.certificate
    gap = float(certificate.remaining_decrease) + prices * float(certificate.violation)
    return MARGIN * gap if np.isfinite(gap) else 0.0


def _rounding(objective: Objective, x: Vector, spread: Any) -> Array:
    """That of the value, and its change over the last digits of x, where a solve may stop."""
    value, (flat, unflatten) = objective.value(x), vectors.flatten(x)
    lengths = objective.epsilon**0.75 * (xp.abs(flat) + spread.astype(flat.dtype))

    def change(seed: Array) -> Array:
        nudged = unflatten(flat + lengths * draws.scattered_like(seed, flat))
        return xp.abs(objective.value(vectors.cast_like(nudged, x)) - value)

    changes = xp.map(change, xp.arange(_NUDGES))
    return value_rounding(objective, value) + MARGIN * xp.max(
        xp.where(xp.isfinite(changes), changes, 0)
    )


def _spectrum_at(call: Call) -> np.ndarray:
    return np.linalg.eigvalsh(np.nan_to_num(np.asarray(call.run(_hessian, ()), float)))


def _hessian(objective: Objective, x: Vector) -> Array:
    return objective.hessian(x, objective.at(x).grad)
