"""The general verdict, on a chart or on the violation, and the move that follows from it.

No solver steps between two such verdicts, so it takes each Newton step that helps.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._constraints._active import chart_near
from jaxsaddle._constraints._chart import Chart
from jaxsaddle._constraints._decide import Event
from jaxsaddle._constraints._iterate import Aftermath, Candidate, Iterate, Method
from jaxsaddle._constraints._on_chart import certificate_on, kind_on
from jaxsaddle._constraints._penalty import Penalty
from jaxsaddle._constraints._progress import Tracker
from jaxsaddle._constraints._report import Report, violated_constraints
from jaxsaddle._constraints._units import Units, grown, units_at
from jaxsaddle._engine import Array, once, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import CLEAR_GAIN
from jaxsaddle._model._tolerances import requested
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._verdict._classification import classify, first_that_holds, passes
from jaxsaddle._verdict._diagnose import Path, diagnose
from jaxsaddle._verdict._evidence import Effort, Evidence, VerdictSettings, examine
from jaxsaddle._verdict._rays import Ending
from jaxsaddle._verdict._runaway import has_run_away


class _Result(NamedTuple):
    """What a verdict found.

    Attributes:
        value: That of f at the chart's centre, or inf without a chart.
        decrease: What Newton's step predicted, if that is the move.
        ends: The solve ends at x.
        is_infeasible: No point near x violates the constraints less.
        moves: The solve can go on from x, with these multipliers.
        escapes: That move leaves a saddle.
        wants_chart: It went as planned, so another chart is better than a descent.
        is_blocked: It was cut short by a constraint that the chart does not hold.
    """

    x: Array
    multipliers: Array
    value: Array
    decrease: Array
    has_chart: Array
    ends: Array
    is_infeasible: Array
    moves: Array
    escapes: Array
    wants_chart: Array
    is_blocked: Array
    evaluations: Array
    products: Array

    @staticmethod
    def idle(iterate: Iterate) -> "_Result":
        no, none = xp.bool_(False), xp.int32(0)
        value, decrease = (
            xp.full_like(each, math.inf) for each in (iterate.lowest, iterate.last_decrease)
        )
        x, multipliers = iterate[:2]
        return _Result(x, multipliers, value, decrease, no, no, no, no, no, no, no, none, none)


class _Verdict(NamedTuple):
    """At most one of its three flags holds."""

    point: Point
    kind: Array
    evidence: Evidence
    is_unbounded: Array
    takes_newton_step: Array
    escapes: Array

    def result(self, moves: Array, idle: _Result) -> _Result:
        decrease = self.evidence.newton.prediction.reachable_decrease
        return idle._replace(
            decrease=xp.where(moves & self.takes_newton_step, decrease, math.inf),
            moves=moves,
            escapes=moves & self.escapes & self.evidence.search.curves_down,
            evaluations=self.evidence.evaluations,
            products=self.evidence.products,
        )

    def target(self, moves: Array) -> Point:
        newton, search = self.evidence.newton, self.evidence.search
        lower = select(self.escapes, search.lowest.point, newton.result.point)
        return select(moves, lower, self.point)


def _verdict(objective: Objective, x: Array, settings: VerdictSettings, effort: Effort) -> _Verdict:
    point = objective.at(x)
    evidence = examine(objective, point, settings, effort._replace(largest_sizes=xp.abs(x)))
    newton, search, may_move = evidence.newton, evidence.search, effort.goes_on_if_falling
    helps = may_move & (evidence.refinement.adds_digits | (newton.fell & ~newton.is_stationary))
    escapes = may_move & search.found_lower & ((search.lowest.gain > newton.result.gain) | ~helps)
    is_unbounded = newton.result.ran_away & ~newton.is_stationary
    is_unbounded |= escapes & search.lowest.ran_away
    flags = is_unbounded, helps & ~(escapes | is_unbounded), escapes & ~is_unbounded
    kind, flags = once((classify(evidence, settings.tolerances), flags))
    return _Verdict(point, kind, evidence, *flags)


@dataclasses.dataclass(frozen=True)
class Examiner:
    method: Method
    tracker: Tracker
    start: Point
    settings: VerdictSettings
    escape: bool

    def stage(self, iterate: Iterate, may_move: Array, is_real: Array) -> Iterate:
        """It counts as a step. In a batch, members that need no verdict go along."""
        problem, has_steps = self.tracker.problem, self.tracker.has_steps(iterate.progress)
        # A method that has given up may have strayed from a better point.
        goes_back = has_steps & ~may_move & (iterate.best.value < math.inf)
        x, multipliers = select(goes_back, iterate.best[:2], iterate[:2])
        iterate = iterate._replace(x=x, multipliers=multipliers)
        idle = _Result.idle(iterate)
        units = units_at(problem, iterate.x, iterate.multipliers, iterate.sizes)
        is_off = xp.any(violated_constraints(problem, *problem.rows_and_roundings(iterate.x)))

        # A large problem may cut Newton's solve short while it is far, and then cannot pass.
        is_near = iterate.last_decrease <= problem.epsilon**0.5 * units.radius**2
        no, is_thorough = xp.bool_(False), is_near | ~may_move | problem.is_dense
        effort = Effort(is_thorough, None, iterate.last_decrease, no, no, may_move, may_move)
        result, report = when(
            xp.where(has_steps, iterate.wants_chart | ~may_move, ~is_off),
            lambda: self._try_chart(iterate, units, effort, idle),
            (idle, iterate.report),
        )
        is_violated = is_off & ~result.has_chart
        result = when(
            is_violated & iterate.is_restoring & may_move,
            lambda: self._on_violation(iterate, effort._replace(is_thorough=~no), idle),
            result,
        )
        status = xp.where(
            result.is_infeasible, xp.int32(Status.INFEASIBLE), xp.int32(Status.STALLED)
        )
        report = report._replace(status=xp.where(result.has_chart, report.status, status))

        # A chart whose first step is blocked may hold the wrong rows, so the descent goes on.
        follows = result.ends | (result.moves & (iterate.is_from_chart | ~result.is_blocked))
        x, multipliers = select(follows, result[:2], iterate[:2])
        value = xp.where(is_off, math.inf, problem.at(iterate.x).value)
        here = Candidate(iterate.x, iterate.multipliers, xp.minimum(value, result.value))
        progress = iterate.progress.plus(result.evaluations, result.products)
        event = {Event.SETTLED: result.ends | ~may_move, Event.DOUBTFUL: result.wants_chart}
        after = iterate._replace(
            x=x,
            multipliers=multipliers,
            event=first_that_holds(event, otherwise=Event.UNDER_WAY),
            sizes=grown(iterate.sizes, x, units),
            lowest=xp.minimum(iterate.lowest, result.value),
            best=select(here.value < iterate.best.value, here, iterate.best),
            last_decrease=xp.where(follows, result.decrease, math.inf),
            has_gained=follows & (result.value < iterate.lowest),
            is_from_chart=follows & result.has_chart,
            wants_chart=~no,
            wants_kick=iterate.wants_kick & ~result.has_chart,
            has_verdict=result.has_chart,
            report=report,
            progress=self.tracker.stepped(
                progress.escaped(result.escapes), x, multipliers, is_real & has_steps
            ),
        )
        aftermath = Aftermath(units, is_violated, follows, result.escapes, iterate.is_restoring)
        return self.method.after_verdict(after, aftermath)

    def _try_chart(
        self, iterate: Iterate, units: Units, effort: Effort, idle: _Result
    ) -> tuple[_Result, Report]:
        problem = self.tracker.problem
        # A row whose terms all vanish is met only at zero itself, which no descent reaches.
        has_vanished = (xp.abs(iterate.x) < problem.tolerance * iterate.sizes) & ~iterate.has_gained
        guess = problem.box.clip(xp.where(has_vanished, 0, iterate.x))
        chart = chart_near(problem, units, guess, iterate.multipliers)
        is_stale = chart.is_valid & chart.meets_more_limits & effort.goes_on_if_falling
        moved = idle._replace(
            x=chart.centre.x, moves=is_stale, wants_chart=is_stale, has_chart=is_stale
        )
        return when(
            chart.is_valid & ~is_stale,
            lambda: self._on_chart(chart, iterate, effort, idle),
            (moved, iterate.report),
        )

    def _on_chart(
        self, chart: Chart, iterate: Iterate, effort: Effort, idle: _Result
    ) -> tuple[_Result, Report]:
        objective = self.tracker.limited(chart.objective, iterate.progress)
        verdict = _verdict(objective, chart.origin, self.settings, effort)
        origin, relaxed, evidence = verdict[:3]
        kind, is_known = kind_on(chart, evidence, relaxed), evidence.spectrum.is_known
        has_move = verdict.takes_newton_step | verdict.escapes
        stops = ~(has_move | verdict.is_unbounded)
        has_fled = has_run_away(self.start, chart.centre) & ~passes(kind)
        status = first_that_holds(
            {
                Status.UNBOUNDED: verdict.is_unbounded | has_fled,
                Status.SADDLE: kind == Kind.SADDLE,
                Status.CONVERGED: passes(kind),
                Status.NON_FINITE: evidence.newton.is_stationary & ~is_known,
                Status.STALLED: self.tracker.has_steps(iterate.progress) | (kind == Kind.UNPROVED),
            },
            otherwise=Status.MAX_STEPS,
        )
        ends = (status == Status.UNBOUNDED) | ~effort.goes_on_if_falling
        ends |= stops & (passes(kind) | ((kind == Kind.UNPROVED) & is_known))
        ends |= (relaxed == Kind.SADDLE) & (stops | (not self.escape))
        moves = ~ends & has_move

        def report() -> Report:
            path = Path(origin, origin, xp.abs(origin.x), met_nan=xp.bool_(False))
            finding, suspects = diagnose(status, kind, evidence, chart.objective, path)
            # Beyond an inactive row the chart has no value, which is no fault of the function.
            is_cornered = (finding == Finding.NAN_VALUE_AHEAD) | (finding == Finding.PINCHED)
            return Report(
                status,
                xp.where(is_cornered | (kind != relaxed), xp.int32(Finding.NONE), finding),
                suspects[: len(iterate.x)],
                xp.zeros_like(iterate.report.rows),
                certificate_on(chart, origin, evidence, kind, self.settings.tolerances),
                chart.shortest_multipliers(),
            )

        target, ray = verdict.target(moves), evidence.newton.result
        is_newton = moves & verdict.takes_newton_step
        stays_held = chart.rows_of(target.x) == chart.targets
        is_planned = ray.is_parabola | ~evidence.newton.fell | (ray.ending == Ending.BOUNDS)
        result = verdict.result(moves, idle)._replace(
            x=when(moves, lambda: chart.point_of(target.x), chart.centre.x),
            multipliers=xp.where(stays_held, chart.signed(chart.rows_of(target.grad)), 0),
            value=chart.centre.value,
            has_chart=xp.bool_(True),
            ends=ends,
            wants_chart=is_newton & is_planned,
            is_blocked=is_newton & ~is_planned & ray.meets_nan,
        )
        # If an inexact Newton step finds nothing to do, solve in full at the same point.
        again = result._replace(
            moves=~ends, wants_chart=~ends, decrease=xp.zeros_like(idle.decrease)
        )
        result = select(stops & ~effort.is_thorough, again, result)
        return result, when(ends, report, iterate.report)

    def _on_violation(self, iterate: Iterate, effort: Effort, idle: _Result) -> _Result:
        violation = Penalty.of_violation(self.tracker.problem, iterate.restoring)
        settings = self.settings._replace(tolerances=requested(None, None))
        objective = self.tracker.limited(violation.objective, iterate.progress)
        verdict = _verdict(objective, iterate.x, settings, effort)
        moves = verdict.takes_newton_step | (verdict.escapes & self.escape)
        noise = verdict.evidence.newton.prediction.noise.of_all
        return verdict.result(moves, idle)._replace(
            x=verdict.target(moves).x,
            ends=~moves,
            is_infeasible=~moves
            & passes(verdict.kind)
            & (verdict.point.value > CLEAR_GAIN * noise),
        )
