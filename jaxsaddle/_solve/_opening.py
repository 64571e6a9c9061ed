"""The first stage of a default solve, and where the next one goes on from."""

from typing import NamedTuple

from jaxsaddle._engine import Array, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._definite import CholeskyModel
from jaxsaddle._results._counts import Counts
from jaxsaddle._solve._descent import descend_to_end, short_loop
from jaxsaddle._solve._method import ORDINARY_STEPS, Opening, short_steps
from jaxsaddle._solve._stage import Position, Task
from jaxsaddle._solve._start import point_to_start, unevaluated
from jaxsaddle._solvers._lbfgs import LBFGS
from jaxsaddle._verdict._strict import StrictTest, strict_test, untested
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class ShortAttempt(NamedTuple):
    position: Position
    test: StrictTest
    is_stuck: Array
    hessian: Array


def short_attempt(task: Task, x0: Array, earlier: Position | None = None) -> ShortAttempt:
    """The short loop, and the strict test at its end."""
    objective, gtol = task.objective, task.settings.tolerances.gtol
    if earlier is None:
        counts, record = Counts.none(), task.monitor.begin(unevaluated(objective, x0))
    else:
        _, counts, record, _ = earlier
    most_steps = xp.minimum(task.max_steps, counts.steps + short_steps(objective, len(x0)))
    position, hessian, is_stuck = short_loop(
        task._replace(max_steps=most_steps), x0, counts, record, gtol
    )

    def tested() -> StrictTest:
        model = CholeskyModel(objective, position.point, hessian, gtol)
        return strict_test(
            objective.after(position.counts.evaluations), position.point, model, gtol
        )

    # As a branch, its kernels are not among those that are ready when the short loop starts.
    test = when(position.point.is_finite, tested, untested(position.point, task.settings.lanczos))
    counts = position.counts.plus(test.evaluations, test.products)
    # Stored after the test, these are not among the kernels that are ready when the loop ends.
    hessian = xp.where(test.is_strict, 0, hessian)
    is_stuck &= ~test.is_strict
    return ShortAttempt(position._replace(counts=counts), test, is_stuck, hessian)


def after_short_attempt(task: Task, x0: Array, attempt: ShortAttempt) -> tuple[Point, Position]:
    """The start, and the position for the general loop."""
    start, (end, counts, record, has_arrived) = point_to_start(task.objective, x0), attempt.position
    starts_again = _has_misled(task.objective, start, attempt) & (
        counts.steps <= task.max_steps // 2
    )
    point = select(starts_again | (counts.steps == 0), start, end)
    record = task.monitor.rewrite(record, point, counts.steps)
    return start, Position(point, counts, record, has_arrived & end.is_finite & ~starts_again)


def _has_misled(objective: Objective, start: Point, attempt: ShortAttempt) -> Array:
    """Whether the short loop has ended where the next solver would do worse than from the start.

    BFGS learns of a kink only by crossing it, so it must not start on one. A long run has often
    entered a valley that a line search avoids. And ``JᵀJ`` loses the weak directions that an SVD of
    ``J`` resolves, so a fit's singular end may be no minimum.
    """
    position, test, is_stuck, _ = attempt
    end = position.point
    is_near = test.is_definite & (
        test.decrease < objective.epsilon**0.5 * (start.value - end.value)
    )
    is_lost = (is_stuck | (position.counts.steps >= ORDINARY_STEPS)) & ~is_near
    if objective.traits.residuals is None:
        return is_lost
    is_saddle = vectors.max_abs(test.curvature.way_down(end.x)) > 0
    return is_lost | (position.has_arrived & ~(test.is_definite | is_saddle))


def opened(
    task: Task, x0: Vector, opening: Opening, earlier: Counts | None = None
) -> tuple[Point, Position]:
    """The start, and the position after any steps of L-BFGS."""
    start, no = point_to_start(task.objective, x0), xp.bool_(False)
    counts = (earlier or Counts.none()).plus(xp.int32(1), xp.int32(0))
    position = Position(start, counts, task.monitor.begin(start), no)
    if opening is Opening.LBFGS:  # Its steps can be tiny far from a minimum, so Newton's follow.
        position = descend_to_end(task, LBFGS(), position)._replace(has_arrived=no)
    return start, position
