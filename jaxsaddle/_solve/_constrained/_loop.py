"""The loop of a constrained solve.

Each round tries the chart of the constraints that seem active. While Newton's steps go as planned
there, they finish the solve, and only the verdict on a chart can pass a point. Otherwise the solver
descends on the augmented Lagrangian. If that cannot reach the constraints, it descends on the
violation alone, whose own minimum is ``INFEASIBLE``. Each round counts as a step, so ``max_steps``
bounds the loop.
"""

import dataclasses
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, when, xp
from jaxsaddle._feasible._active import chart_near
from jaxsaddle._feasible._on_chart import certificate_without_chart
from jaxsaddle._feasible._penalty import Penalty
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._feasible._units import Units, units_at
from jaxsaddle._function import Point
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._constrained._descent import descend
from jaxsaddle._solve._constrained._iterate import Iterate
from jaxsaddle._solve._constrained._outcome import ChartOutcome, Examiner, no_outcome
from jaxsaddle._solve._constrained._report import Report, violated_constraints, without_chart
from jaxsaddle._solve._monitor import Monitor, Record
from jaxsaddle._solve._stage import Counts, Outcome
from jaxsaddle._solvers._base import Solver, State
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_of


class _Round(NamedTuple):
    """The loop's state. Unless it ``has_chart``, its report holds only a status."""

    iterate: Iterate
    counts: Counts
    record: Record
    is_running: Array
    has_chart: Array
    report: Report


