"""The stages of a solve, from a joined start to its outcome in the user's layout.

opening -> strict test -> done
                | not proved
                v
           the general loop: steps -> rays and kick -> classify -> decide
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsaddle._constraints._loop import WarmStart
from jaxsaddle._engine import Array, either, in_turn, select, when, when_needed, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._call import Call
from jaxsaddle._function._misfit import first_non_finite
from jaxsaddle._function._numpy._objective import NumPyObjective
from jaxsaddle._model._scales import KnownHessian
from jaxsaddle._model._tolerances import LanczosSettings, Tolerances
from jaxsaddle._results._counts import STEP_EVALUATIONS, Counts
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._solve._general_loop import Driver
from jaxsaddle._solve._interrupt import interruptible
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._monitor import Monitor, Watch
from jaxsaddle._solve._opening import after_short_attempt, opened, short_attempt
from jaxsaddle._solve._rounds import calibrated_short_attempt, solve_in_rounds
from jaxsaddle._solve._stage import Outcome, Position, Task, refused
from jaxsaddle._solve._strict_loop import solve_strictly, strict_outcome
from jaxsaddle._solve._with_constraints import solve_with_constraints
from jaxsaddle._solvers._base import Solver
from jaxsaddle._verdict._certificate import split_certificate
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Plan(NamedTuple):
    """What the program holds, and so part of the key of its compilation.

    A ``search`` takes the place of the stages that minimise, and reads the options' ``hints``.
    """

    opening: Opening
    strict: bool
    escape: bool
    watch: Watch
    stops_after_opening: bool = False
    search: "Callable[[Task, Vector, Options], Outcome] | None" = None


class Options(NamedTuple):
    """What is traced, so that new values compile nothing."""

    solver: Solver
    key: jax.Array
    tolerances: Tolerances
    max_steps: Any
    lanczos: LanczosSettings
    earlier: Counts | None = None  # Those of an attempt that this one follows.
    warm: WarmStart | None = None
    max_evaluations: Any = None
    hints: Any = None


def run_pipeline(call: Call, plan: Plan, options: Options, jit: bool | None) -> Outcome:
    solve = solve_from if call.is_traced else _solve_sparingly
    run = functools.partial(call.as_constants().run, solve, (plan,), options, jit=jit)
    return interruptible(run) if plan.watch.reaches_host else run()


def _solve_sparingly(objective: NumPyObjective, x0: Array, plan: Plan, options: Options) -> Outcome:
    if options.max_evaluations is not None:
        objective.function.calls.limit = options.max_evaluations
    return solve_from(objective, x0, plan, options._replace(max_evaluations=None), _in_rounds)


def _in_rounds(task: Task, x0: Array, plan: Plan, options: Options) -> Outcome:
    def stages(task: Task, x: Array, last: Outcome | None) -> Outcome:
        if last is None:
            return _stages(task, x, plan, options)
        parts = [xp.ravel(leaf) for leaf in jax.tree.leaves(last.multipliers)]
        warm = WarmStart(xp.concatenate(parts), last.status == Status.CONVERGED) if parts else None
        opening = plan.opening if plan.strict or parts else Opening.NONE
        later = options._replace(earlier=last.counts, warm=warm)
        return _stages(task, x, plan._replace(opening=opening), later)

    return solve_in_rounds(task, x0, stages)


def _stages(task: Task, x0: Vector, plan: Plan, options: Options) -> Outcome:
    if plan.search is not None:
        return _unless_spent(task.objective, plan.search(task, x0, options))
    solver = options.solver._for_layout(task.objective.traits.layout)
    if task.objective.constraints is not None:
        return _with_constraints(task, x0, plan, options)
    if plan.strict:
        outcome = solve_strictly(task, solver, x0, plan.opening, options.earlier)
        return _unless_spent(task.objective, outcome, is_proved=outcome.certificate.is_strict)
    if plan.opening is Opening.SHORT_LOOP:
        return _short_loop_first(task, solver, x0, plan.stops_after_opening)
    if plan.opening is Opening.LBFGS:
        return in_turn(lambda: _generally(task, solver, *opened(task, x0, plan.opening)))
    return _generally(task, solver, *opened(task, x0, plan.opening, options.earlier))


def solve_from(
    objective: Objective,
    x0: Vector,
    plan: Plan,
    options: Options,
    stages: Callable[[Task, Vector, Plan, Options], Outcome] = _stages,
) -> Outcome:
    layout = objective.traits.layout
    tolerances = options.solver._tolerances(options.tolerances)
    settings = VerdictSettings(tolerances, options.lanczos, options.key, not plan.escape)
    objective = dataclasses.replace(objective, allowance=options.max_evaluations)
    with contextlib.closing(Monitor(plan.watch, layout)) as monitor:
        task = Task(objective, settings, options.max_steps, plan.escape, monitor)
        outcome = stages(task, x0, plan, options)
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
    first = (
        calibrated_short_attempt if isinstance(task.objective, NumPyObjective) else short_attempt
    )
    attempt = in_turn(lambda: first(task, x0))
    proved = strict_outcome(task, attempt.position, attempt.test, is_saddle=xp.bool_(False))
    if is_alone:
        return proved
    known = KnownHessian(attempt.position.point.x, attempt.hessian)
    # With blanks for the proved members, XLA can drop the parts of their report that nobody reads.
    others = when_needed(
        ~attempt.test.is_strict,
        lambda: _generally(task, solver, *after_short_attempt(task, x0, attempt), known),
        xp.blank_like(proved),
    )
    return select(attempt.test.is_strict, proved, others)


def _generally(
    task: Task, solver: Solver, start: Point, position: Position, known: KnownHessian | None = None
) -> Outcome:
    outcome = Driver(task, solver, start, position, known).solve()
    return _unless_spent(task.objective, _unless_underflowed(task.objective, start, outcome))


def _with_constraints(task: Task, x0: Vector, plan: Plan, options: Options) -> Outcome:
    solver = None if plan.opening is Opening.INTERIOR_POINT else options.solver
    start = options.warm, options.earlier or Counts.none()

    def solve() -> Outcome:
        flags = plan.strict, plan.strict or plan.stops_after_opening
        first, outcome = solve_with_constraints(task, solver, x0, *start, *flags)
        return _unless_underflowed(task.objective, first, outcome)

    outcome = in_turn(solve)
    outcome = _unless_spent(task.objective, outcome)
    if not plan.strict:
        return outcome
    is_refused = (outcome.status == Status.CONVERGED) & ~outcome.certificate.is_strict
    is_refused |= outcome.status == Status.STALLED
    return select(is_refused, _as_failure(outcome, Finding.NOT_STRICT), outcome)


def _as_failure(outcome: Outcome, finding: Finding) -> Outcome:
    diagnosis = outcome.diagnosis._replace(finding=xp.int32(finding))
    return outcome._replace(status=xp.int32(Status.STALLED), diagnosis=diagnosis)


def _unless_spent(objective: Objective, outcome: Outcome, is_proved: Any = False) -> Outcome:
    """A verdict that the evaluations may have cut short shows nothing."""
    if objective.allowance is None:
        return outcome
    counts = is_proved | objective.affords(outcome.counts.evaluations + STEP_EVALUATIONS)
    counts |= outcome.status == Status.STOPPED
    return select(counts, outcome, refused(outcome, Status.MAX_STEPS, Finding.OUT_OF_EVALUATIONS))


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
