"""A verdict in the coordinates of a chart, as the user reads it."""

import dataclasses
import math

from jaxsaddle._constraints._active import chart_at
from jaxsaddle._constraints._chart import Chart
from jaxsaddle._constraints._pivot_chart import PivotChart
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, select, when, xp
from jaxsaddle._function import Point
from jaxsaddle._model._face import face_of
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Certificate, Kind
from jaxsaddle._verdict._certificate import blank_certificate, certificate_of
from jaxsaddle._verdict._classification import classify
from jaxsaddle._verdict._evidence import Evidence, VerdictSettings, examine
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import lowest_in_span
from jaxsaddle.linalg._vectors import matmul


def constrained_certificate(
    problem: Problem, point: Point, settings: VerdictSettings
) -> Certificate:
    tolerances, x = settings.tolerances, point.x
    chart, is_feasible = chart_at(problem, x, tolerances.gtol.otherwise(0 * point.grad_norm))

    def on_chart() -> Certificate:
        origin = chart.objective.at(chart.origin)
        evidence = examine(chart.objective, origin, settings)
        kind = kind_on(chart, evidence, classify(evidence, tolerances))
        return certificate_on(chart, origin, evidence, kind, tolerances)

    is_sound = point.is_finite & ~xp.any(problem.limits.is_broken)
    without = certificate_without_chart(problem, point, tolerances)
    certificate = when(is_sound & is_feasible & chart.is_valid, on_chart, without)
    violation = vectors.max_abs(problem.excess(problem.rows(x)))
    return dataclasses.replace(certificate, violation=violation)


def certificate_without_chart(problem: Problem, flat: Point, tolerances: Tolerances) -> Certificate:
    """Of a point that is infeasible, or whose constraints have no tangent space."""
    point = problem.shaped_point(flat)
    unknown, uncounted = xp.full_like(point.grad_norm, math.nan), xp.int32(-1)
    return dataclasses.replace(
        blank_certificate(problem.objective, point),
        grad_norm=point.grad_norm,
        min_eigenvalue=unknown,
        lower_bound=unknown,
        gtol=tolerances.gtol.otherwise(unknown),
        ctol=tolerances.ctol.otherwise(unknown),
        remaining_decrease=unknown,
        kind=xp.int32(Kind.NOT_STATIONARY),
        index=uncounted,
        nullity=uncounted,
    )


def kind_on(chart: Chart, evidence: Evidence, kind: Array) -> Array:
    """A fall that only a dependent row forbids shows no saddle, but neither can the point pass."""
    is_doubtful = (kind == Kind.SADDLE) & evidence.search.curves_down
    lower = evidence.search.lowest.point.x
    is_forbidden = when(is_doubtful, lambda: ~chart.is_feasible_at(lower), xp.bool_(False))
    return xp.where(is_forbidden, xp.int32(Kind.NOT_STATIONARY), kind)


def certificate_on(
    chart: Chart, origin: Point, evidence: Evidence, kind: Array, tolerances: Tolerances
) -> Certificate:
    problem, centre = chart.problem, chart.centre
    own = certificate_of(chart.objective, origin, evidence, kind, tolerances)
    direction = vectors.normalize(chart.tangent(own.direction))
    if isinstance(chart, PivotChart):
        face = face_of(chart.objective, origin, evidence.weights, tolerances.gtol)
        hessian = chart.lagrangian_hessian()
        lowest, eigenvector = lowest_in_span(hessian, chart.tangents, ~face.is_pinned)
        along = vectors.dot(direction, matmul(hessian, direction))
        # In a cone, or where the eigenvalue does not show the fall, the verdict's direction stays.
        is_plain = ~xp.any(face.in_doubt) & (~own.is_saddle | (lowest < 0))
        eigenvalue, direction = select(is_plain, (lowest, eigenvector), (along, direction))
    else:
        product = problem.hessian_operator(centre.x, centre.grad, chart.multipliers)
        eigenvalue, lowest = vectors.dot(direction, product(direction)), own.lower_bound

    slopes = centre.grad - chart.jacobian_at_centre.transposed_times(chart.multipliers)
    box, x = problem.objective.box, problem.shaped(centre.x)
    return dataclasses.replace(
        own,
        min_eigenvalue=eigenvalue,
        lower_bound=xp.minimum(lowest, eigenvalue),
        direction=problem.shaped(direction),
        active=box and box.active(x, problem.unflatten(slopes)),
    )