@dataclasses.dataclass(frozen=True)
class ConstrainedDriver:
    """It works on the problem's flat vector."""

    problem: Problem
    solver: Solver
    start: Point
    settings: VerdictSettings
    max_steps: Array
    escape: bool
    monitor: Monitor

    def solve(self) -> Outcome:
        problem, start, none = self.problem, self.start, xp.int32(0)
        rows, allowed = problem.rows_and_roundings(start.x)
        is_sound = start.is_finite & xp.all(xp.isfinite(rows))
        is_sound &= ~(xp.any(problem.limits.is_broken) | xp.any(problem.box.is_broken))
        first = _Round(
            Iterate.first(problem, start, ~xp.any(violated_constraints(problem, rows, allowed))),
            Counts(none, none, none + 1, none),
            self.monitor.begin(self._shown(start)),
            is_running=is_sound,
            has_chart=xp.bool_(False),
            report=self._blank_report(start, xp.int32(Status.NON_FINITE), xp.zeros_like(rows)),
        )
        return self._outcome(loop(lambda round: round.is_running, self._round, first))

    def _round(self, round: _Round) -> _Round:
        """In a batch, members that are no longer running go along."""
        problem, (iterate, counts, record, is_real, _, blank) = self.problem, round
        units = units_at(problem, iterate.x, iterate.multipliers, iterate.sizes)
        has_steps = (counts.steps < self.max_steps) & ~xp.asarray(record.is_stopped)
        may_move = has_steps & ~iterate.is_exhausted(problem)
        unfinished = xp.where(has_steps, xp.int32(Status.STALLED), xp.int32(Status.MAX_STEPS))
        idle = no_outcome(self.start._replace(x=iterate.x), iterate.multipliers)
        is_near = iterate.last_decrease <= problem.epsilon**0.5 * units.radius**2
        is_thorough = is_near | ~may_move | problem.is_dense
        examiner = Examiner(
            self.settings, self.escape, may_move, is_thorough, iterate.last_decrease, idle
        )

        def try_chart() -> tuple[ChartOutcome, Report]:
            chart = chart_near(
                problem, units, iterate.guess_for_chart(problem), iterate.multipliers
            )
            is_stale = chart.is_valid & chart.meets_more_limits & may_move
            moved = idle._replace(
                x=chart.centre.x, moves=is_stale, wants_chart=is_stale, has_chart=is_stale
            )
            return when(
                chart.is_valid & ~is_stale,
                lambda: examiner.on_chart(chart, self.start, unfinished, blank),
                (moved, blank),
            )

        outcome, report = when(iterate.wants_chart | ~may_move, try_chart, (idle, blank))
        is_violated = ~outcome.has_chart & xp.any(
            violated_constraints(problem, *problem.rows_and_roundings(iterate.x))
        )
        outcome = when(
            is_violated & iterate.is_restoring & may_move,
            lambda: examiner.on_violation(iterate.violation(problem)),
            outcome,
        )
        status = xp.where(outcome.is_infeasible, xp.int32(Status.INFEASIBLE), unfinished)
        report = report._replace(status=xp.where(outcome.has_chart, report.status, status))

        iterate, ends = iterate.after_verdict(outcome, units, is_violated), outcome.ends | ~may_move
        added = has_steps, outcome.escapes, outcome.evaluations, outcome.products
        counts = Counts(*map(xp.add, counts, added))
        record = self._note(record, iterate.x, iterate.multipliers, counts, is_real & has_steps)
        after = _Round(iterate, counts, record, ~ends, outcome.has_chart, report)
        descends = is_real & ~ends & ~outcome.wants_chart
        return when(descends, lambda: self._descend(after, units, descends), after)

    def _descend(self, round: _Round, units: Units, active: Array) -> _Round:
        iterate, counts = round.iterate, round.counts
        penalty = iterate.penalty(self.problem, units)
        key = self.settings.key + counts.steps.astype(xp.uint32)
        x = iterate.kicked(self.problem, units, seed_of(key)) if self.escape else iterate.x
        first = self.solver._start(penalty.objective.at(x), key)._replace(steps=counts.steps)

        def note(record: Record, state: State, is_real: Array) -> Record:
            return self._note(record, state.x, penalty, counts._replace(steps=state.steps), is_real)

        # The last step is kept for the move onto the constraints.
        descent = descend(
            penalty, units, self.solver, first, round.record, self.max_steps - 1, note, active
        )
        counts = counts._replace(
            steps=descent.state.steps,
            evaluations=counts.evaluations + descent.state.evaluations,
            hessian_products=counts.hessian_products + descent.state.hessian_products,
        )
        iterate = iterate.after_descent(descent, penalty, units)
        return round._replace(iterate=iterate, counts=counts, record=descent.record)

    def _note(
        self,
        record: Record,
        x: Array,
        multipliers: Array | Penalty,
        counts: Counts,
        is_real: Array,
    ) -> Record:
        """The monitor sees f itself, and the gradient of the Lagrangian."""
        if not self.monitor.watch.is_on:
            return record
        point, (rows, jacobian) = self.problem.at(x), self.problem.linearized(x)
        factors = multipliers.estimate(rows) if isinstance(multipliers, Penalty) else multipliers
        descent = self.problem.box.feasible(x, jacobian.transposed_times(factors) - point.grad)
        shown = self._shown(point._replace(grad_norm=vectors.norm(descent)))
        return self.monitor.note(record, shown, counts.steps, counts.escapes, is_real)

    def _shown(self, point: Point) -> Point:
        return point._replace(x=self.problem.shaped(point.x))

    def _blank_report(self, point: Point, status: Array, multipliers: Array) -> Report:
        certificate = certificate_without_chart(self.problem, point, self.settings.tolerances)
        return Report(
            status, xp.int32(Finding.NONE), xp.zeros_like(point.x), certificate, multipliers
        )

    def _outcome(self, last: _Round) -> Outcome:
        problem, counts, split = self.problem, last.counts, self.problem.constraints.layout.split
        point = problem.at(last.iterate.x)
        rows, allowed = problem.rows_and_roundings(point.x)
        blank = self._blank_report(point, last.report.status, last.iterate.multipliers)
        report = select(
            last.has_chart, last.report, without_chart(blank, problem, point, rows, allowed)
        )
        status = xp.where(last.record.is_stopped, xp.int32(Status.STOPPED), report.status)
        violation = vectors.max_abs(problem.excess(rows))
        return Outcome(
            x=problem.shaped(point.x),
            value=point.value,
            grad=problem.unflatten(point.grad),
            status=status,
            counts=counts,
            certificate=dataclasses.replace(report.certificate, violation=violation),
            history=last.record.history,
            diagnosis=Diagnosis(
                report.finding,
                vectors.magnitudes(problem.unflatten(report.suspects)),
                xp.bool_(self.escape),
                constraints=split(violated_constraints(problem, rows, allowed)),
            ),
            multipliers=split(report.multipliers),
        )
