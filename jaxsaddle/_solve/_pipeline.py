"""The stages of a solve, from a joined start to its outcome in the user's layout.

opening -> strict test -> done
                | not proved
                v
           the general loop: steps -> evidence -> classify -> decide
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax

from jaxsaddle._engine import Array, either, in_turn, select, when, when_needed, xp
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._misfit import first_non_finite
from jaxsaddle._model._definite import CholeskyModel, DefiniteModel, blank_curvature, definite_model
from jaxsaddle._model._scales import flattened
from jaxsaddle._model._tolerances import LanczosSettings, Tolerances, requested
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._solve._constrained._loop import ConstrainedDriver
from jaxsaddle._solve._descent import descend_to_end, short_loop
from jaxsaddle._solve._general_loop import Driver
from jaxsaddle._solve._method import Opening, short_steps
from jaxsaddle._solve._monitor import Monitor, Watch
from jaxsaddle._solve._stage import Counts, Outcome, Position, Task
from jaxsaddle._solve._start import point_to_start, unevaluated
from jaxsaddle._solve._strict_loop import strict_outcome, strict_solve
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._lbfgs import LBFGS
from jaxsaddle._verdict._certificate import split_certificate
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle._verdict._strict import StrictTest, strict_test
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Plan(NamedTuple):
    """What the program holds, and so part of the key of its compilation."""

    opening: Opening
    strict: bool
    escape: bool
    watch: Watch
    stops_after_opening: bool = False


class Options(NamedTuple):
    """What is traced, so that new values compile nothing."""

    solver: Solver
    key: jax.Array
    tolerances: Tolerances
    max_steps: Any
    lanczos: LanczosSettings


def solve_from(objective: Objective, x0: Vector, plan: Plan, options: Options) -> Outcome:
    layout = objective.traits.layout
    solver = options.solver._for_layout(layout)
    tolerances = solver._tolerances(options.tolerances)
    settings = VerdictSettings(tolerances, options.lanczos, options.key, not plan.escape)
    with contextlib.closing(Monitor(plan.watch, layout)) as monitor:
        task = Task(objective, settings, options.max_steps, plan.escape, monitor)
        if objective.constraints is not None:
            outcome = _with_constraints(task, solver, x0, plan.strict)
        elif plan.strict:
            outcome = _strictly(task, solver, x0, plan.opening)
        elif plan.opening is Opening.SHORT_LOOP:
            outcome = _short_loop_first(task, solver, x0, plan.stops_after_opening)
        elif plan.opening is Opening.LBFGS:
            outcome = in_turn(lambda: _generally(task, solver, *_opened(task, x0, plan.opening)))
        else:
            outcome = _generally(task, solver, *_opened(task, x0, plan.opening))
        history = monitor.end(outcome.history, outcome.counts.steps)
    return outcome._replace(
        x=layout.split(outcome.x),
        grad=layout.split(outcome.grad),
        success=outcome.status == Status.CONVERGED,
        certificate=split_certificate(layout, outcome.certificate),
        diagnosis=outcome.diagnosis._replace(
            suspects=layout.split(outcome.diagnosis.suspects),
            non_finite_residuals=_non_finite_residuals(objective, outcome),
        ),
        history=history,
    )


def _short_loop_first(task: Task, solver: Solver, x0: Array, is_alone: bool) -> Outcome:
    objective, gtol = task.objective, task.settings.tolerances.gtol

    def attempt() -> tuple[Position, StrictTest, Array]:
        short = task._replace(max_steps=xp.minimum(task.max_steps, short_steps(objective, len(x0))))
        record = task.monitor.begin(unevaluated(objective, x0))
        position, hessian, is_stuck = short_loop(short, x0, Counts.none(), record, gtol)
        model = CholeskyModel(objective, position.point, hessian, gtol)
        test = strict_test(objective, position.point, model, gtol)
        counts = position.counts.plus(test.evaluations, test.products)
        return position._replace(counts=counts), test, is_stuck

    def go_on() -> Outcome:
        start, (end, counts, record, has_arrived) = point_to_start(objective, x0), position
        starts_again = _has_misled(objective, start, position, test, is_stuck)
        starts_again &= counts.steps <= task.max_steps // 2
        point = select(starts_again | (counts.steps == 0), start, end)
        record = task.monitor.rewrite(record, point, counts.steps)
        has_arrived &= end.is_finite & ~starts_again
        return _generally(task, solver, start, Position(point, counts, record, has_arrived))

    position, test, is_stuck = in_turn(attempt)
    proved = strict_outcome(task, position, test, is_saddle=xp.bool_(False))
    if is_alone:
        return proved
    # With blanks for the proved members, XLA can drop the parts of their report that nobody reads.
    others = when_needed(~test.is_strict, go_on, xp.blank_like(proved))
    return select(test.is_strict, proved, others)


def _has_misled(
    objective: Objective, start: Point, position: Position, test: StrictTest, is_stuck: Array
) -> Array:
    """Whether the short loop has ended where the next solver would do worse than from the start.

    BFGS learns of a kink only by crossing it, so it must not start on one. And ``JᵀJ`` loses the
    weak directions that an SVD of ``J`` resolves, so a fit's singular end may be no minimum.
    """
    end = position.point
    is_near = test.is_definite & (
        test.decrease < objective.epsilon**0.5 * (start.value - end.value)
    )
    if objective.traits.residuals is None:
        return is_stuck & ~is_near
    is_saddle = vectors.max_abs(test.curvature.way_down(end.x)) > 0
    return (is_stuck & ~is_near) | (position.has_arrived & ~(test.is_definite | is_saddle))


def _opened(task: Task, x0: Vector, opening: Opening) -> tuple[Point, Position]:
    """The start, and the position after any steps of L-BFGS."""
    start, counts = (
        point_to_start(task.objective, x0),
        Counts.none()._replace(evaluations=xp.int32(1)),
    )
    position = Position(start, counts, task.monitor.begin(start), xp.bool_(False))
    if opening is Opening.LBFGS:  # Its steps can be tiny far from a minimum, so Newton's follow.
        position = descend_to_end(task, LBFGS(), position)._replace(has_arrived=xp.bool_(False))
    return start, position


def _generally(task: Task, solver: Solver, start: Point, position: Position) -> Outcome:
    return _unless_underflowed(task.objective, start, Driver(task, solver, start, position).solve())


def _strictly(task: Task, solver: Solver, x0: Vector, opening: Opening) -> Outcome:
    """A loose ``gtol`` must not stop the steps before the strict test can pass."""
    objective, (tolerances, lanczos, key, _) = task.objective, task.settings
    tight = task._replace(settings=task.settings._replace(tolerances=requested(None, None)))

    def by_short_loop(position: Position) -> tuple[Position, DefiniteModel]:
        point, counts, record, _ = position
        position, hessian, _ = short_loop(
            task, point.x, counts, record, tight.settings.tolerances.gtol
        )
        return position, CholeskyModel(objective, position.point, hessian, tolerances.gtol)

    def by_solver(position: Position) -> tuple[Position, DefiniteModel]:
        position = position._replace(point=objective.at(position.point.x))
        position = descend_to_end(tight, solver, position)
        return position, definite_model(objective, position.point, tolerances.gtol, lanczos, key)

    def solve() -> tuple[Position, StrictTest, Array]:
        if opening is Opening.SHORT_LOOP:
            start = unevaluated(objective, x0)
            position = Position(start, Counts.none(), task.monitor.begin(start), xp.bool_(False))
        else:
            position = _opened(tight, x0, opening)[1]
        descend = by_short_loop if opening is Opening.SHORT_LOOP else by_solver
        return strict_solve(task, descend, position, blank_curvature(x0, lanczos))

    return strict_outcome(task, *(solve() if opening is Opening.NONE else in_turn(solve)))


def _with_constraints(task: Task, solver: Solver, x0: Vector, strict: bool) -> Outcome:
    start = point_to_start(task.objective, x0)
    problem = Problem(task.objective, start.x)
    outcome = ConstrainedDriver(problem, solver, flattened(start), *task[1:]).solve()
    outcome = _unless_underflowed(task.objective, start, outcome)
    if not strict:
        return outcome
    is_refused = (outcome.status == Status.CONVERGED) & ~outcome.certificate.is_strict
    return select(is_refused, _as_failure(outcome, Finding.NOT_STRICT), outcome)


def _as_failure(outcome: Outcome, finding: Finding) -> Outcome:
    diagnosis = outcome.diagnosis._replace(finding=xp.int32(finding))
    return outcome._replace(status=xp.int32(Status.STALLED), diagnosis=diagnosis)


def _unless_underflowed(objective: Objective, start: Point, outcome: Outcome) -> Outcome:
    """Residuals whose squares underflow from the start only seem to be fitted."""
    if not objective.traits.residuals:
        return outcome
    info = xp.finfo(start.value.dtype)
    is_faint = (outcome.status == Status.CONVERGED) & (start.value < info.tiny / info.eps)
    has_underflowed = when(
        is_faint, lambda: vectors.max_abs(objective.residuals(outcome.x).entries) > 0, is_faint
    )
    unproved = dataclasses.replace(
        outcome.certificate, is_strict=xp.bool_(False), kind=xp.int32(Kind.UNPROVED)
    )
    failed = _as_failure(outcome._replace(certificate=unproved), Finding.UNDERFLOW)
    return select(has_underflowed, failed, outcome)


def _non_finite_residuals(objective: Objective, outcome: Outcome) -> Vector | None:
    layout = objective.traits.residuals
    if layout is None:
        return None
    none = layout.structure.unflatten(xp.zeros(len(s) + 1, xp.int32) for s in layout.shapes)
    return either(
        ~xp.isfinite(outcome.value),
        lambda: first_non_finite(objective.residuals(outcome.x).entries),
        none,
    )
