"""Where a constrained solve stands, and what a method must offer to its loop."""

import math
from typing import Any, NamedTuple, Protocol

from jaxsaddle._constraints._decide import Event
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._constraints._progress import Progress
from jaxsaddle._constraints._report import Report
from jaxsaddle._constraints._units import Units
from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Point
from jaxsaddle.linalg import _draws as draws

_KICK = 0.01  # Of each variable's size.


class Candidate(NamedTuple):
    x: Array
    multipliers: Array
    value: Array


class Iterate(NamedTuple):
    """The loop's state.

    Attributes:
        event: What the last stage reported.
        sizes: The largest of each variable so far.
        restoring: The softness of each row while the solve seeks any feasible point, and else zero.
        lowest: The record for f on the constraints.
        best: The lowest point that a verdict found feasible.
        last_decrease: What the verdict before the last move predicted.
        has_gained: The last verdict was at a record.
        is_from_chart: The last move was on one.
        wants_chart: It is worth trying one at x.
        wants_kick: The steps may be held by a symmetry, or by a slope that is NaN.
        report: Unless it ``has_verdict``, this holds only a status.
        memory: What the method itself carries.
    """

    x: Array
    multipliers: Array
    event: Array
    sizes: Array
    restoring: Array
    lowest: Array
    best: Candidate
    last_decrease: Array
    has_gained: Array
    is_from_chart: Array
    wants_chart: Array
    wants_kick: Array
    has_verdict: Array
    report: Report
    progress: Progress
    memory: Any

    @staticmethod
    def first(start: Point, is_feasible: Array, report: Report, progress: Progress) -> "Iterate":
        no = xp.bool_(False)
        return Iterate(
            start.x,
            report.multipliers,
            xp.int32(Event.UNDER_WAY),
            sizes=xp.abs(start.x),
            restoring=xp.zeros_like(report.multipliers),
            lowest=xp.full_like(start.value, math.inf),
            best=Candidate(
                start.x, report.multipliers, xp.where(is_feasible, start.value, math.inf)
            ),
            last_decrease=xp.full_like(start.grad_norm, math.inf),
            has_gained=no,
            is_from_chart=no,
            wants_chart=no,
            wants_kick=no,
            has_verdict=no,
            report=report,
            progress=progress,
            memory=None,
        )

    @property
    def is_restoring(self) -> Array:
        return xp.any(self.restoring > 0)

    def kicked(self, problem: Problem, sizes: Array, seed: Array) -> Array:
        draw = draws.scattered_like(seed, self.x)
        draw = xp.where(problem.box.blocks(self.x, draw), -draw, draw)
        return xp.where(self.wants_kick, self.x + _KICK * sizes * draw, self.x)


class Aftermath(NamedTuple):
    """What a verdict leaves for the method.

    Attributes:
        is_violated: It had no chart, and the point misses the constraints.
        moved: It moved the point.
        escaped: That move left a saddle.
        was_restoring: It followed steps that only sought a feasible point.
    """

    units: Units
    is_violated: Array
    moved: Array
    escaped: Array
    was_restoring: Array


class Method(Protocol):
    """The stages of a solve that choose the next point."""

    def begin(self, iterate: Iterate, is_warm: Array) -> Iterate:
        """With its memory and its first event. If it ``is_warm``, the multipliers are known."""

    def advance(self, iterate: Iterate, action: Array) -> Iterate:
        """Descend, or finish on the active set."""

    def after_verdict(self, iterate: Iterate, aftermath: Aftermath) -> Iterate: ...

    def is_exhausted(self, iterate: Iterate) -> Array: ...
