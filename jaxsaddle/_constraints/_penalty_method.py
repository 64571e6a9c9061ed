"""The method of multipliers, for problems without matrices and for a given ``solver``.

A solver descends on the augmented Lagrangian, and each descent is followed by a verdict. If that
cannot reach the constraints, it descends on the violation alone. These rules choose the next point,
and cannot make one pass. Their numbers are tuned on CUTEst.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._constraints._decide import Action, Event
from jaxsaddle._constraints._iterate import Aftermath, Iterate
from jaxsaddle._constraints._penalty import Penalty
from jaxsaddle._constraints._penalty_descent import Descent, descend
from jaxsaddle._constraints._progress import Tracker
from jaxsaddle._constraints._report import violated_constraints
from jaxsaddle._constraints._units import Units, grown
from jaxsaddle._engine import Array, xp
from jaxsaddle._solvers._base import Solver
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_of

_LEAST_STIFFNESS = 100  # In balanced units, where the Lagrangian's curvature is about 1.
_STIFFENING = 10
_FAST_RATE = 0.25  # Unless the residual shrinks so fast, the penalty stiffens.
_SLOW_RATE = 0.8  # Beyond this it stiffens twice, and the multipliers stay as they are.
_TETHER = 1e-2  # Over the stiffness.
_FAR = 1e-3  # Radii. Nearer to the constraints than this, a kick would undo the progress.


class _Memory(NamedTuple):
    """What one descent teaches the next.

    Attributes:
        units: Those of the last verdict.
        residual: How far the rows were from their limits, when a descent last settled.
        is_stuck: Even a stiff penalty does not reduce the violation.
    """

    units: Units
    stiffness: Array
    residual: Array
    is_stuck: Array


@dataclasses.dataclass(frozen=True)
class PenaltyMethod:
    tracker: Tracker
    solver: Solver
    key: Array
    escape: bool

    @property
    def _most_stiffness(self) -> float:
        """Beyond it, the penalty's rounding hides the curvature of f."""
        return 2.0 ** max(round(-math.log2(self.tracker.problem.epsilon) - 2), 14)

    def begin(self, iterate: Iterate, is_warm: Array) -> Iterate:
        problem, x, rows = self.tracker.problem, iterate.x, iterate.restoring
        stiffness = xp.full_like(iterate.last_decrease, _LEAST_STIFFNESS)
        is_violated = xp.any(violated_constraints(problem, *problem.rows_and_roundings(x)))
        return iterate._replace(
            event=xp.int32(Event.DOUBTFUL),
            wants_chart=is_warm | ~is_violated,
            memory=_Memory(
                Units(x, rows, rows, x, stiffness), stiffness, rows + math.inf, xp.bool_(False)
            ),
        )

    def is_exhausted(self, iterate: Iterate) -> Array:
        return (iterate.memory.stiffness > self._most_stiffness) & ~iterate.is_restoring

    def advance(self, iterate: Iterate, action: Array) -> Iterate:
        penalty, (units, *_), progress = self._penalty(iterate), iterate.memory, iterate.progress
        key = self.key + progress.counts.steps.astype(xp.uint32)
        x = iterate.kicked(penalty.problem, units.sizes, seed_of(key)) if self.escape else iterate.x
        first = self.solver._start(penalty.objective.at(x), key)
        # The last step is kept for the move onto the constraints.
        tracker = self.tracker._replace(max_steps=self.tracker.max_steps - 1)
        is_active = action == Action.DESCEND
        descent = descend(penalty, units, self.solver, first, tracker, progress, is_active)
        return self._after_descent(iterate, descent, penalty)

    def _penalty(self, iterate: Iterate) -> Penalty:
        (units, stiffness, *_), is_restoring = iterate.memory, iterate.is_restoring
        softness = xp.where(is_restoring, iterate.restoring, units.rows * xp.rsqrt(stiffness))
        share = xp.asarray(~is_restoring, iterate.x.dtype)
        tether = xp.sqrt(_TETHER / stiffness) * ~iterate.has_gained / units.weights
        problem = self.tracker.problem
        return Penalty(problem, iterate.multipliers, softness, share, iterate.x, tether)

    def _after_descent(self, iterate: Iterate, descent: Descent, penalty: Penalty) -> Iterate:
        (units, old, last_residual, _), state = iterate.memory, descent.state
        problem, has_failed = penalty.problem, descent.is_lost | state.non_finite
        counts = descent.has_settled & ~has_failed & ~iterate.is_restoring
        residual = (descent.estimate - iterate.multipliers) * penalty.softness * penalty.softness
        now, before = (vectors.max_abs(each / units.rows) for each in (residual, last_residual))
        is_fast = (now < _FAST_RATE * before) & (now > problem.tolerance * units.radius)
        is_slow = counts & ~(now <= _SLOW_RATE * before)

        # A stiff penalty also makes for a narrow valley, and so for a long descent.
        stiffens = counts & ~is_fast & ~iterate.has_gained
        cases = {1: has_failed | (stiffens & ~is_slow), 2: stiffens, -1: descent.is_long}
        power = first_that_holds(cases, otherwise=0).astype(old.dtype)
        stiffness, most = (
            xp.maximum(old * _STIFFENING**power, _LEAST_STIFFNESS),
            self._most_stiffness,
        )
        stiffness = xp.where(old < most, xp.minimum(stiffness, most), stiffness)
        is_stuck = (is_slow | descent.is_lost) & ((old**2 >= most) | (stiffness == most))
        x = xp.where(has_failed, iterate.x, state.x)
        return iterate._replace(
            x=x,
            multipliers=xp.where(counts & ~is_slow, descent.estimate, iterate.multipliers),
            event=xp.int32(Event.DOUBTFUL),
            sizes=grown(iterate.sizes, x, units),
            is_from_chart=xp.bool_(False),
            # A large problem's verdict costs far more than another descent.
            wants_chart=~descent.is_lost & (~descent.is_long | problem.is_dense),
            wants_kick=(is_slow & (now > _FAR * units.radius)) | state.non_finite,
            progress=descent.progress.plus(state.evaluations, state.hessian_products),
            memory=_Memory(units, stiffness, xp.where(counts, residual, last_residual), is_stuck),
        )

    def after_verdict(self, iterate: Iterate, aftermath: Aftermath) -> Iterate:
        (_, stiffness, residual, is_stuck), units = iterate.memory, aftermath.units
        softness = xp.where(
            is_stuck, vectors.first_positive(units.lengths, units.rows), iterate.restoring
        )
        restoring = xp.where(aftermath.is_violated, softness, 0)
        is_restoring = xp.any(restoring > 0)
        is_restored = aftermath.was_restoring & iterate.has_verdict
        starts_afresh = is_restoring | (aftermath.escaped & iterate.has_gained)
        return iterate._replace(
            multipliers=xp.where(is_restoring, 0, iterate.multipliers),
            restoring=restoring,
            memory=_Memory(
                units,
                xp.where(is_restored, _LEAST_STIFFNESS * _STIFFENING, stiffness),
                xp.where(starts_afresh, math.inf, residual),
                xp.bool_(False),
            ),
        )
