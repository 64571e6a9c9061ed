"""The loop of a constrained solve.

Each round tries the chart of the constraints that seem active. While Newton's steps land well
there, they finish the solve, and the verdict on the chart is the only one that can pass a point.
Otherwise the solver descends on the augmented Lagrangian. If that cannot reach the constraints, it
descends on the violation alone, whose own minimum is ``INFEASIBLE``. Each round counts as a step,
so ``max_steps`` bounds the loop.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._driver._action import Action, Progress, next_action, status_of, target_of
from jaxsaddle._driver._diagnose import diagnose
from jaxsaddle._driver._monitor import Monitor, Record
from jaxsaddle._driver._multiplier_step import descend, penalty_units
from jaxsaddle._engine import Array, loop, once, select, when, xp
from jaxsaddle._engine._keys import seed_of
from jaxsaddle._feasible._active import allowed_misses, chart_near
from jaxsaddle._feasible._chart import Chart
from jaxsaddle._feasible._penalty import Penalty
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._feasible._units import Units, grown, units_at
from jaxsaddle._model._constants import CLEAR_GAIN
from jaxsaddle._model._tolerances import requested
from jaxsaddle._moves._runaway import has_run_away
from jaxsaddle._moves._scan import Ending
from jaxsaddle._objective import Objective, Point
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Certificate, Solution, Status
from jaxsaddle._solvers._base import Solver, State
from jaxsaddle._verdict._classification import classify, first_that_holds, passes
from jaxsaddle._verdict._evidence import Effort, Evidence, VerdictSettings, examine
from jaxsaddle._verdict._on_chart import certificate_on, certificate_without_chart
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors

_FIRST_STIFFNESS = 100  # In balanced units, where the Lagrangian's curvature is about 1.
_STIFFENING = 10
_FAST_RATE = 0.25  # Unless the constraints' residual shrinks so fast, the penalty stiffens.
_STUCK_RATE = 0.8
_TETHER = 1e-2
_LEAP = 100
_EASE = 0.1
_NEAR = 1e-3
_KICK = 0.01
_RESET = 1e3


class _Iterate(NamedTuple):
    """The method of multipliers.

    Attributes:
        sizes: The largest of each variable so far.
        stiffness: That of the penalty, in balanced units.
        residual: How far the rows were from their limits, when the multipliers last changed.
        is_stuck: A stiff penalty has not reduced that.
        restoring: The softness of each row while the solve seeks any feasible point, and else zero.
        wants_chart: It is worth trying one at x.
        is_from_chart: The last move was on one.
        last_decrease: What the verdict before that move predicted.
        lowest: The record for f on the constraints.
        has_gained: The last round broke it, so the penalty need not stiffen.
    """

    x: Array
    multipliers: Array
    sizes: Array
    stiffness: Array
    residual: Array
    is_stuck: Array
    restoring: Array
    wants_chart: Array
    is_from_chart: Array
    last_decrease: Array
    lowest: Array
    has_gained: Array
    is_slow: Array

    @property
    def is_restoring(self) -> Array:
        return xp.any(self.restoring > 0)


class _Counts(NamedTuple):
    steps: Array
    escapes: Array
    evaluations: Array
    products: Array


class _Report(NamedTuple):
    status: Array
    finding: Array
    suspects: Array
    certificate: Certificate
    multipliers: Array


class _Outcome(NamedTuple):
    """What a verdict found.

    Attributes:
        ends: The solve ends at x.
        moves: It goes on from x, which is lower.
        has_landed: That was Newton's step, as the model predicted it.
        is_blocked: That step left the feasible set.
        value: That of f, where the verdict was made.
        counts: What the verdict adds.
    """

    ends: Array
    moves: Array
    has_landed: Array
    is_blocked: Array
    x: Array
    multipliers: Array
    value: Array
    decrease: Array
    counts: _Counts


class _Verdict(NamedTuple):
    evidence: Evidence
    kind: Array
    action: Array
    progress: Progress


class _Round(NamedTuple):
    iterate: _Iterate
    counts: _Counts
    record: Record
    is_running: Array
    report: _Report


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

    def solve(self) -> Solution:
        problem, x, none = self.problem, self.start.x, xp.int32(0)
        rows, allowed = allowed_misses(problem, x)
        zeros, endless = xp.zeros_like(rows), xp.full_like(self.start.grad_norm, math.inf)
        iterate = _Iterate(
            x,
            zeros,
            xp.abs(x),
            xp.full_like(endless, _FIRST_STIFFNESS),
            zeros + math.inf,
            xp.bool_(False),
            zeros,
            wants_chart=xp.all(xp.abs(problem.excess(rows)) <= allowed),
            is_from_chart=xp.bool_(False),
            last_decrease=endless,
            lowest=xp.full_like(self.start.value, math.inf),
            has_gained=xp.bool_(False),
            is_slow=xp.bool_(False),
        )
        is_finite = self.start.is_finite & xp.all(xp.isfinite(rows))
        is_sound = ~(xp.any(problem.limits.is_broken) | xp.any(problem.box.is_broken))
        first = _Round(
            iterate,
            _Counts(none, none, none + 1, none),
            self.monitor.begin(self._shown(self.start, none)),
            is_finite & is_sound,
            self._failure(x, zeros, xp.int32(Status.NON_FINITE)),
        )
        last = loop(lambda round: round.is_running, self._round, first)
        return self._solution(last)

    def _round(self, round: _Round) -> _Round:
        iterate, counts, record, is_real, _ = round
        x, no, zero = iterate.x, xp.bool_(False), xp.int32(0)
        units = units_at(self.problem, x, iterate.multipliers, iterate.sizes)
        has_steps = (counts.steps < self.max_steps) & ~xp.asarray(record.is_stopped)
        may_go_on = has_steps & (iterate.stiffness * self.problem.epsilon < 1)
        reason = xp.where(has_steps, xp.int32(Status.STALLED), xp.int32(Status.MAX_STEPS))

        nothing = _Counts(zero, zero, zero, zero)
        idle = _Outcome(
            no, no, no, no, x, iterate.multipliers, iterate.lowest, iterate.last_decrease, nothing
        )
        unexamined = no, idle, round.report

        def try_chart() -> tuple[Array, _Outcome, _Report]:
            # A row whose terms all vanish is met only at zero itself.
            has_vanished = (
                xp.abs(x) < self.problem.tolerance * iterate.sizes
            ) & ~iterate.has_gained
            near = self.problem.box.clip(xp.where(has_vanished, 0, x))
            chart = chart_near(self.problem, units, near, iterate.multipliers)
            is_valid = chart.is_valid
            found = when(
                is_valid,
                lambda: self._on_chart(chart, iterate, may_go_on, reason, round.report),
                unexamined[1:],
            )
            return is_valid, *found

        has_chart, outcome, report = when(iterate.wants_chart | ~may_go_on, try_chart, unexamined)
        rows, allowed = allowed_misses(self.problem, x)
        excess = self.problem.excess(rows)
        is_violated = ~has_chart & xp.any(xp.abs(excess) > allowed)
        outcome = when(
            is_violated & iterate.is_restoring & has_steps,
            lambda: self._on_violation(iterate, idle),
            outcome,
        )

        ends = outcome.ends | ~may_go_on
        status = xp.where(outcome.ends & outcome.has_landed, xp.int32(Status.INFEASIBLE), reason)
        report = when(
            ends & ~has_chart, lambda: self._failure(x, iterate.multipliers, status), report
        )
        iterate = _after(iterate, outcome, units, excess, has_chart, is_violated)
        counts = _Counts(*map(xp.add, counts, outcome.counts))
        counts = counts._replace(steps=counts.steps + has_steps)
        point = self.start._replace(x=iterate.x, grad_norm=report.certificate.grad_norm)
        record = self._note(record, point, counts, is_real & has_steps, iterate.multipliers)
        after = _Round(iterate, counts, record, ~ends, report)
        descends = is_real & ~ends & ~(has_chart & outcome.has_landed)
        return when(descends, lambda: self._descend(after, units, descends), after)

    def _examine(
        self, objective: Objective, x: Array, settings: VerdictSettings, decrease: Array, go: Array
    ) -> _Verdict:
        """With no solver between verdicts, the driver takes each Newton step that helps."""
        point, yes = objective.at(x), xp.bool_(True)
        sizes, tolerances = xp.abs(x), settings.tolerances
        progress = Progress(
            *(objective, tolerances, point, point, sizes, decrease),
            escape=True,
            has_steps=go,
            has_arrived=yes,
            is_done=yes,
            met_nan=~yes,
            is_busy=~yes,
            leaves_saddles=False,
        )
        evidence = examine(objective, point, settings, Effort(yes, sizes, progress.may_stop))
        kind = classify(evidence, tolerances)
        return _Verdict(evidence, *once((kind, next_action(kind, evidence, progress))), progress)

    def _counts(self, verdict: _Verdict, moves: Array) -> _Counts:
        evidence = verdict.evidence
        escapes = moves & (verdict.action == Action.ESCAPE) & evidence.search.curves_down
        return _Counts(xp.int32(0), xp.int32(escapes), evidence.evaluations, evidence.products)

    def _on_chart(
        self, chart: Chart, iterate: _Iterate, may_go_on: Array, reason: Array, blank: _Report
    ) -> tuple[_Outcome, _Report]:
        verdict = self._examine(
            chart.objective, chart.origin, self.settings, iterate.last_decrease, may_go_on
        )
        evidence, kind, action, progress = verdict
        newton = evidence.newton
        status = status_of(action, kind, evidence, progress)
        has_fled = has_run_away(self.start, chart.centre) & (status != Status.CONVERGED)
        status = xp.where(has_fled, xp.int32(Status.UNBOUNDED), status)
        is_final = (status == Status.CONVERGED) & (action == Action.STOP)
        is_final |= (status == Status.SADDLE) & ((action == Action.STOP) | (not self.escape))
        ends = is_final | (status == Status.UNBOUNDED) | ~may_go_on
        moves = ~ends & (action >= Action.NEWTON_STEP)

        def report() -> _Report:
            own = xp.where(status == Status.MAX_STEPS, reason, status)
            finding, suspects, *_ = diagnose(own, kind, evidence, progress)
            is_cornered = (finding == Finding.NAN_VALUE_AHEAD) | (finding == Finding.PINCHED)
            return _Report(
                own,
                xp.where(is_cornered, xp.int32(Finding.DEPENDENT), finding),
                suspects[: len(iterate.x)],
                certificate_on(chart, progress.point, evidence, kind, self.settings.tolerances),
                chart.shortest_multipliers(),
            )

        target = select(moves, target_of(action, evidence, progress), progress.point)
        stays_active = chart.rows_of(target.x) == chart.targets
        result, is_newton = newton.result, moves & (action == Action.NEWTON_STEP)
        is_planned = result.is_parabola | ~newton.fell | (result.ending == Ending.BOUNDS)
        outcome = _Outcome(
            ends,
            moves,
            has_landed=is_newton & is_planned,
            is_blocked=is_newton & ~is_planned & result.meets_nan,
            x=when(moves, lambda: chart.point_of(target.x), chart.centre.x),
            multipliers=xp.where(stays_active, chart.signed(chart.rows_of(target.grad)), 0),
            value=chart.centre.value,
            decrease=xp.where(is_newton, newton.prediction.reachable_decrease, math.inf),
            counts=self._counts(verdict, moves),
        )
        return outcome, when(ends, report, blank)

    def _on_violation(self, iterate: _Iterate, idle: _Outcome) -> _Outcome:
        """If it ends and ``has_landed``, no nearby point violates the constraints less."""
        zeros, yes = xp.zeros_like(iterate.multipliers), xp.bool_(True)
        penalty = Penalty(
            self.problem,
            zeros,
            iterate.restoring,
            xp.zeros_like(iterate.stiffness),
            iterate.x,
            0 * iterate.x,
        )
        settings = self.settings._replace(tolerances=requested(None, None))
        verdict = self._examine(penalty.objective, iterate.x, settings, iterate.last_decrease, yes)
        evidence, kind, action, progress = verdict
        noise = evidence.newton.prediction.noise.of_all
        moves = (action == Action.NEWTON_STEP) | ((action == Action.ESCAPE) & self.escape)
        return idle._replace(
            ends=~moves,
            moves=moves,
            has_landed=passes(kind, evidence) & (progress.point.value > CLEAR_GAIN * noise),
            x=xp.where(moves, target_of(action, evidence, progress).x, iterate.x),
            decrease=evidence.newton.prediction.reachable_decrease,
            counts=self._counts(verdict, moves),
        )

    def _descend(self, round: _Round, units: Units, active: Array) -> _Round:
        iterate, counts, problem = round.iterate, round.counts, self.problem
        x, is_restoring = iterate.x, iterate.is_restoring
        row_units = penalty_units(units, problem.excess(problem.linearized(x)[0]))
        softness = xp.where(
            is_restoring, iterate.restoring, row_units * xp.rsqrt(iterate.stiffness)
        )
        share, tether = (
            xp.asarray(~is_restoring, x.dtype),
            xp.sqrt(_TETHER / iterate.stiffness) * ~iterate.has_gained,
        )
        penalty = Penalty(problem, iterate.multipliers, softness, share, x, tether / units.weights)
        key = self.settings.key + counts.steps.astype(xp.uint32)
        draw = draws.scattered_like(seed_of(key), x)
        draw = xp.where(problem.box.blocks(x, draw), -draw, draw)
        kicked = xp.where(iterate.is_slow & self.escape, x + _KICK * units.sizes * draw, x)
        state = self.solver._start(penalty.objective.at(kicked), key)._replace(steps=counts.steps)

        def note(record: Record, state: State, is_real: Array) -> Record:
            point = Point(state.x, state.value, state.grad, state.grad_norm)
            return self._note(record, point, counts._replace(steps=state.steps), is_real)

        # The last step is kept for the move onto the constraints.
        state, record, estimate, _, has_settled, is_lost, _ = descend(
            penalty, units, self.solver, state, round.record, self.max_steps - 1, note, active
        )
        updates = has_settled & ~is_lost & ~is_restoring & ~state.non_finite
        residual = (estimate - iterate.multipliers) * softness * softness
        now, before = (vectors.max_abs(each / row_units) for each in (residual, iterate.residual))
        is_fast = (now < _FAST_RATE * before) & (now > problem.tolerance * units.radius)
        stiffens = is_lost | state.non_finite | (updates & ~is_fast & ~iterate.has_gained)
        is_slow = updates & ~(now <= _STUCK_RATE * before)
        factor = xp.where(stiffens, xp.where(is_slow, _LEAP, _STIFFENING), 1)
        factor = xp.where(
            ~has_settled & ~is_lost & (state.steps >= counts.steps + 50), _EASE, factor
        )
        x = xp.where(is_lost | state.non_finite, x, state.x)
        iterate = iterate._replace(
            x=x,
            multipliers=xp.where(updates & ~is_slow, estimate, iterate.multipliers),
            sizes=grown(iterate.sizes, x, units),
            stiffness=xp.maximum(iterate.stiffness * factor, _FIRST_STIFFNESS),
            residual=xp.where(updates, residual, iterate.residual),
            is_stuck=is_slow & (iterate.stiffness**2 * problem.epsilon >= 1),
            is_slow=(is_slow & (now > _NEAR * units.radius)) | state.non_finite,
            wants_chart=~is_lost,
            is_from_chart=xp.bool_(False),
        )
        counts = counts._replace(
            steps=state.steps,
            evaluations=counts.evaluations + state.evaluations,
            products=counts.products + state.hessian_products,
        )
        return round._replace(iterate=iterate, counts=counts, record=record)

    def _shown(self, point: Point, steps: Array) -> State:
        """A point as the monitor takes it."""
        state = self.solver._start(point, self.settings.key)
        return state._replace(x=self.problem.shaped(point.x), steps=steps)

    def _note(
        self,
        record: Record,
        point: Point,
        counts: _Counts,
        is_real: Array,
        multipliers: Array | None = None,
    ) -> Record:
        """The monitor sees f itself, and the gradient of the Lagrangian."""
        if not (self.monitor.watch.rows or self.monitor.watch.reaches_host):
            return record
        own = self.problem.at(point.x)
        if multipliers is not None:
            slopes = self.problem.linearized(own.x)[1].transposed_times(multipliers) - own.grad
            point = point._replace(grad_norm=vectors.norm(self.problem.box.feasible(own.x, slopes)))
        state = self._shown(point._replace(value=own.value), counts.steps)
        return self.monitor.note(record, state, counts.escapes, is_real)

    def _failure(self, x: Array, multipliers: Array, status: Array) -> _Report:
        """The report on a point that has no chart."""
        problem, point = self.problem, self.problem.at(x)
        rows, allowed = allowed_misses(problem, x)
        is_broken = problem.box.is_broken
        finding = first_that_holds(
            {
                Finding.BROKEN_BOUNDS: xp.any(is_broken),
                Finding.BROKEN_LIMITS: xp.any(problem.limits.is_broken),
                Finding.NAN_VALUE: ~xp.isfinite(point.value),
                Finding.NAN_GRADIENT: ~point.is_finite,
                Finding.NAN_CONSTRAINT: ~xp.all(xp.isfinite(rows + allowed)),
                Finding.VIOLATED: xp.any(xp.abs(problem.excess(rows)) > allowed),
            },
            otherwise=Finding.DEPENDENT,
        )
        is_nan = (finding == Finding.NAN_CONSTRAINT) & (status == Status.STALLED)
        return _Report(
            xp.where(is_nan, xp.int32(Status.NON_FINITE), status),
            finding,
            xp.where(xp.any(is_broken), is_broken, ~xp.isfinite(point.grad)).astype(x.dtype),
            certificate_without_chart(problem, x, self.settings.tolerances),
            multipliers,
        )

    def _solution(self, last: _Round) -> Solution:
        problem, counts, report = self.problem, last.counts, last.report
        point = problem.at(last.iterate.x)
        rows, allowed = allowed_misses(problem, point.x)
        excess, split = xp.abs(problem.excess(rows)), problem.constraints.layout.split
        culprits = problem.limits.is_broken | ~xp.isfinite(rows + allowed)
        culprits = xp.where(xp.any(culprits), culprits, excess > allowed)
        suspects = vectors.magnitudes(problem.unflatten(report.suspects))
        status = xp.where(last.record.is_stopped, xp.int32(Status.STOPPED), report.status)
        return Solution(
            x=problem.shaped(point.x),
            value=point.value,
            status=status,
            success=status == Status.CONVERGED,
            steps=counts.steps,
            escapes=counts.escapes,
            certificate=dataclasses.replace(report.certificate, violation=xp.max(excess)),
            evaluations=counts.evaluations,
            hessian_products=counts.products,
            aux=None,
            history=self.monitor.end(last.record, self._shown(point, counts.steps)),
            grad=problem.unflatten(point.grad),
            diagnosis=Diagnosis(
                report.finding, suspects, xp.bool_(self.escape), None, split(culprits)
            ),
            multipliers=split(report.multipliers),
        )


def _after(
    iterate: _Iterate,
    outcome: _Outcome,
    units: Units,
    excess: Array,
    has_chart: Array,
    is_violated: Array,
) -> _Iterate:
    """The iterate after a verdict, if there was one."""
    # A chart whose first step is blocked may hold the wrong rows, so the penalty's estimate stays.
    is_mistaken = outcome.is_blocked & ~iterate.is_from_chart
    follows = outcome.ends | (outcome.moves & ~is_mistaken)
    x = xp.where(follows, outcome.x, iterate.x)
    multipliers = xp.where(follows, outcome.multipliers, iterate.multipliers)

    softness = vectors.first_positive(units.lengths, penalty_units(units, excess))
    restoring = xp.where(iterate.is_stuck, softness, iterate.restoring)
    restoring = xp.where(is_violated, restoring, 0)
    is_restoring = xp.any(restoring > 0)
    return iterate._replace(
        x=x,
        multipliers=xp.where(is_restoring, 0, multipliers),
        sizes=grown(iterate.sizes, x, units),
        residual=xp.where(is_restoring | (outcome.counts.escapes > 0), math.inf, iterate.residual),
        is_stuck=xp.bool_(False),
        restoring=restoring,
        stiffness=xp.where(iterate.is_restoring & has_chart, _RESET, iterate.stiffness),
        is_slow=iterate.is_slow & ~has_chart,
        wants_chart=xp.bool_(True),
        is_from_chart=has_chart & follows,
        last_decrease=xp.where(follows, outcome.decrease, math.inf),
        lowest=xp.minimum(iterate.lowest, outcome.value),
        has_gained=follows & (outcome.value < iterate.lowest),
    )
