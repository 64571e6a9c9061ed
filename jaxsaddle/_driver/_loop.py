"""The one loop: let a solver step, pause for a verdict, and do what follows from it.

The inner loop only steps. Each outer round ends the solve or is followed by a step, the solver's or
the driver's, so ``max_steps`` bounds both loops.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import loop, once, select
from jaxsaddle._diagnosis import Diagnosis
from jaxsaddle._driver._monitor import Monitor, Record
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solution import Certificate, Solution, Status
from jaxsaddle._solvers._base import Solver, State, point_of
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
    must_step: jax.Array
    is_dismissed: jax.Array
    promise: jax.Array
    escapes: jax.Array
    status: jax.Array
    certificate: Certificate
    diagnosis: Diagnosis


@dataclasses.dataclass(frozen=True)
class Driver:
    objective: Objective
    solver: Solver
    start: Point
    request: Request
    max_steps: jax.Array
    escape: bool
    monitor: Monitor

    def solve(self) -> Solution:
        start, no = self.start, jnp.bool_(False)
        state = self.solver._start(start, self.request.key)
        pace = first_pace(start, self.request.tolerances.gtol)
        descent = _Descent(state, pace, self.monitor.begin(state))
        promise = jnp.full_like(start.grad_norm, jnp.inf)
        report = blank_report(self.objective, start)
        first = _Round(descent, no, no, promise, jnp.int32(0), jnp.int32(RUNNING), *report)

        last = loop(lambda round: round.status == RUNNING, self._round, first)
        state, _, record = last.descent
        status = jnp.where(record.is_stopped, Status.STOPPED, last.status)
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
        restarted, new_pace = self._restart(
            state, pace, situation.target(verdict, decision), decision, is_dismissed
        )
        state, pace = select(decision.moves, (restarted, new_pace), (state, pace.backed_off()))
        record = self.monitor.note(record, state, escapes, active & decision.moves)
        return _Round(
            _Descent(state, pace, record),
            must_step=~decision.is_finishing,
            is_dismissed=is_dismissed,
            promise=jnp.where(
                decision.is_escape | decision.goes_back, jnp.inf, verdict.slope.promise.reachable
            ),
            escapes=escapes,
            status=decision.status,
            certificate=certificate_of(self.objective, point, verdict, self.request.tolerances),
            diagnosis=situation.diagnose(verdict, decision.status),
        )

    def _descend(self, round: _Round, active: jax.Array) -> _Descent:
        tolerances = self.request.tolerances

        def proceed(descent: _Descent) -> jax.Array:
            state, pace, _ = descent
            owed = round.must_step & (state.steps == round.descent.state.steps)
            has_arrived = pace.has_arrived & ~jnp.asarray(self.solver._is_busy(state.memory))
            wanted = owed | ~(has_arrived | is_check_due(state.steps))
            return active & wanted & ~state.done & self._has_steps(descent)

        def step(descent: _Descent) -> _Descent:
            state = self.solver._advance(self.objective, descent.state, tolerances)
            points = point_of(descent.state), point_of(state)
            pace = paced(self.objective, descent.pace, *points, tolerances.gtol)
            record = self.monitor.note(descent.record, state, round.escapes, proceed(descent))
            return _Descent(state, pace, record)

        return loop(proceed, step, round.descent)

    def _has_steps(self, descent: _Descent) -> jax.Array:
        return (descent.state.steps < self.max_steps) & ~jnp.asarray(descent.record.is_stopped)

    def _situation(self, descent: _Descent, last_promise: jax.Array) -> Situation:
        state, pace, _ = descent
        return Situation(
            self.objective,
            self.request.tolerances,
            self.start,
            point_of(state),
            pace.reach,
            last_promise,
            self.escape,
            has_steps=self._has_steps(descent),
            is_done=state.done,
            is_broken=state.non_finite,
            is_busy=jnp.asarray(self.solver._is_busy(state.memory)),
            leaves_saddles=self.solver._leaves_saddles(state.memory),
        )

    def _restart(
        self, old: State, pace: Pace, target: Point, decision: Decision, is_dismissed: jax.Array
    ) -> tuple[State, Pace]:
        steps = old.steps + 1
        state = self.solver._start(target, self.request.key + steps.astype(jnp.uint32))._replace(
            steps=steps,
            evaluations=old.evaluations,
            hessian_products=old.hessian_products,
            done=is_dismissed | (decision.is_finishing & old.done),
        )
        fresh = first_pace(target, self.request.tolerances.gtol)
        return state, fresh._replace(
            reach=jax.tree.map(jnp.maximum, pace.reach, fresh.reach),
            distance=jnp.where(decision.is_finishing, 0, fresh.distance),
        )
