"""What follows from a verdict on a chart, or on the violation.

No solver steps between two such verdicts, so the driver takes each Newton step that helps.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, once, select, when, xp
from jaxsaddle._feasible._chart import Chart
from jaxsaddle._feasible._on_chart import certificate_on, kind_on
from jaxsaddle._feasible._penalty import Penalty
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import CLEAR_GAIN
from jaxsaddle._model._tolerances import requested
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._solve._constrained._report import Report
from jaxsaddle._solve._decide import (
    Action,
    SolveContext,
    decide,
    situation_of,
    status_of,
    target_of,
)
from jaxsaddle._solve._diagnose import diagnose
from jaxsaddle._verdict._classification import classify, passes
from jaxsaddle._verdict._evidence import Evidence, VerdictSettings, examine
from jaxsaddle._verdict._rays import Ending
from jaxsaddle._verdict._runaway import has_run_away


class ChartOutcome(NamedTuple):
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


def no_outcome(point: Point, multipliers: Array) -> ChartOutcome:
    no, none = xp.bool_(False), xp.int32(0)
    value, decrease = (xp.full_like(each, math.inf) for each in (point.value, point.grad_norm))
    return ChartOutcome(
        point.x, multipliers, value, decrease, no, no, no, no, no, no, no, none, none
    )


class _Verdict(NamedTuple):
    action: Array
    kind: Array
    evidence: Evidence
    context: SolveContext

    def move(self, moves: Array, idle: ChartOutcome) -> ChartOutcome:
        is_newton, evidence = moves & (self.action == Action.NEWTON_STEP), self.evidence
        return idle._replace(
            decrease=xp.where(is_newton, evidence.newton.prediction.reachable_decrease, math.inf),
            moves=moves,
            escapes=moves & (self.action == Action.ESCAPE) & evidence.search.curves_down,
            evaluations=evidence.evaluations,
            products=evidence.products,
        )

    def target(self, moves: Array) -> Point:
        lower = target_of(self.action, self.evidence, self.context)
        return select(moves, lower, self.context.point)


class Examiner(NamedTuple):
    """``idle`` is the outcome of a round without a verdict.

    Unless it ``is_thorough``, it may cut Newton's solve short, and the point then cannot pass.
    """

    settings: VerdictSettings
    escape: bool
    may_move: Array
    is_thorough: Array
    last_decrease: Array
    idle: ChartOutcome

    def on_chart(
        self, chart: Chart, start: Point, unfinished: Array, blank: Report
    ) -> tuple[ChartOutcome, Report]:
        """``unfinished`` is the status if the solve must end at a point that does not pass."""
        verdict = self._verdict(chart.objective, chart.origin, self.settings)
        action, relaxed, evidence, context = verdict
        kind, stops = kind_on(chart, evidence, relaxed), action == Action.STOP
        status = status_of(action, kind, evidence, context)
        has_fled = has_run_away(start, chart.centre) & (status != Status.CONVERGED)
        status = xp.where(status == Status.MAX_STEPS, unfinished, status)
        status = xp.where(has_fled, xp.int32(Status.UNBOUNDED), status)
        ends = (status == Status.UNBOUNDED) | ~self.may_move
        ends |= stops & (passes(kind) | ((kind == Kind.UNPROVED) & evidence.spectrum.is_known))
        ends |= (relaxed == Kind.SADDLE) & (stops | (not self.escape))
        moves = ~ends & (action >= Action.NEWTON_STEP)

        def report() -> Report:
            finding, suspects, *_ = diagnose(status, kind, evidence, context)
            is_cornered = (finding == Finding.NAN_VALUE_AHEAD) | (finding == Finding.PINCHED)
            is_cornered |= kind != relaxed
            return Report(
                status,
                xp.where(is_cornered, xp.int32(Finding.DEPENDENT), finding),
                suspects[: len(start.x)],
                certificate_on(chart, context.point, evidence, kind, self.settings.tolerances),
                chart.shortest_multipliers(),
            )

        target, result = verdict.target(moves), evidence.newton.result
        is_newton = moves & (action == Action.NEWTON_STEP)
        stays_held = chart.rows_of(target.x) == chart.targets
        is_planned = result.is_parabola | ~evidence.newton.fell | (result.ending == Ending.BOUNDS)
        outcome = verdict.move(moves, self.idle)._replace(
            x=when(moves, lambda: chart.point_of(target.x), chart.centre.x),
            multipliers=xp.where(stays_held, chart.signed(chart.rows_of(target.grad)), 0),
            value=chart.centre.value,
            has_chart=xp.bool_(True),
            ends=ends,
            wants_chart=is_newton & is_planned,
            is_blocked=is_newton & ~is_planned & result.meets_nan,
        )
        # If an inexact Newton step finds nothing to do, solve in full at the same point.
        zero = xp.zeros_like(outcome.decrease)
        again = outcome._replace(moves=~ends, wants_chart=~ends, decrease=zero)
        outcome = select(stops & ~self.is_thorough, again, outcome)
        return outcome, when(ends, report, blank)

    def on_violation(self, violation: Penalty) -> ChartOutcome:
        settings = self.settings._replace(tolerances=requested(None, None))
        thorough = self._replace(is_thorough=xp.bool_(True))
        verdict = thorough._verdict(violation.objective, self.idle.x, settings)
        action, kind, evidence, context = verdict
        moves = (action == Action.NEWTON_STEP) | ((action == Action.ESCAPE) & self.escape)
        is_clear = context.point.value > CLEAR_GAIN * evidence.newton.prediction.noise.of_all
        return verdict.move(moves, self.idle)._replace(
            x=verdict.target(moves).x,
            ends=~moves,
            is_infeasible=~moves & passes(kind) & is_clear,
        )

    def _verdict(self, objective: Objective, x: Array, settings: VerdictSettings) -> _Verdict:
        point, yes = objective.at(x), xp.bool_(True)
        context = SolveContext(
            objective,
            settings.tolerances,
            start=point,
            point=point,
            largest_sizes=xp.abs(x),
            last_decrease=self.last_decrease,
            escape=True,
            has_steps=self.may_move,
            has_arrived=yes,
            is_done=yes,
            met_nan=~yes,
            is_busy=~yes,
            leaves_saddles=False,
        )
        effort = context.effort(self.is_thorough)
        evidence = examine(objective, point, settings, effort)
        kind = classify(evidence, settings.tolerances)
        return _Verdict(
            *once((decide(situation_of(kind, evidence, context)), kind)), evidence, context
        )
