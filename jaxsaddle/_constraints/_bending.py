"""Second-order corrections for the trials of one step on a penalty.

A straight step leaves curved constraints, and a stiff penalty would cut it short. So each trial is
moved back toward the values that the rows' linearisation gave it.
"""

import dataclasses
import math
from collections.abc import Callable

from jaxsaddle._constraints._derived import DerivedObjective
from jaxsaddle._constraints._penalty import Penalty
from jaxsaddle._engine import Array, either, loop, select, xp
from jaxsaddle._function import Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import matmul

_MOST_CORRECTIONS = 4
_HARMLESS = 1e-3  # Of the step's balanced length. A smaller error barely changes the penalty.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Bent(DerivedObjective):
    bend: Callable[[Array], Array]

    def at(self, x: Array) -> Point:
        return super().at(self.bend(self.inside(x)))


def bent_from(penalty: Penalty, start: Array, weights: Array) -> DerivedObjective:
    """The penalty, for a step from ``start``. Without a matrix, corrections would cost too much."""
    problem, plain = penalty.problem, penalty.objective
    if not problem.is_dense:
        return plain
    rows, jacobian = problem.linearized(start)
    stiffness, free = penalty.stiffness(rows), xp.where(problem.is_on_bound(start), 0, weights)
    pulls = penalty.pulls(rows, jacobian) * free
    gram = matmul(pulls.T, pulls) + xp.eye(len(start), dtype=start.dtype)

    def bend(straight: Array) -> Array:
        aim = rows + jacobian.times(straight - start)
        harmless = _HARMLESS * vectors.norm((straight - start) / weights)

        def correct(carry: tuple) -> tuple:
            trial, best, least, count, _ = carry
            errors = stiffness * (problem.rows(trial) - aim)
            error = vectors.norm(errors)
            goes_on = (error < least / 2) & (error > harmless) & (count < _MOST_CORRECTIONS)
            best, least = select(error < least, (trial, error), (best, least))

            def corrected() -> Array:
                return problem.box.clip(trial - free * xp.solve(gram, matmul(errors, pulls)))

            return either(goes_on, corrected, trial), best, least, count + 1, goes_on

        first = straight, straight, xp.full_like(harmless, math.inf), xp.int32(0), xp.bool_(True)
        return loop(lambda carry: carry[4], correct, first)[1]

    return _Bent(plain.function, plain.box, bend=bend)
