"""The one loop: let a solver step, pause for a verdict, and do what follows from it.

The inner loop only steps. Each outer round ends the solve or is followed by a step, the solver's or
the driver's, so ``max_steps`` bounds both loops.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

from jaxsaddle._driver._monitor import Monitor, Record
from jaxsaddle._engine import Array, either, loop, once, tree_map, xp
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._objective import Objective, Point
from jaxsaddle._results._diagnosis import Diagnosis
from jaxsaddle._results._solution import Certificate, Solution, Status
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle._tracing._dispatch import on_device_if_long
from jaxsaddle._verdict._certificate import blank_report, certificate_of
from jaxsaddle._verdict._ending import RUNNING, Decision, Situation
from jaxsaddle._verdict._pause import Pace, first_pace, is_check_due, paced
from jaxsaddle._verdict._rule import Occasion, Request, examine


class _Descent(NamedTuple):
    state: State
    pace: Pace
    record: Record


class _Round(NamedTuple):
    """The outer loop's state.

    Attributes:
        must_step: The next descent takes a step even if it starts at its goal.
        is_dismissed: The solver ended above the start, so only the driver moves from now on.
    """

    descent: _Descent
    must_step: Array
    is_dismissed: Array
    promise: Array
    escapes: Array
    status: Array
    certificate: Certificate
    diagnosis: Diagnosis


@dataclasses.dataclass(frozen=True)
class Driver:
    objective: Objective
    solver: Solver
    start: Point
    request: Request
    max_steps: Array
    escape: bool
    monitor: Monitor

    def solve(self) -> Solution:
        start, no = self.start, xp.bool_(False)
        state = self.solver._start(start, self.request.key)
        pace = first_pace(start, self.request.tolerances.gtol)
        descent = _Descent(state, pace, self.monitor.begin(state))
        promise = xp.full_like(start.grad_norm, math.inf)
        report = blank_report(self.objective, start)
        first = _Round(descent, no, no, promise, xp.int32(0), xp.int32(RUNNING), *report)

        last = loop(lambda round: round.status == RUNNING, self._round, first)
        state, _, record = last.descent
        status = xp.where(record.is_stopped, xp.int32(Status.STOPPED), last.status)
        return Solution(
            x=state.x,
            value=state.value,
            status=status,
            success=status == Status.CONVERGED,
            steps=state.steps,
            escapes=last.escapes,
            certificate=last.certificate,
            evaluations=state.evaluations,
            hessian_products=state.hessian_products,
            aux=None,
            history=self.monitor.end(record, state),
            grad=state.grad,
            diagnosis=last.diagnosis,
        )

    def _round(self, round: _Round) -> _Round:
        active = round.status == RUNNING  # In a batch, finished members run along.
        state, pace, record = descent = self._descend(round, active)
        point, situation = point_of(state), self._situation(descent, round.promise)
        is_thorough = pace.has_arrived | ~situation.can_step
        occasion = Occasion(is_thorough, pace.reach, situation.is_last)
        verdict = examine(self.objective, point, self.request, occasion)
        decision = once(situation.decide(verdict))

        state = state._replace(
            evaluations=state.evaluations + verdict.evaluations,
            hessian_products=state.hessian_products + verdict.products,
        )
        escapes, is_dismissed = (
            round.escapes + decision.is_escape,
            round.is_dismissed | decision.goes_back,
        )
        target = situation.target(verdict, decision)
        restart = functools.partial(self._restart, state, pace, target, decision, is_dismissed)
        state, pace = either(decision.moves, restart, (state, pace.backed_off()))
        record = self.monitor.note(record, state, escapes, active & decision.moves)
        report = either(
            decision.status != RUNNING,
            lambda: (
                certificate_of(self.objective, point, verdict, self.request.tolerances),
                situation.diagnose(verdict, decision.status),
            ),
            (round.certificate, round.diagnosis),
        )
        return _Round(
            _Descent(state, pace, record),
            must_step=~decision.is_finishing,
            is_dismissed=is_dismissed,
            promise=xp.where(
                decision.is_escape | decision.goes_back, math.inf, verdict.slope.promise.reachable
            ),
            escapes=escapes,
            status=decision.status,
            certificate=report[0],
            diagnosis=report[1],
        )

    def _descend(self, round: _Round, active: Array) -> _Descent:
        """A long solve on NumPy compiles its steps, unless each of them calls Python anyway."""
        watch, program = self.monitor.watch, self.objective.function.evaluate
        problem = self.objective, self.solver, self.request.tolerances, self.max_steps
        arguments = *problem, round.descent, round.must_step, round.escapes, active
        if watch.reaches_host:
            return _descend(self.monitor, *arguments)
        return on_device_if_long(program, _descend, *arguments, settings=(self.monitor,))

    def _situation(self, descent: _Descent, last_promise: Array) -> Situation:
        state, pace, _ = descent
        return Situation(
            self.objective,
            self.request.tolerances,
            self.start,
            point_of(state),
            pace.reach,
            last_promise,
            self.escape,
            has_steps=_has_steps(descent, self.max_steps),
            is_done=state.done,
            is_broken=state.non_finite,
            is_busy=xp.asarray(self.solver._is_busy(state.memory)),
            leaves_saddles=self.solver._leaves_saddles(state.memory),
        )

    def _restart(
        self, old: State, pace: Pace, target: Point, decision: Decision, is_dismissed: Array
    ) -> tuple[State, Pace]:
        steps = old.steps + 1
        state = self.solver._start(target, self.request.key + steps.astype(xp.uint32))._replace(
            steps=steps,
            evaluations=old.evaluations,
            hessian_products=old.hessian_products,
            done=is_dismissed | (decision.is_finishing & old.done),
        )
        fresh = first_pace(target, self.request.tolerances.gtol)
        return state, fresh._replace(
            reach=tree_map(xp.maximum, pace.reach, fresh.reach),
            distance=xp.where(decision.is_finishing, 0, fresh.distance),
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
