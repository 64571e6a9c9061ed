"""The one loop: let a solver step, pause for a verdict, and do what follows from it.

The inner loop only steps. Each outer round ends the solve or is followed by a step, the solver's or
the driver's, so ``max_steps`` bounds both loops.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, once, tree_map, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._tracing._dispatch import on_device_if_long
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._diagnosis import Diagnosis
from jaxsaddle._results._solution import Certificate, Solution, Status
from jaxsaddle._solve._decide import Action, SolveContext, decide, status_of, target_of
from jaxsaddle._solve._diagnose import blank_diagnosis, diagnose
from jaxsaddle._solve._monitor import Monitor, Record
from jaxsaddle._solve._pause import Pace, first_pace, is_check_due, paced
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle._verdict._certificate import blank_certificate, certificate_of
from jaxsaddle._verdict._classification import classify
from jaxsaddle._verdict._evidence import Effort, VerdictSettings, examine


class _Descent(NamedTuple):
    state: State
    pace: Pace
    record: Record


class _Round(NamedTuple):
    """The outer loop's state.

    Attributes:
        must_step: The next descent takes a step even if it starts at its goal.
        solver_disabled: The solver ended above the start, so only the driver moves from now on.
        has_gained: The solve has been below its start.
        last_decrease: What the last verdict predicted.
        report: The status, the certificate and the diagnosis, once the solve has ended.
    """

    descent: _Descent
    must_step: Array
    solver_disabled: Array
    has_gained: Array
    last_decrease: Array
    escapes: Array
    is_running: Array
    report: tuple[Array, Certificate, Diagnosis]


@dataclasses.dataclass(frozen=True)
class Driver:
    objective: Objective
    solver: Solver
    start: Point
    settings: VerdictSettings
    max_steps: Array
    escape: bool
    monitor: Monitor

    def solve(self) -> Solution:
        start, no, none = self.start, xp.bool_(False), xp.int32(0)
        state = self.solver._start(start, self.settings.key)
        pace = first_pace(start, self.settings.tolerances.gtol)
        descent = _Descent(state, pace, self.monitor.begin(state))
        report = none, blank_certificate(self.objective, start), blank_diagnosis(start)
        first = _Round(
            descent, no, no, no, xp.full_like(start.grad_norm, math.inf), none, ~no, report
        )

        last = loop(lambda round: round.is_running, self._round, first)
        (state, _, record), (status, certificate, diagnosis) = last.descent, last.report
        status = xp.where(record.is_stopped, xp.int32(Status.STOPPED), status)
        return Solution(
            x=state.x,
            value=state.value,
            status=status,
            success=status == Status.CONVERGED,
            steps=state.steps,
            escapes=last.escapes,
            certificate=certificate,
            evaluations=state.evaluations,
            hessian_products=state.hessian_products,
            aux=None,
            history=self.monitor.end(record, state),
            grad=state.grad,
            diagnosis=diagnosis,
        )

    def _round(self, round: _Round) -> _Round:
        """In a batch, members that are no longer running go along."""
        state, pace, record = descent = self._descend(round, round.is_running)
        context, tolerances = self._context(descent, round), self.settings.tolerances
        effort = Effort(pace.has_arrived | ~context.can_step, pace.largest_sizes, context.may_stop)
        evidence = examine(self.objective, context.point, self.settings, effort)
        kind = classify(evidence, tolerances)
        is_finishing = context.use_of(evidence.newton).is_finishing
        kind, action, is_finishing = once((kind, decide(kind, evidence, context), is_finishing))

        def report() -> tuple[Array, Certificate, Diagnosis]:
            status = status_of(action, kind, evidence, context)
            certificate = certificate_of(self.objective, context.point, evidence, kind, tolerances)
            return status, certificate, diagnose(status, kind, evidence, context)

        is_running, moves = action >= Action.CONTINUE, action >= Action.NEWTON_STEP
        is_finishing &= action == Action.NEWTON_STEP
        solver_disabled = round.solver_disabled | (action == Action.RETURN_TO_START)
        escapes = round.escapes + ((action == Action.ESCAPE) & evidence.search.curves_down)
        state = state._replace(
            evaluations=state.evaluations + evidence.evaluations,
            hessian_products=state.hessian_products + evidence.products,
        )
        has_gained = round.has_gained | (state.lowest_value < self.start.value)
        target = target_of(action, evidence, context)
        restart = functools.partial(
            self._restart, state, pace, target, is_finishing, solver_disabled, has_gained
        )
        state, pace = either(moves, restart, (state, pace.backed_off()))
        record = self.monitor.note(record, state, escapes, round.is_running & moves)
        decrease = evidence.newton.prediction.reachable_decrease
        return _Round(
            _Descent(state, pace, record),
            must_step=~is_finishing,
            solver_disabled=solver_disabled,
            has_gained=has_gained,
            last_decrease=xp.where(action >= Action.ESCAPE, math.inf, decrease),
            escapes=escapes,
            is_running=is_running,
            report=when(~is_running, report, round.report),
        )

    def _descend(self, round: _Round, active: Array) -> _Descent:
        """A long solve on NumPy compiles its steps, unless each of them calls Python anyway."""
        watch, program = self.monitor.watch, self.objective.function.evaluate
        problem = self.objective, self.solver, self.settings.tolerances, self.max_steps
        arguments = *problem, round.descent, round.must_step, round.escapes, active
        if watch.reaches_host:
            return _descend(self.monitor, *arguments)
        return on_device_if_long(program, _descend, *arguments, settings=(self.monitor,))

    def _context(self, descent: _Descent, round: _Round) -> SolveContext:
        state, pace, _ = descent
        return SolveContext(
            self.objective,
            self.settings.tolerances,
            self.start,
            point_of(state),
            pace.largest_sizes,
            round.last_decrease,
            self.escape,
            has_steps=_has_steps(descent, self.max_steps),
            has_arrived=pace.has_arrived,
            is_done=state.done,
            met_nan=state.non_finite,
            is_busy=xp.asarray(self.solver._is_busy(state.memory)),
            leaves_saddles=self.solver._leaves_saddles(state.memory),
        )

    def _restart(
        self,
        old: State,
        pace: Pace,
        target: Point,
        is_finishing: Array,
        solver_disabled: Array,
        has_gained: Array,
    ) -> tuple[State, Pace]:
        steps = old.steps + 1
        # A solver that diverged without ever gaining is a mistake to report.
        only_diverged = solver_disabled & old.non_finite & ~has_gained
        state = self.solver._start(target, self.settings.key + steps.astype(xp.uint32))._replace(
            steps=steps,
            evaluations=old.evaluations,
            hessian_products=old.hessian_products,
            non_finite=only_diverged | ~target.is_finite,
            done=solver_disabled | (is_finishing & old.done),
        )
        fresh = first_pace(target, self.settings.tolerances.gtol)
        return state, fresh._replace(
            largest_sizes=tree_map(xp.maximum, pace.largest_sizes, fresh.largest_sizes),
            distance=xp.where(is_finishing, 0, fresh.distance),
        )


def _descend(
    monitor: Monitor,
    objective: Objective,
    solver: Solver,
    tolerances: Tolerances,
    max_steps: Array,
    first: _Descent,
    must_step: Array,
    escapes: Array,
    active: Array,
) -> _Descent:
    """The inner loop."""

    def proceed(descent: _Descent) -> Array:
        state, pace, _ = descent
        owed = must_step & (state.steps == first.state.steps)
        has_arrived = pace.has_arrived & ~xp.asarray(solver._is_busy(state.memory))
        wanted = owed | ~(has_arrived | is_check_due(state.steps))
        return active & wanted & ~state.done & _has_steps(descent, max_steps)

    def step(descent: _Descent) -> _Descent:
        state = solver._advance(objective, descent.state, tolerances)
        points = point_of(descent.state), point_of(state)
        pace = paced(objective, descent.pace, *points, tolerances.gtol)
        return _Descent(state, pace, monitor.note(descent.record, state, escapes, proceed(descent)))

    return loop(proceed, step, first)


def _has_steps(descent: _Descent, max_steps: Array) -> Array:
    return (descent.state.steps < max_steps) & ~xp.asarray(descent.record.is_stopped)
