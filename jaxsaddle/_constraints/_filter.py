"""Wächter and Biegler's line search: a trial must lower either the violation or the value.

The filter keeps earlier pairs of the two, and bars whatever is no better in both. Where the point
is nearly feasible and the direction descends, the value must fall by Armijo's rule.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsaddle._engine import Array, either, loop, select, when_usual, xp
from jaxsaddle.linalg import _vectors as vectors

_ENTRIES = 16
_MOST_VIOLATION, _SMALL_VIOLATION = 1e4, 1e-4  # Times that of the start, or 1.
_VIOLATION_MARGIN, _VALUE_MARGIN, _ARMIJO = 1e-5, 1e-8, 1e-8
_MOST_BARRED = 2  # Trials in one search. A filter that bars so many has outlived its use.
_SHORTEST = 1e-7  # Below this step, the direction is of no use.


class Merit(NamedTuple):
    violation: Array
    value: Array


class Filter(NamedTuple):
    """The latest ``entries``, and the ``scale`` of the violation."""

    entries: Merit
    scale: Array

    @staticmethod
    def empty(violation: Array) -> "Filter":
        endless = xp.full(_ENTRIES, math.inf, violation.dtype)
        return Filter(Merit(endless, endless), xp.maximum(violation, 1))

    def cleared(self) -> "Filter":
        return Filter.empty(self.scale)

    def admits(self, merit: Merit) -> Array:
        is_beaten = (merit.violation >= self.entries.violation) & (
            merit.value >= self.entries.value
        )
        is_near = merit.violation < _MOST_VIOLATION * self.scale
        return is_near & xp.isfinite(merit.value) & ~xp.any(is_beaten)

    def with_entry(self, merit: Merit) -> "Filter":
        pairs = zip(merit, self.entries, strict=True)
        return Filter(Merit(*(xp.append(old[1:], new) for new, old in pairs)), self.scale)


class FilterResult(NamedTuple):
    point: Any
    length: Array
    is_accepted: Array
    evaluations: Array
    filter: Filter


class _Search(NamedTuple):
    point: Any
    move: Array
    length: Array
    is_accepted: Array
    is_armijo: Array
    evaluations: Array
    barred: Array


def _halved(move: Array, straight: Array) -> Array:
    """What bends the ``move`` is of second order, unless it outweighs the ``straight`` part."""
    bend = move - straight
    return straight / 2 + xp.where(vectors.max_abs(bend) < vectors.max_abs(straight), bend / 4, 0)


def filter_search(
    known: Filter,
    merit: Merit,
    *,
    slope: Array,
    rounding: Array,
    direction: Array,
    longest: Array,
    trial: Callable[[Array], tuple[Any, Merit]],
    corrected: Callable[[Array, Any], Array],
    start: Any,
    is_active: Array,
    affords: Callable[[Array], Any],
) -> FilterResult:
    """Halve the step until one is accepted. If the first raises the violation, correct it first.

    Shorter steps then follow the arc through that correction, and so a curved row.
    ``trial(move)`` gives a point and its merit, and ``corrected(length, point)`` a better move.
    """
    violation, value = merit
    margin = Merit((1 - _VIOLATION_MARGIN) * violation, value - _VALUE_MARGIN * violation)
    rounding = rounding + 10 * vectors.epsilon(value) * xp.abs(value)
    is_small, descent = violation <= _SMALL_VIOLATION * known.scale, xp.maximum(-slope, 0) ** 2.3
    extent = xp.maximum(vectors.max_abs(direction), 1)

    def attempt(last: _Search) -> _Search:
        point, found = trial(last.move)
        found = found._replace(value=found.value - rounding)
        is_armijo = is_small & (last.length * descent >= violation**1.1)
        is_better = xp.where(
            is_armijo,
            found.value <= value + _ARMIJO * last.length * slope,
            (found.violation <= margin.violation) | (found.value <= margin.value),
        )
        is_accepted = is_better & known.admits(found)
        corrects = ~is_accepted & (last.evaluations == 0) & (found.violation > violation)
        length = xp.where(is_accepted | corrects, last.length, last.length / 2)
        move = either(~is_accepted, lambda: _halved(last.move, last.length * direction), last.move)
        move = when_usual(corrects, lambda: corrected(length, point), move)
        return _Search(
            point,
            move,
            length,
            is_accepted,
            is_armijo,
            last.evaluations + 1,
            last.barred + (is_better & ~is_accepted),
        )

    def proceed(last: _Search) -> Array:
        is_long = (last.length * extent >= _SHORTEST) & (last.evaluations < 64)
        return is_active & ~last.is_accepted & is_long & affords(last.evaluations + 1)

    no = xp.bool_(False)
    last = loop(
        proceed,
        attempt,
        _Search(start, longest * direction, longest, no, no, xp.int32(0), xp.int32(0)),
    )
    return FilterResult(
        select(last.is_accepted, last.point, start),
        last.length,
        last.is_accepted,
        last.evaluations,
        either(
            last.barred >= _MOST_BARRED,
            known.cleared,
            either(~last.is_armijo, lambda: known.with_entry(margin), known),
        ),
    )
