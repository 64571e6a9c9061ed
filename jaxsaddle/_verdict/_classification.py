"""The rule where the strict test fails: is any nearby point lower by more than rounding explains?

All evidence is in balanced units, and comes from the point alone.

1. ``newton``: Newton's step neither lowers f nor predicts more than its noise. A given ``gtol``
   replaces this test.
2. ``spectrum``: the lowest eigenvalue. Scaling can magnify rounding error into negative
   curvature, so f must also be seen to fall. A given ``ctol`` judges the eigenvalue itself.
3. ``search``: f along every direction of negative curvature, and along a sample of flat ones.
"""

from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Kind
from jaxsaddle._verdict._evidence import Evidence


class Signs(NamedTuple):
    """All that :func:`kind_of` reads.

    Attributes:
        is_stationary: Neither Newton's step nor a slope along any ray gains more than rounding.
        curves_down: f falls where it has no slope, or the curvature is below a given ``−ctol``.
        is_definite: The Hessian is, and f rose as a parabola along every ray.
        is_one_sided: Along some direction, f rose on one side only.
        is_undecided: The curvature is unknown, unproved, or steeply negative without a fall.
    """

    is_stationary: Array
    curves_down: Array
    is_definite: Array
    is_one_sided: Array
    is_undecided: Array


def kind_of(signs: Signs) -> Array:
    """The :class:`Kind` of the first row that holds."""
    return first_that_holds(
        {
            Kind.NOT_STATIONARY: ~signs.is_stationary,
            Kind.SADDLE: signs.curves_down,
            Kind.STRICT_MINIMUM: signs.is_definite,
            Kind.PLATEAU: signs.is_one_sided,
            Kind.UNPROVED: signs.is_undecided,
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
    is_unproved = ~spectrum.is_known | spectrum.is_cone_open | spectrum.is_undecided
    return kind_of(
        Signs(
            is_stationary=newton.is_stationary & (search.curves_down | ~slopes),
            curves_down=search.curves_down | spectrum.is_below(ctol),
            is_definite=spectrum.is_definite & search.all_parabolas,
            is_one_sided=search.is_one_sided,
            is_undecided=is_unproved | spectrum.is_steeply_negative,
        )
    )


def passes(kind: Array, evidence: Evidence) -> Array:
    """Whether a solve may report success here."""
    return (kind != Kind.NOT_STATIONARY) & (kind != Kind.SADDLE) & evidence.spectrum.is_known


def first_that_holds(cases: dict, otherwise: int) -> Array:
    chosen = xp.int32(otherwise)
    for case, holds in reversed(cases.items()):
        chosen = xp.where(holds, xp.int32(case), chosen)
    return chosen
