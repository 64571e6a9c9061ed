"""The general loop: let a solver step, pause for a verdict, and do what follows from it.

The inner loop only steps. Each outer round ends the solve or is followed by a step, the solver's or
the driver's, so ``max_steps`` bounds both loops.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, once, tree_map, when, xp
from jaxsaddle._function import Point
from jaxsaddle._model._scales import KnownHessian
from jaxsaddle._results._diagnosis import Diagnosis
from jaxsaddle._results._solution import Certificate, Status
from jaxsaddle._solve._decide import (
    Action,
    SolveContext,
    decide,
    is_finishing,
    situation_of,
    status_of,
    target_of,
)
from jaxsaddle._solve._descent import Descent, descend, first_descent
from jaxsaddle._solve._pause import Pace, first_pace
from jaxsaddle._solve._stage import Outcome, Position, Task
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle._verdict._certificate import blank_certificate, certificate_of
from jaxsaddle._verdict._classification import classify, is_in_doubt
from jaxsaddle._verdict._diagnose import Path, blank_diagnosis, diagnose
from jaxsaddle._verdict._evidence import examine
from jaxsaddle.linalg import _vectors as vectors

_DEAR_DELAY = 4  # Steps for each variable, before a look ahead is worth a Hessian by differences.


class _Round(NamedTuple):
    """The outer loop's state.

    Attributes:
        must_step: The next descent takes a step even if it starts at its goal.
        solver_disabled: The solver ended above the start, so only the driver moves from now on.
        has_gained: The solve has been below its start.
        last_decrease: What the last verdict predicted.
        report: The status, the certificate, the diagnosis and any doubt, once the solve has ended.
    """

    descent: Descent
    must_step: Array
    solver_disabled: Array
    has_gained: Array
    last_decrease: Array
    escapes: Array
    is_running: Array
    report: tuple[Array, Certificate, Diagnosis, Array]


@dataclasses.dataclass(frozen=True)
class Driver:
    """It goes on from a ``position`` that earlier stages have reached from the ``start``."""

    task: Task
    solver: Solver
    start: Point
    position: Position
    known: KnownHessian | None

    def solve(self) -> Outcome:
        start, position, no = self.start, self.position, xp.bool_(False)
        state, pace, record = first_descent(self.task, self.solver, position)
        sizes = tree_map(xp.maximum, pace.largest_sizes, vectors.magnitudes(start.x))
        descent = Descent(state, pace._replace(largest_sizes=sizes), record)
        certificate = blank_certificate(self.task.objective, start)
        report = xp.int32(0), certificate, blank_diagnosis(start), no
        unknown = xp.full_like(start.grad_norm, math.inf)
        first = _Round(descent, no, no, no, unknown, position.counts.escapes, ~no, report)

        last = loop(lambda round: round.is_running, self._round, first)
        point, counts, record, _ = last.descent.position(last.escapes)
        status, certificate, diagnosis, doubt = last.report
        status = xp.where(record.is_stopped, xp.int32(Status.STOPPED), status)
        return Outcome(*point[:3], status, counts, certificate, diagnosis, record.history, doubt)

    def _round(self, round: _Round) -> _Round:
        """In a batch, members that are no longer running go along."""
        objective, settings, _, _, monitor = self.task
        delay = _DEAR_DELAY * vectors.dimension(self.start.x) * objective.is_dear
        state, pace, record = descent = descend(
            self.task,
            self.solver,
            round.descent,
            round.escapes,
            round.must_step,
            round.is_running,
            origin=self.position.counts.steps + delay,
        )
        context, tolerances = self._context(descent, round), settings.tolerances
        effort = context.effort(is_thorough=pace.has_arrived | ~context.can_step)
        evidence = examine(
            objective.after(state.evaluations), context.point, settings, effort, self.known
        )
        kind, context = classify(evidence, tolerances), context.given(evidence)
        action = decide(situation_of(kind, evidence, context))
        kind, action, finishes = once((kind, action, is_finishing(evidence, context)))

        def report() -> tuple[Array, Certificate, Diagnosis, Array]:
            status = status_of(action, kind, evidence, context)
            certificate = certificate_of(objective, context.point, evidence, kind, tolerances)
            path = Path(self.start, context.point, context.largest_sizes, context.met_nan)
            found = diagnose(status, kind, evidence, objective, path)
            diagnosis = Diagnosis(*found, xp.bool_(self.task.escape))
            return (
                status,
                certificate,
                diagnosis,
                is_in_doubt(kind, context.point.value, evidence, tolerances),
            )

        is_running, moves = action >= Action.CONTINUE, action >= Action.NEWTON_STEP
        finishes &= action == Action.NEWTON_STEP
        solver_disabled = round.solver_disabled | (action == Action.RETURN_TO_START)
        escapes = round.escapes + ((action == Action.ESCAPE) & evidence.search.curves_down)
        state = state._replace(
            evaluations=state.evaluations + evidence.evaluations,
            hessian_products=state.hessian_products + evidence.products,
        )
        has_gained = round.has_gained | (state.lowest_value < self.start.value)
        target = target_of(action, evidence, context)
        restart = functools.partial(
            self._restart, state, pace, target, finishes, solver_disabled, has_gained
        )
        state, pace = either(moves, restart, (state, pace.backed_off()))
        record = monitor.note(
            record, point_of(state), state.steps, escapes, round.is_running & moves
        )
        decrease = evidence.newton.prediction.reachable_decrease
        return _Round(
            Descent(state, pace, record),
            must_step=~finishes,
            solver_disabled=solver_disabled,
            has_gained=has_gained,
            last_decrease=xp.where(action >= Action.ESCAPE, math.inf, decrease),
            escapes=escapes,
            is_running=is_running,
            report=when(~is_running, report, round.report),
        )

    def _context(self, descent: Descent, round: _Round) -> SolveContext:
        state, pace, _ = descent
        return SolveContext(
            self.task.objective,
            self.task.settings.tolerances,
            self.start,
            point_of(state),
            pace.largest_sizes,
            round.last_decrease,
            self.task.escape,
            has_steps=self.task.has_steps(state, descent.record),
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
        finishes: Array,
        solver_disabled: Array,
        has_gained: Array,
    ) -> tuple[State, Pace]:
        steps = old.steps + 1
        # A solver that diverged without ever gaining is a mistake to report.
        only_diverged = solver_disabled & old.non_finite & ~has_gained
        state = self.solver._start(
            target, self.task.settings.key + steps.astype(xp.uint32)
        )._replace(
            steps=steps,
            evaluations=old.evaluations,
            hessian_products=old.hessian_products,
            non_finite=only_diverged | ~target.is_finite,
            done=solver_disabled | (finishes & old.done),
        )
        fresh = first_pace(target, self.task.settings.tolerances.gtol)
        return state, fresh._replace(
            largest_sizes=tree_map(xp.maximum, pace.largest_sizes, fresh.largest_sizes),
            distance=xp.where(finishes, 0, fresh.distance),
        )
