"""A verdict as the user reads it, in the user's units."""

import dataclasses
import math

import numpy as np

from jaxsaddle._engine import Array, select, tree_map, when_needed, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle._model._definite import CholeskyModel
from jaxsaddle._model._scales import KnownHessian
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Certificate, Kind
from jaxsaddle._verdict._classification import classify, first_that_holds, is_in_doubt
from jaxsaddle._verdict._evidence import Evidence, VerdictSettings, examine
from jaxsaddle._verdict._strict import StrictTest, strict_test
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def certificate_at(
    objective: Objective, point: Point, settings: VerdictSettings
) -> tuple[Certificate, Array]:
    """The whole verdict, and whether more precision may change it.

    The strict test comes first where it is cheap, and all else only if that fails.
    """
    tolerances, no = settings.tolerances, xp.bool_(False)

    def in_general(known: KnownHessian | None) -> tuple[Certificate, Array]:
        evidence = examine(objective, point, settings, known=known)
        kind = classify(evidence, tolerances)
        certificate = certificate_of(objective, point, evidence, kind, tolerances)
        return certificate, is_in_doubt(kind, point.value, evidence, tolerances)

    if not (objective.has_newton_model and settings.lanczos.is_dense(point.x)):
        return in_general(None)
    known = KnownHessian(point.x, objective.hessian(point.x, point.grad))
    model = CholeskyModel(objective, point, known.matrix, tolerances.gtol)
    test = strict_test(objective, point, model, tolerances.gtol)
    proved = strict_certificate(objective, point, test, no, tolerances)
    return when_needed(~test.is_strict, lambda: in_general(known), (proved, no))


def blank_certificate(objective: Objective, point: Point) -> Certificate:
    """What a loop holds until its last verdict."""
    zero, no, none = xp.zeros_like(point.grad_norm), xp.bool_(False), xp.int32(0)
    direction, active = (
        vectors.cast_like(vectors.zeros_like(point.x), point.x),
        _active(objective, point),
    )
    return Certificate(
        zero, zero, zero, direction, no, no, zero, zero, no, zero, no, active, none, none, none
    )


def certificate_of(
    objective: Objective, point: Point, evidence: Evidence, kind: Array, tolerances: Tolerances
) -> Certificate:
    """A default tolerance is reported as a number that would give the same verdict here."""
    newton, spectrum, search = evidence.newton, evidence.spectrum, evidence.search
    lowest, is_stationary = spectrum.in_user_units, kind != Kind.NOT_STATIONARY
    eigenvalue, lower_bound = (xp.where(spectrum.is_known, end, math.nan) for end in lowest[:2])

    decrease = newton.prediction.decrease
    room = xp.sqrt(newton.allowed_decrease / xp.maximum(decrease, search.lowest.gain))
    room = xp.where(is_stationary, xp.clip(room, 1, 2), xp.minimum(room, 0.5))
    ctol = xp.where(
        search.curves_down,
        xp.clip(-eigenvalue / 2, 0, spectrum.rounding),
        xp.maximum(-eigenvalue, spectrum.rounding),
    )

    escape = vectors.normalize(vectors.difference(search.lowest.point.x, point.x))
    is_degenerate = search.curves_down & ~(search.is_lowest_curvature & spectrum.is_negative)
    return Certificate(
        grad_norm=point.grad_norm,
        min_eigenvalue=eigenvalue,
        lower_bound=lower_bound,
        direction=vectors.cast_like(select(is_degenerate, escape, lowest.direction), point.x),
        is_stationary=is_stationary,
        is_saddle=kind == Kind.SADDLE,
        gtol=tolerances.gtol.otherwise(point.grad_norm * xp.nan_to_num(room, nan=1)),
        ctol=tolerances.ctol.otherwise(ctol),
        is_strict=kind == Kind.STRICT_MINIMUM,
        remaining_decrease=decrease,
        by_differences=xp.bool_(objective.by_differences),
        active=_active(objective, point),
        kind=kind,
        **_inertia(evidence, kind),
    )


def strict_certificate(
    objective: Objective, point: Point, test: StrictTest, is_saddle: Array, tolerances: Tolerances
) -> Certificate:
    """From the strict test alone, which counts no eigenvalues at a point that it does not pass."""
    lowest, is_stationary = test.curvature.lowest(point.x), test.is_stationary & test.is_definite
    kind = first_that_holds(
        {Kind.STRICT_MINIMUM: test.is_strict, Kind.SADDLE: is_saddle, Kind.UNPROVED: is_stationary},
        otherwise=Kind.NOT_STATIONARY,
    )
    is_stationary, count = kind != Kind.NOT_STATIONARY, xp.int32(test.is_strict) - 1
    return Certificate(
        grad_norm=point.grad_norm,
        min_eigenvalue=lowest.eigenvalue,
        lower_bound=lowest.lower_bound,
        direction=vectors.cast_like(lowest.direction, point.x),
        is_stationary=is_stationary,
        is_saddle=is_saddle,
        gtol=tolerances.gtol.otherwise(
            xp.where(is_stationary, 2 * point.grad_norm, point.grad_norm / 2)
        ),
        ctol=tolerances.ctol.otherwise(objective.curvature_error * lowest.operator_norm),
        is_strict=test.is_strict,
        remaining_decrease=xp.abs(test.decrease),
        by_differences=xp.bool_(objective.by_differences),
        active=_active(objective, point),
        kind=kind,
        index=count,
        nullity=count,
    )


def _inertia(evidence: Evidence, kind: Array) -> dict[str, Array]:
    """Where f was not seen to fall, negative curvature counts as flat, and so does a slow rise."""
    index, nullity, zero = evidence.spectrum.index, evidence.spectrum.nullity, xp.int32(0)
    is_flat = (kind == Kind.FLAT_MINIMUM) | (kind == Kind.PLATEAU)
    flat = zero, xp.where(index < 0, nullity, xp.maximum(index + nullity, 1))
    counts = select(
        kind == Kind.STRICT_MINIMUM, (zero, zero), select(is_flat, flat, (index, nullity))
    )
    return {"index": counts[0], "nullity": counts[1]}


def _active(objective: Objective, point: Point) -> Vector | None:
    return None if objective.box is None else objective.box.active(point.x, point.grad)


def withdrawn(certificate: Certificate) -> Certificate:
    """Its numbers, without any claim."""
    no, unknown = xp.bool_(False), xp.int32(-1)
    return dataclasses.replace(
        certificate,
        is_stationary=no,
        is_saddle=no,
        is_strict=no,
        kind=xp.int32(Kind.NOT_STATIONARY),
        index=unknown,
        nullity=unknown,
    )


def split_certificate(layout: Layout, certificate: Certificate) -> Certificate:
    direction, active = map(layout.split, (certificate.direction, certificate.active))
    return dataclasses.replace(certificate, direction=direction, active=active)


def completed(certificate: Certificate) -> Certificate:
    """Without bounds or constraints, the zeros are made on the host, where they need no kernel."""
    if certificate.active is None:
        zeros = tree_map(lambda leaf: np.zeros(leaf.shape, np.int8), certificate.direction)
        certificate = dataclasses.replace(certificate, active=zeros)
    if certificate.violation is None:
        none = np.zeros((), certificate.grad_norm.dtype)
        certificate = dataclasses.replace(certificate, violation=none)  # type: ignore[arg-type]
    return certificate
