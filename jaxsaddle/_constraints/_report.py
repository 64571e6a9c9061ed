"""How a constrained solve ended, and which variables and rows its message should name."""

from typing import NamedTuple

from jaxsaddle._constraints._matrices import DenseMatrix
from jaxsaddle._constraints._on_chart import certificate_without_chart
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, select, when, xp
from jaxsaddle._function import Point
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Certificate, Status
from jaxsaddle._verdict._certificate import withdrawn
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._covariance import normalized_rows

_FAR = 1e6  # Times the start.
_KINK = 0.01  # Of a row's slope: the least jump that counts.
_KINK_REACH = 0.03  # Of the variables' sizes. A solve can stall well short of a kink.


class Report(NamedTuple):
    """``suspects`` has each variable's share in the finding, and ``rows`` marks those it names."""

    status: Array
    finding: Array
    suspects: Array
    rows: Array
    certificate: Certificate
    multipliers: Array


def blank_report(
    problem: Problem, point: Point, tolerances: Tolerances, status: Array, multipliers: Array
) -> Report:
    certificate = certificate_without_chart(problem, point, tolerances)
    no_rows = xp.zeros(len(multipliers), bool)
    finding, suspects = xp.int32(Finding.NONE), xp.zeros_like(point.x)
    return Report(status, finding, suspects, no_rows, certificate, multipliers)


def violated_constraints(problem: Problem, rows: Array, allowed: Array) -> Array:
    """The rows that make no sense, or else those that miss their limits by more than is allowed."""
    senseless = problem.limits.is_broken | ~xp.isfinite(rows + allowed)
    return xp.where(xp.any(senseless), senseless, xp.abs(problem.excess(rows)) > allowed)


def with_fault_of_rows(report: Report, problem: Problem, x: Array) -> Report:
    """The report, with any fault of the active rows at ``x`` as its finding."""
    rows, jacobian = problem.linearized(x)
    sizes, near = vectors.first_positive(xp.abs(x), vectors.max_abs(x), 1), problem.epsilon**0.25
    nudge = sizes * draws.scattered_like(xp.uint32(0), x)

    def turn(share: Array) -> Array:
        """The change in each row's slope from one side to the other, times the way."""
        ends = (problem.box.clip(x + sense * share * nudge) for sense in (1, -1))
        ahead, behind = xp.map(
            lambda end: problem.linearized(end)[1].times(nudge), xp.stack(list(ends))
        )
        return share * xp.abs(ahead - behind)

    # On a smooth row that shrinks with the square of the way.
    far, close, bends = xp.map(turn, xp.asarray([_KINK_REACH, _KINK_REACH / 16, near], x.dtype))
    slopes, gaps = jacobian.row_lengths(sizes), problem.gaps(rows) * (problem.excess(rows) == 0)
    has_kink = (close > far / 64) & (16 * close > _KINK * _KINK_REACH * slopes)
    has_kink &= gaps <= _KINK_REACH * slopes + far
    is_active = gaps <= xp.maximum(near * slopes, bends)
    is_level = is_active & (near * slopes <= bends)
    is_dependent = xp.bool_(False)
    if isinstance(jacobian, DenseMatrix):
        normals = xp.where(is_active[:, None], normalized_rows(jacobian.matrix * sizes)[1], 0)
        normals = xp.nan_to_num(xp.concatenate([normals, xp.diag(problem.is_on_bound(x))]))
        rank = xp.sum(xp.svd(normals.astype(x.dtype))[1] > problem.epsilon**0.5)
        is_dependent = rank < xp.sum(is_active) + xp.sum(problem.is_on_bound(x))
    is_violated = report.finding == Finding.VIOLATED
    finding = first_that_holds(
        {
            Finding.KINK: xp.any(has_kink),
            Finding.NO_SLOPE: xp.any(is_level) & ~is_violated,
            Finding.DEPENDENT: is_dependent & ~is_violated,
        },
        otherwise=Finding.NONE,
    )
    named = xp.where(finding == Finding.KINK, has_kink, is_level)
    has_fault = finding != Finding.NONE
    return report._replace(
        finding=xp.where(has_fault, finding, report.finding),
        rows=xp.where(has_fault, named, report.rows),
    )


def unless_drifted(
    report: Report, problem: Problem, start: tuple[Array, Array], x: Array
) -> Report:
    """Far out along a flat direction, rounding excuses misses that dwarf the rows at the start.

    ``start`` is the point, and the rows there.
    """
    first, first_rows = start
    has_drifted = (vectors.max_abs(x) > _FAR * vectors.max_abs(first)) & xp.any(first != 0)
    has_drifted &= (report.status == Status.CONVERGED) & ~report.certificate.is_strict
    sizes = xp.abs(first_rows) + problem.gaps(first_rows)
    allowed = _FAR / 100 * problem.tolerance * sizes

    def missed() -> Array:
        rows = problem.evaluate(x, xp.zeros_like(sizes))[1]
        return (xp.abs(problem.excess(rows)) > allowed) & (sizes > 0)

    rows = when(has_drifted, missed, xp.zeros_like(report.rows))
    status, finding = xp.int32(Status.STALLED), xp.int32(Finding.VIOLATED)
    refusal = report._replace(
        status=status, finding=finding, rows=rows, certificate=withdrawn(report.certificate)
    )
    return select(xp.any(rows), refusal, report)


def without_verdict(blank: Report, problem: Problem, point: Point) -> Report:
    """``blank``, with the reason why the ``point`` has none."""
    is_broken, (rows, allowed) = problem.box.is_broken, problem.rows_and_roundings(point.x)
    violated = violated_constraints(problem, rows, allowed)
    finding = first_that_holds(
        {
            Finding.BROKEN_BOUNDS: xp.any(is_broken),
            Finding.BROKEN_LIMITS: xp.any(problem.limits.is_broken),
            Finding.NAN_VALUE: ~xp.isfinite(point.value),
            Finding.NAN_GRADIENT: ~point.is_finite,
            Finding.NAN_CONSTRAINT: ~xp.all(xp.isfinite(rows + allowed)),
            Finding.VIOLATED: xp.any(violated),
        },
        otherwise=Finding.NONE,
    )
    is_nan = (finding == Finding.NAN_CONSTRAINT) | (finding == Finding.NAN_GRADIENT)
    suspects = xp.where(xp.any(is_broken), is_broken, ~xp.isfinite(point.grad))
    return blank._replace(
        status=xp.where(
            is_nan & (blank.status == Status.STALLED), xp.int32(Status.NON_FINITE), blank.status
        ),
        finding=finding,
        suspects=suspects.astype(point.x.dtype),
        rows=violated,
    )
