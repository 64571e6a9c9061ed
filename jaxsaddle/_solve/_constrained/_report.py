"""How a constrained solve ended, and which rows its message should name."""

from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._function import Point
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Certificate, Status
from jaxsaddle._verdict._classification import first_that_holds


class Report(NamedTuple):
    """``suspects`` has each variable's share in the finding."""

    status: Array
    finding: Array
    suspects: Array
    certificate: Certificate
    multipliers: Array


def violated_constraints(problem: Problem, rows: Array, allowed: Array) -> Array:
    """The rows that make no sense, or else those that miss their limits by more than is allowed."""
    senseless = problem.limits.is_broken | ~xp.isfinite(rows + allowed)
    return xp.where(xp.any(senseless), senseless, xp.abs(problem.excess(rows)) > allowed)


def without_chart(
    blank: Report, problem: Problem, point: Point, rows: Array, allowed: Array
) -> Report:
    """``blank``, with the reason why the ``point`` has no chart."""
    is_broken = problem.box.is_broken
    finding = first_that_holds(
        {
            Finding.BROKEN_BOUNDS: xp.any(is_broken),
            Finding.BROKEN_LIMITS: xp.any(problem.limits.is_broken),
            Finding.NAN_VALUE: ~xp.isfinite(point.value),
            Finding.NAN_GRADIENT: ~point.is_finite,
            Finding.NAN_CONSTRAINT: ~xp.all(xp.isfinite(rows + allowed)),
            Finding.VIOLATED: xp.any(violated_constraints(problem, rows, allowed)),
        },
        otherwise=Finding.DEPENDENT,
    )
    is_nan = (finding == Finding.NAN_CONSTRAINT) & (blank.status == Status.STALLED)
    suspects = xp.where(xp.any(is_broken), is_broken, ~xp.isfinite(point.grad))
    return blank._replace(
        status=xp.where(is_nan, xp.int32(Status.NON_FINITE), blank.status),
        finding=finding,
        suspects=suspects.astype(point.x.dtype),
    )
