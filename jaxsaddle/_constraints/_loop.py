"""The loop of a constrained solve.

    descend -> finish on the active set -> proof -> done
       ^                                     | not proved
       |                                     v
       +---- move <---- examine, on a chart or on the violation

Each round runs the one stage that ``decide`` chooses. A verdict counts a step, a descent counts
steps or a setback, and one of them follows any finish. So ``max_steps`` bounds the loop.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxsaddle._constraints._decide import Action, Event, Situation, decide
from jaxsaddle._constraints._examination import Examiner
from jaxsaddle._constraints._iterate import Iterate, Method
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._constraints._report import (
    Report,
    blank_report,
    unless_drifted,
    with_fault_of_rows,
    without_verdict,
)
from jaxsaddle._engine import Array, loop, when, xp
from jaxsaddle._function import Point
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Status
from jaxsaddle.linalg import _vectors as vectors


class WarmStart(NamedTuple):
    """The multipliers of an earlier solve, which count only if it ``succeeded``."""

    multipliers: Any
    succeeded: Any


class ConstrainedEnd(NamedTuple):
    point: Point
    report: Report
    progress: Progress


def solve_constrained(
    method: Method,
    examiner: Examiner | None,
    tracker: Tracker,
    tolerances: Tolerances,
    start: Point,
    warm: WarmStart | None,
    progress: Progress,
) -> ConstrainedEnd:
    """It works on the problem's flat vector. Without an ``examiner``, only a proof passes."""
    problem = tracker.problem
    none = xp.zeros_like(problem.limits.lower)
    rows = problem.evaluate(start.x, none)[1]
    is_sound = xp.isfinite(start.value) & xp.all(xp.isfinite(rows))
    is_sound &= ~(xp.any(problem.limits.is_broken) | xp.any(problem.box.is_broken))
    is_warm = xp.bool_(False) if warm is None else warm.succeeded
    multipliers = none if warm is None else xp.where(is_warm, warm.multipliers, none)
    status = xp.where(is_sound, xp.int32(Status.STALLED), xp.int32(Status.NON_FINITE))
    blank = blank_report(problem, start, tolerances, status, multipliers.astype(none.dtype))
    first = method.begin(
        Iterate.first(start, xp.all(problem.excess(rows) == 0), blank, progress), is_warm
    )
    first = first._replace(event=xp.where(is_sound, first.event, xp.int32(Event.SETTLED)))

    def may_move(iterate: Iterate) -> Array:
        return tracker.has_steps(iterate.progress) & ~method.is_exhausted(iterate)

    def decided(iterate: Iterate) -> tuple[Iterate, Array]:
        may_examine = xp.bool_(examiner is not None)
        return iterate, decide(Situation(iterate.event, may_move(iterate), may_examine))

    def advance(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        iterate, action = carry
        if examiner is None:
            return decided(method.advance(iterate, action))
        examines, steps = action == Action.EXAMINE, (action != Action.EXAMINE) & (action > 0)
        ahead = when(steps, lambda: method.advance(iterate, action), iterate)
        return decided(
            when(examines, lambda: examiner.stage(iterate, may_move(iterate), examines), ahead)
        )

    last = loop(lambda carry: carry[1] != Action.STOP, advance, decided(first))[0]
    end = _end(tracker, tolerances, last, examiner is not None)
    if examiner is None:
        return end
    return end._replace(report=unless_drifted(end.report, problem, (start.x, rows), end.point.x))


def _end(
    tracker: Tracker, tolerances: Tolerances, last: Iterate, has_examiner: bool
) -> ConstrainedEnd:
    problem, report, progress = tracker.problem, last.report, last.progress
    point, rows = problem.at(last.x), problem.evaluate(last.x, last.multipliers)[1]

    def unfinished() -> Report:
        is_cut_short = (report.status == Status.STALLED) & ~tracker.has_steps(progress)
        status = xp.where(is_cut_short, xp.int32(Status.MAX_STEPS), report.status)
        blank = blank_report(problem, point, tolerances, status, last.multipliers)
        return without_verdict(blank, problem, point)

    report = when(~last.has_verdict, unfinished, report)
    if has_examiner:
        is_stalled = report.status == Status.STALLED
        report = when(is_stalled, lambda: with_fault_of_rows(report, problem, point.x), report)
    violation = vectors.max_abs(problem.excess(rows))
    report = report._replace(
        status=xp.where(progress.record.is_stopped, xp.int32(Status.STOPPED), report.status),
        certificate=dataclasses.replace(report.certificate, violation=violation),
    )
    return ConstrainedEnd(point, report, progress)
