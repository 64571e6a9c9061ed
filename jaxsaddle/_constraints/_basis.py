"""Which of the active rows and bounds become coordinates, by pivoting in a simplex tableau.

The tableau holds the slope of each row, of each variable and of f along each coordinate. At first
the coordinates are the variables. Active rows then replace those that are free. Where more
constraints are active than are independent, the simplex method exchanges them until no descent is
blocked at once, which gives multipliers of the right sign if there are any.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, select, xp
from jaxsaddle.linalg import _draws as draws

_LAST_RESORT = 2.0**-40  # An equality takes a bound's coordinate only if no free one will do.


class _Tableau(NamedTuple):
    """A simplex tableau.

    Attributes:
        terms: The largest term that went into each slope. One far below it has cancelled.
        owners: The row or variable that each coordinate is.
        slacks: Made-up distances to the active limits, which keep the simplex method from cycling.
    """

    slopes: Array
    terms: Array
    owners: Array
    slacks: Array
    pivots: Array
    has_pivoted: Array


def coordinates(
    jacobian: Array, grad: Array, sides: Array, is_fixed: Array, epsilon: float
) -> Array:
    """A mask over the rows and then the variables, with one true entry for each variable.

    The slopes are in balanced units. ``sides`` is −1 or 1 for what is on its lower or upper limit.
    """
    count, size = jacobian.shape
    places, columns = xp.arange(count + size), xp.arange(size)

    def owned(owners: Array) -> Array:
        return xp.any(places[:, None] == owners, axis=1)

    def advance(last: _Tableau) -> _Tableau:
        is_real = xp.abs(last.slopes) > epsilon**0.5 * last.terms
        slopes = xp.where(is_real, last.slopes, 0)
        waits, own_sides = (sides != 0) & ~owned(last.owners), sides[last.owners]
        candidates = xp.where(waits[:, None] & ~is_fixed[last.owners], slopes[:-1], 0)

        scores = xp.abs(candidates) * xp.where(own_sides == 0, 1, _LAST_RESORT * is_fixed[:, None])
        best = xp.argmax(scores)
        enters = scores.ravel()[best] > 0

        approaches = -own_sides * candidates * sides[:, None]
        descents = xp.where(xp.any(approaches > 0, axis=0), own_sides * slopes[-1], 0)
        steepest = xp.argmax(descents)
        approach = approaches[:, steepest]
        steps = xp.where(approach > 0, last.slacks / approach, math.inf)
        blocker = xp.argmin(steps)
        exchanges = ~enters & (descents[steepest] > 0)
        moved = last.slacks - steps[blocker] * approach
        moved = xp.where(places == last.owners[steepest], steps[blocker], moved)

        row, column = select(enters, (best // size, best % size), (blocker, steepest))

        def pivoted() -> _Tableau:
            is_column = columns == column
            new = last.slopes[:, column] / last.slopes[row, column]
            new_terms = last.terms[:, column] / xp.abs(last.slopes[row, column])
            new = xp.where(is_real[:, column], new, 0)
            terms = xp.maximum(last.terms, xp.abs(new)[:, None] * last.terms[row])
            return _Tableau(
                xp.where(is_column, new[:, None], last.slopes - new[:, None] * last.slopes[row]),
                xp.where(is_column, new_terms[:, None], terms),
                xp.where(is_column, row, last.owners).astype(last.owners.dtype),
                xp.where(exchanges, moved, last.slacks),
                last.pivots + 1,
                xp.bool_(True),
            )

        return either(enters | exchanges, pivoted, last._replace(has_pivoted=xp.bool_(False)))

    slopes = xp.vstack([jacobian, xp.eye(size, dtype=grad.dtype), grad[None]])
    # A slope that should vanish may hold the rounding of its row.
    noise = epsilon**0.5 * xp.where(xp.arange(count + size + 1) < count, 1, 0).astype(grad.dtype)
    first = _Tableau(
        slopes,
        xp.abs(slopes) + noise[:, None],
        (count + columns).astype(xp.int32),
        2 + draws.uneven_like(sides).astype(grad.dtype),
        xp.int32(0),
        xp.bool_(True),
    )
    last = loop(lambda last: last.has_pivoted & (last.pivots < count + 4 * size), advance, first)
    return owned(last.owners)
