"""The method of multipliers: the penalty of each descent, and what that descent teaches.

These rules choose the next point. They cannot make one pass. Their numbers are tuned on CUTEst.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._feasible._penalty import Penalty
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._feasible._units import Units, grown
from jaxsaddle._function import Point
from jaxsaddle._solve._constrained._descent import Descent
from jaxsaddle._solve._constrained._outcome import ChartOutcome
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors

_LEAST_STIFFNESS = 100  # In balanced units, where the Lagrangian's curvature is about 1.
_STIFFENING = 10
_FAST_RATE = 0.25  # Unless the residual shrinks so fast, the penalty stiffens.
_SLOW_RATE = 0.8  # Beyond this it stiffens twice, and the multipliers stay as they are.
_TETHER = 1e-2  # Over the stiffness.
_KICK = 0.01  # Of each variable's size.
_FAR = 1e-3  # Radii. Nearer to the constraints than this, a kick would undo the progress.


def _most_stiffness(problem: Problem) -> float:
    """Beyond it, the penalty's rounding hides the curvature of f."""
    return 2.0 ** max(round(-math.log2(problem.epsilon) - 2), 14)


class Iterate(NamedTuple):
    """Where a constrained solve stands.

    Attributes:
        sizes: The largest of each variable so far.
        stiffness: That of the penalty.
        residual: How far the rows were from their limits, when a descent last settled.
        restoring: The softness of each row while the solve seeks any feasible point, and else zero.
        lowest: The record for f on the constraints.
        last_decrease: What the verdict before the last move predicted.
        has_gained: The last verdict was at a record, so the penalty need not stiffen.
        is_from_chart: The last move was on one.
        wants_chart: It is worth trying one at x.
        wants_kick: The descent may be held by a symmetry, or by a slope that is NaN.
        is_stuck: Even a stiff penalty does not reduce the violation.
    """

    x: Array
    multipliers: Array
    sizes: Array
    stiffness: Array
    residual: Array
    restoring: Array
    lowest: Array
    last_decrease: Array
    has_gained: Array
    is_from_chart: Array
    wants_chart: Array
    wants_kick: Array
    is_stuck: Array

    @staticmethod
    def first(problem: Problem, start: Point, is_feasible: Array) -> "Iterate":
        zeros, no = xp.zeros_like(problem.limits.lower), xp.bool_(False)
        return Iterate(
            start.x,
            multipliers=zeros,
            sizes=xp.abs(start.x),
            stiffness=xp.full_like(start.grad_norm, _LEAST_STIFFNESS),
            residual=zeros + math.inf,
            restoring=zeros,
            lowest=xp.full_like(start.value, math.inf),
            last_decrease=xp.full_like(start.grad_norm, math.inf),
            has_gained=no,
            is_from_chart=no,
            wants_chart=is_feasible,
            wants_kick=no,
            is_stuck=no,
        )

    @property
    def is_restoring(self) -> Array:
        return xp.any(self.restoring > 0)

    def is_exhausted(self, problem: Problem) -> Array:
        return (self.stiffness > _most_stiffness(problem)) & ~self.is_restoring

    def guess_for_chart(self, problem: Problem) -> Array:
        """A row whose terms all vanish is met only at zero itself, which no descent reaches."""
        has_vanished = (xp.abs(self.x) < problem.tolerance * self.sizes) & ~self.has_gained
        return problem.box.clip(xp.where(has_vanished, 0, self.x))

    def penalty(self, problem: Problem, units: Units) -> Penalty:
        softness = xp.where(
            self.is_restoring, self.restoring, units.rows * xp.rsqrt(self.stiffness)
        )
        share = xp.asarray(~self.is_restoring, self.x.dtype)
        tether = xp.sqrt(_TETHER / self.stiffness) * ~self.has_gained / units.weights
        return Penalty(problem, self.multipliers, softness, share, self.x, tether)

    def violation(self, problem: Problem) -> Penalty:
        """What a restoring descent minimises, without its tether."""
        none, no_share = xp.zeros_like(self.multipliers), xp.zeros_like(self.stiffness)
        return Penalty(problem, none, self.restoring, no_share, self.x, xp.zeros_like(self.x))

    def kicked(self, problem: Problem, units: Units, seed: Array) -> Array:
        draw = draws.scattered_like(seed, self.x)
        draw = xp.where(problem.box.blocks(self.x, draw), -draw, draw)
        return xp.where(self.wants_kick, self.x + _KICK * units.sizes * draw, self.x)

    def after_descent(self, descent: Descent, penalty: Penalty, units: Units) -> "Iterate":
        problem, met_nan = penalty.problem, descent.state.non_finite
        has_failed = descent.is_lost | met_nan
        counts = descent.has_settled & ~has_failed & ~self.is_restoring
        residual = (descent.estimate - self.multipliers) * penalty.softness * penalty.softness
        now, before = (vectors.max_abs(each / units.rows) for each in (residual, self.residual))
        is_fast = (now < _FAST_RATE * before) & (now > problem.tolerance * units.radius)
        is_slow = counts & ~(now <= _SLOW_RATE * before)

        # A stiff penalty also makes for a narrow valley, and so for a long descent.
        stiffens = counts & ~is_fast & ~self.has_gained
        cases = {1: has_failed | (stiffens & ~is_slow), 2: stiffens, -1: descent.is_long}
        power = first_that_holds(cases, otherwise=0).astype(self.stiffness.dtype)
        stiffness = xp.maximum(self.stiffness * _STIFFENING**power, _LEAST_STIFFNESS)
        most = _most_stiffness(problem)
        stiffness = xp.where(self.stiffness < most, xp.minimum(stiffness, most), stiffness)
        is_stiff = (self.stiffness**2 >= most) | (stiffness == most)
        x = xp.where(has_failed, self.x, descent.state.x)
        return self._replace(
            x=x,
            multipliers=xp.where(counts & ~is_slow, descent.estimate, self.multipliers),
            sizes=grown(self.sizes, x, units),
            stiffness=stiffness,
            residual=xp.where(counts, residual, self.residual),
            is_from_chart=xp.bool_(False),
            # A large problem's verdict costs far more than another descent.
            wants_chart=~descent.is_lost & (~descent.is_long | problem.is_dense),
            wants_kick=(is_slow & (now > _FAR * units.radius)) | met_nan,
            is_stuck=(is_slow | descent.is_lost) & is_stiff,
        )

    def after_verdict(self, outcome: ChartOutcome, units: Units, is_violated: Array) -> "Iterate":
        """Also for a round that had no verdict."""
        # A chart whose first step is blocked may hold the wrong rows, so the descent goes on.
        follows = outcome.ends | (outcome.moves & (self.is_from_chart | ~outcome.is_blocked))
        x = xp.where(follows, outcome.x, self.x)
        multipliers = xp.where(follows, outcome.multipliers, self.multipliers)

        softness = vectors.first_positive(units.lengths, units.rows)
        restoring = xp.where(is_violated, xp.where(self.is_stuck, softness, self.restoring), 0)
        is_restoring, is_restored = xp.any(restoring > 0), self.is_restoring & outcome.has_chart
        has_gained = follows & (outcome.value < self.lowest)
        return Iterate(
            x,
            multipliers=xp.where(is_restoring, 0, multipliers),
            sizes=grown(self.sizes, x, units),
            stiffness=xp.where(is_restored, _LEAST_STIFFNESS * _STIFFENING, self.stiffness),
            residual=xp.where(
                is_restoring | (outcome.escapes & has_gained), math.inf, self.residual
            ),
            restoring=restoring,
            lowest=xp.minimum(self.lowest, outcome.value),
            last_decrease=xp.where(follows, outcome.decrease, math.inf),
            has_gained=has_gained,
            is_from_chart=follows & outcome.has_chart,
            wants_chart=xp.bool_(True),
            wants_kick=self.wants_kick & ~outcome.has_chart,
            is_stuck=xp.bool_(False),
        )
