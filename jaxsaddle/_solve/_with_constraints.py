"""A constrained solve as a stage of the pipeline."""

from jaxsaddle._constraints._choice import sparse_algebra
from jaxsaddle._constraints._dense_algebra import DenseAlgebra
from jaxsaddle._constraints._examination import Examiner
from jaxsaddle._constraints._interior_method import InteriorMethod
from jaxsaddle._constraints._iterate import Method
from jaxsaddle._constraints._loop import WarmStart, solve_constrained
from jaxsaddle._constraints._on_chart import constrained_certificate
from jaxsaddle._constraints._penalty_method import PenaltyMethod
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._engine import xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._sparse_objective import SparseObjective
from jaxsaddle._model._scales import flattened
from jaxsaddle._results._counts import Counts
from jaxsaddle._results._diagnosis import Diagnosis
from jaxsaddle._results._solution import Certificate, Status
from jaxsaddle._solve._monitor import UNWATCHED, Monitor
from jaxsaddle._solve._stage import Outcome, Task
from jaxsaddle._solve._start import point_to_start
from jaxsaddle._solvers._base import Solver
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def solve_with_constraints(
    task: Task,
    solver: Solver | None,
    x0: Vector,
    warm: WarmStart | None,
    earlier: Counts,
    strict: bool,
    is_brief: bool,
) -> tuple[Point, Outcome]:
    """The flat start, and the outcome. A ``solver`` descends on the penalty.

    If it ``is_brief``, it leaves out the general verdict wherever a proof can do without.
    """
    objective, settings, max_steps, escape, monitor = task
    assert objective.constraints is not None
    is_sparse = isinstance(objective, SparseObjective)
    problem = Problem(objective, x0, is_dense=True if solver is None and not is_sparse else None)
    start = point_to_start(problem.flat_objective, vectors.flatten(x0)[0])
    tracker = Tracker(problem, max_steps, monitor.note if monitor.watch.is_on else None, objective)
    is_brief = is_brief and solver is None and problem.is_exact
    method: Method
    if solver is None:
        algebra = (is_sparse and sparse_algebra(problem, start.x)) or DenseAlgebra(problem)
        kicks = escape and ((strict and is_brief) or not problem.is_dense)
        method = InteriorMethod(tracker, algebra, start, settings, strict and is_brief, kicks)
    else:
        method = PenaltyMethod(tracker, solver, settings.key, escape)
    examiner = None if is_brief else Examiner(method, tracker, start, settings, escape)
    record = monitor.begin(start._replace(x=problem.shaped(start.x)))
    progress = Progress(earlier.plus(1, 0), record)
    point, report, (counts, record) = solve_constrained(
        method, examiner, tracker, settings.tolerances, start, warm, progress
    )
    split = objective.constraints.layout.split
    suspects = vectors.magnitudes(problem.unflatten(report.suspects))
    return start, Outcome(
        x=problem.shaped(point.x),
        value=point.value,
        grad=problem.unflatten(point.grad),
        status=report.status,
        counts=counts,
        certificate=report.certificate,
        history=record.history,
        diagnosis=Diagnosis(report.finding, suspects, xp.bool_(escape), None, split(report.rows)),
        multipliers=split(report.multipliers),
    )


def certify_with_constraints(
    objective: Objective, point: Point, settings: VerdictSettings
) -> Certificate:
    """A sparse problem tries the proof first, as a solve that has no steps."""
    if isinstance(objective, SparseObjective) and point.is_finite:
        task = Task(
            objective, settings, xp.int32(0), False, Monitor(UNWATCHED, objective.traits.layout)
        )
        outcome = solve_with_constraints(task, None, point.x, None, Counts.none(), False, True)[1]
        if outcome.status == Status.CONVERGED:
            return outcome.certificate
    return constrained_certificate(Problem(objective, point.x), flattened(point), settings)
