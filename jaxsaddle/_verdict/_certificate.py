"""A verdict as the user reads it, in the user's units."""

import dataclasses
import math

import numpy as np

from jaxsaddle._engine import select, tree_map, xp
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._objective import Objective, Point
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Certificate
from jaxsaddle._tracing._layout import Layout
from jaxsaddle._verdict._rule import Verdict
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def blank_report(objective: Objective, point: Point) -> tuple[Certificate, Diagnosis]:
    """What a loop holds until its first verdict."""
    zero, no = xp.zeros_like(point.grad_norm), xp.bool_(False)
    direction = vectors.cast_like(vectors.zeros_like(point.x), point.x)
    certificate = Certificate(zero, zero, zero, direction, no, no, zero, zero, no, zero, no)
    certificate = dataclasses.replace(certificate, active=_active(objective, point))
    return certificate, Diagnosis(xp.int32(Finding.NONE), vectors.magnitudes(direction), no)


def certificate_of(
    objective: Objective, point: Point, verdict: Verdict, tolerances: Tolerances
) -> Certificate:
    """A default tolerance is reported as a number that would give the same verdict here."""
    slope, spectrum, look = verdict.slope, verdict.spectrum, verdict.look
    is_known = spectrum.is_known
    eigenvalue, lower_bound = (xp.where(is_known, end, math.nan) for end in spectrum.bottom[:2])

    room = xp.sqrt(slope.allowed / xp.maximum(slope.promise.total, look.lowest.gain))
    room = xp.where(verdict.is_stationary, xp.clip(room, 1, 2), xp.minimum(room, 0.5))
    gtol = point.grad_norm * xp.nan_to_num(room, nan=1)
    ctol = xp.where(
        look.curves_down,
        xp.clip(-eigenvalue / 2, 0, spectrum.rounding),
        xp.maximum(-eigenvalue, spectrum.rounding),
    )

    escape = vectors.normalize(vectors.difference(look.lowest.point.x, point.x))
    is_degenerate = look.curves_down & (look.is_flat_escape | ~spectrum.is_negative)
    direction = select(is_degenerate, escape, spectrum.bottom.direction)
    return Certificate(
        grad_norm=point.grad_norm,
        min_eigenvalue=eigenvalue,
        lower_bound=lower_bound,
        direction=vectors.cast_like(direction, point.x),
        is_stationary=verdict.is_stationary,
        is_saddle=verdict.is_saddle,
        gtol=tolerances.gtol.otherwise(gtol),
        ctol=tolerances.ctol.otherwise(ctol),
        is_strict=verdict.is_strict,
        remaining_decrease=slope.promise.total,
        by_differences=xp.bool_(objective.by_differences),
        active=_active(objective, point),
    )


def _active(objective: Objective, point: Point) -> Vector | None:
    return None if objective.box is None else objective.box.active(point.x, point.grad)


def split_certificate(layout: Layout, certificate: Certificate) -> Certificate:
    direction, active = map(layout.split, (certificate.direction, certificate.active))
    return dataclasses.replace(certificate, direction=direction, active=active)


def with_active(certificate: Certificate) -> Certificate:
    """Without bounds, the zeros are made on the host, where they need no kernel."""
    if certificate.active is not None:
        return certificate
    zeros = tree_map(lambda leaf: np.zeros(leaf.shape, np.int8), certificate.direction)
    return dataclasses.replace(certificate, active=zeros)
