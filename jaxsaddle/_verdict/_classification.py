"""The rule where the strict test fails: is any nearby point lower by more than rounding explains?

All evidence is in balanced units, and comes from the point alone.

1. ``newton``: Newton's step neither lowers f nor predicts more than its noise. A given ``gtol``
   replaces this test.
2. ``spectrum``: the lowest eigenvalue. Scaling can magnify rounding error into negative
   curvature, so f must also be seen to fall. A given ``ctol`` judges the eigenvalue itself.
3. ``search``: f along a few straight rays, the lowest curvature first.
4. ``kick``: unless the point is strict, a descent from a point nearby comes back no lower.
"""

from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._model._constants import CLEAR_GAIN
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Kind
from jaxsaddle._verdict._evidence import Evidence


class Signs(NamedTuple):
    """All that :func:`kind_of` reads.

    Attributes:
        is_stationary: Neither Newton's step nor a slope along any ray gains more than rounding.
        curves_down: f falls where it has no slope, or the curvature is below a given ``−ctol``.
        is_definite: The Hessian is, and f rose as a parabola along every ray.
        survives: A descent from a kick came back.
        is_one_sided: Along some direction, f rose on one side only.
    """

    is_stationary: Array
    curves_down: Array
    is_definite: Array
    survives: Array
    is_one_sided: Array


def kind_of(signs: Signs) -> Array:
    """The :class:`Kind` of the first row that holds."""
    return first_that_holds(
        {
            Kind.NOT_STATIONARY: ~signs.is_stationary,
            Kind.SADDLE: signs.curves_down,
            Kind.STRICT_MINIMUM: signs.is_definite,
            Kind.UNPROVED: ~signs.survives,
            Kind.PLATEAU: signs.is_one_sided,
        },
        otherwise=Kind.FLAT_MINIMUM,
    )


def classify(evidence: Evidence, tolerances: Tolerances) -> Array:
    newton, spectrum, search = evidence.newton, evidence.spectrum, evidence.search
    gtol, ctol = tolerances

    # Without positive curvature, neither the rounding of x nor the edge of the domain is an excuse.
    is_in_funnel = spectrum.is_steeply_negative & (newton.is_limited_by_x | search.is_at_edge)
    is_unknown = ~spectrum.is_known & newton.has_slope
    slopes = search.found_lower | (~gtol.is_given & (is_in_funnel | is_unknown))
    return kind_of(
        Signs(
            is_stationary=newton.is_stationary & (search.curves_down | ~slopes),
            curves_down=search.curves_down | spectrum.is_below(ctol),
            is_definite=spectrum.is_definite & search.all_parabolas,
            survives=evidence.kick.survives | (ctol.is_given & spectrum.is_negative),
            is_one_sided=search.is_one_sided,
        )
    )


def passes(kind: Array) -> Array:
    """Whether a solve may report success here."""
    return kind < Kind.UNPROVED


def is_in_doubt(kind: Array, value: Array, evidence: Evidence, tolerances: Tolerances) -> Array:
    """Whether more precision may change the verdict. A given ``gtol`` is about this precision."""
    newton, spectrum = evidence.newton, evidence.spectrum
    gain = xp.maximum(newton.prediction.reachable_decrease, evidence.search.lowest.gain)
    is_faint = gain <= CLEAR_GAIN * xp.maximum(
        newton.allowed_decrease, newton.prediction.noise.of_all
    )
    has_vanished = xp.abs(value) < xp.finfo(value.dtype).tiny ** 0.5  # A tail would only go on.
    of_success = (
        xp.where(spectrum.is_definite, kind != Kind.STRICT_MINIMUM, evidence.kick.is_in_doubt)
        & ~has_vanished
    )
    of_failure = (kind == Kind.UNPROVED) | (is_faint & ~spectrum.is_steeply_negative)
    return xp.where(passes(kind), of_success, of_failure) & ~tolerances.gtol.is_given


def first_that_holds(cases: dict, otherwise: int) -> Array:
    chosen = xp.int32(otherwise)
    for case, holds in reversed(cases.items()):
        chosen = xp.where(holds, xp.int32(case), chosen)
    return chosen
