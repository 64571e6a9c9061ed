"""A constrained solve as a stage of the pipeline."""

from jaxsaddle._constraints._choice import sparse_algebra
from jaxsaddle._constraints._dense_algebra import DenseAlgebra
from jaxsaddle._constraints._examination import Examiner
from jaxsaddle._constraints._interior_method import InteriorMethod
from jaxsaddle._constraints._iterate import Method
from jaxsaddle._constraints._loop import WarmStart, solve_constrained
from jaxsaddle._constraints._penalty_method import PenaltyMethod
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._engine import xp
from jaxsaddle._function import Point
from jaxsaddle._function._sparse_objective import SparseObjective
from jaxsaddle._results._counts import Counts
from jaxsaddle._results._diagnosis import Diagnosis
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._stage import Outcome, Task
from jaxsaddle._solve._start import point_to_start
from jaxsaddle._solvers._base import Solver
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def solve_with_constraints(
    task: Task, solver: Solver, x0: Vector, opening: Opening, strict: bool, warm: WarmStart | None
) -> tuple[Point, Outcome]:
    """The flat start, and the outcome."""
    objective, settings, max_steps, escape, monitor = task
    assert objective.constraints is not None
    is_interior, is_sparse = (
        opening is Opening.INTERIOR_POINT,
        isinstance(objective, SparseObjective),
    )
    problem = Problem(objective, x0, is_dense=True if is_interior and not is_sparse else None)
    start = point_to_start(problem.flat_objective, vectors.flatten(x0)[0])
    tracker = Tracker(problem, max_steps, monitor.note if monitor.watch.is_on else None)
    method: Method = PenaltyMethod(tracker, solver, settings.key, escape)
    needs_only_proof = strict and is_interior and problem.is_exact
    if is_interior:
        algebra = (is_sparse and sparse_algebra(problem, start.x)) or DenseAlgebra(problem)
        method = InteriorMethod(tracker, algebra, start, settings, escape, needs_only_proof)
    examiner = None if needs_only_proof else Examiner(method, tracker, start, settings, escape)
    record = monitor.begin(start._replace(x=problem.shaped(start.x)))
    progress = Progress(Counts.none().plus(1, 0), record)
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
