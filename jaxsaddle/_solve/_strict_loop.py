"""The solve of ``strict=True``: descend, make the strict test, and leave a plain saddle."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, in_turn, loop, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._definite import CholeskyModel, DefiniteModel, definite_model
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._scales import stepped
from jaxsaddle._model._tolerances import requested
from jaxsaddle._results._counts import Counts
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._descent import descend_to_end, short_loop
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._opening import opened
from jaxsaddle._solve._stage import Outcome, Position, Task
from jaxsaddle._solve._start import unevaluated
from jaxsaddle._solvers._base import Solver
from jaxsaddle._verdict._certificate import strict_certificate
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle._verdict._strict import StrictTest, strict_test, untested
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_CANCELLED = 1e-3  # Of a step, which conjugate gradients give to about this accuracy.
_TRIALS = 40  # Each is half as long as the last, and in the other sense.

# From a position to the end of its descent, and the model there.
Descend = Callable[[Position], tuple[Position, DefiniteModel]]


class _Round(NamedTuple):
    position: Position
    test: StrictTest
    is_saddle: Array
    is_running: Array


def solve_strictly(
    task: Task, solver: Solver, x0: Vector, opening: Opening, earlier: Counts | None
) -> Outcome:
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
            position = Position(
                start, earlier or Counts.none(), task.monitor.begin(start), xp.bool_(False)
            )
        else:
            position = opened(tight, x0, opening, earlier)[1]
        descend = by_short_loop if opening is Opening.SHORT_LOOP else by_solver
        return _rounds(task, descend, position)

    return strict_outcome(task, *(solve() if opening is Opening.NONE else in_turn(solve)))


def _rounds(task: Task, descend: Descend, start: Position) -> tuple[Position, StrictTest, Array]:
    """The last position, its test, and whether it is a saddle."""
    objective, gtol = task.objective, task.settings.tolerances.gtol

    def advance(last: _Round) -> _Round:
        position, model = descend(last.position)
        point, counts, record, _ = position
        test = strict_test(objective.after(counts.evaluations), point, model, gtol)
        counts, no = counts.plus(test.evaluations, test.products), xp.bool_(False)

        # A descent may stop short of the minimum, and Newton's steps finish it while they converge.
        converges = ~test.is_stationary & ~(2 * test.decrease >= last.test.decrease)
        wants_move = point.is_finite & xp.where(test.is_definite, converges, True)
        x, is_lower, trials = when(
            wants_move,
            lambda: _move(objective.after(counts.evaluations), point, model),
            (point.x, no, xp.int32(0)),
        )
        is_saddle = is_lower & ~test.is_definite
        moves = (
            is_lower
            & task.has_steps(counts.plus(trials, 0), record)
            & (test.is_definite | task.escape)
        )
        counts = counts._replace(
            steps=counts.steps + moves,
            escapes=counts.escapes + (moves & is_saddle),
            evaluations=counts.evaluations + trials,
        )
        point = point._replace(x=select(moves, x, point.x))  # The next descent evaluates it.
        if task.monitor.watch.is_on:
            shown, is_real = objective.at(point.x), last.is_running & moves
            record = task.monitor.note(record, shown, counts.steps, counts.escapes, is_real)
        test = test._replace(decrease=xp.where(test.is_definite, test.decrease, math.inf))
        return _Round(Position(point, counts, record, no), test, is_saddle, moves)

    no = xp.bool_(False)
    first = _Round(start, untested(start.point, task.settings.lanczos), no, ~no)
    return loop(lambda last: last.is_running, advance, first)[:3]


def _move(objective: Objective, point: Point, model: DefiniteModel) -> tuple[Vector, Array, Array]:
    """A point along Newton's step or a negative curvature, whether it serves, and the trials."""
    extent = vectors.max_abs(vectors.divide(point.x, model.weights))
    length = xp.maximum(extent, xp.sqrt(xp.abs(point.value)))
    way_down = vectors.scale(vectors.first_positive(length, 1), model.curvature.way_down(point.x))
    direction = select(model.is_definite, model.newton_step, way_down)
    direction = select(
        vectors.dot(point.grad, direction) > 0, vectors.negative(direction), direction
    )
    highest = point.value + xp.where(model.is_definite, 1, -1) * value_rounding(
        objective, point.value
    )

    def attempt(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        trials = carry[2]
        share = (-0.5) ** trials.astype(point.grad_norm.dtype)
        x = objective.inside(stepped(point.x, vectors.scale(share, direction), _CANCELLED))
        return x, objective.value(x) < highest, trials + 1

    has_way = vectors.max_abs(direction) > 0
    first = point.x, xp.bool_(False), xp.int32(0)
    return loop(
        lambda carry: has_way & ~carry[1] & (carry[2] < _TRIALS) & objective.affords(carry[2] + 1),
        attempt,
        first,
    )


def strict_outcome(task: Task, position: Position, test: StrictTest, is_saddle: Array) -> Outcome:
    point, counts, record, _ = position
    has_steps = counts.steps < task.max_steps
    is_saddle &= has_steps | (point.grad_norm == 0)
    status = first_that_holds(
        {
            Status.STOPPED: record.is_stopped,
            Status.CONVERGED: test.is_strict,
            Status.NON_FINITE: ~point.is_finite,
            Status.SADDLE: is_saddle,
            Status.STALLED: has_steps,
        },
        otherwise=Status.MAX_STEPS,
    )
    finding = xp.where(test.is_strict, xp.int32(Finding.NONE), xp.int32(Finding.NOT_STRICT))
    suspects = vectors.magnitudes(vectors.zeros_like(point.x))
    return Outcome(
        point.x,
        point.value,
        point.grad,
        status,
        counts,
        strict_certificate(task.objective, point, test, is_saddle, task.settings.tolerances),
        Diagnosis(finding, suspects, xp.bool_(task.escape)),
        record.history,
        is_in_doubt=xp.bool_(False),
    )
