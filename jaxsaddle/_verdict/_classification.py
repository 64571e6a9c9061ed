"""The rule: is any nearby point lower by more than rounding explains?

All evidence is in balanced units, and comes from the point alone.

1. ``newton``: Newton's step neither lowers f nor predicts more than its noise. A given ``gtol``
   replaces this test.
2. ``spectrum``: the lowest eigenvalue. Scaling can magnify rounding error into negative
   curvature, so f must also be seen to fall. A given ``ctol`` judges the eigenvalue itself.
3. ``search``: f along every direction of negative curvature, and along a sample of flat ones.
"""

from jaxsaddle._engine import Array, xp
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Kind
from jaxsaddle._verdict._evidence import Evidence


def classify(evidence: Evidence, tolerances: Tolerances) -> Array:
    """The point's :class:`Kind`."""
    newton, spectrum, search = evidence.newton, evidence.spectrum, evidence.search
    gtol, ctol = tolerances

    # Without positive curvature, neither the rounding of x nor the edge of the domain is an excuse.
    is_in_funnel = spectrum.is_steeply_negative & (newton.is_limited_by_x | search.is_at_edge)
    is_unknown = ~spectrum.is_known & newton.has_slope
    slopes = search.found_lower | (~gtol.is_given & (is_in_funnel | is_unknown))
    is_stationary = newton.is_stationary & (search.curves_down | ~slopes)

    is_unproved = ~spectrum.is_known | spectrum.is_cone_open | spectrum.is_undecided
    return first_that_holds(
        {
            Kind.NOT_STATIONARY: ~is_stationary,
            Kind.SADDLE: search.curves_down | spectrum.is_below(ctol),
            Kind.STRICT_MINIMUM: spectrum.is_definite & search.all_parabolas,
            Kind.PLATEAU: search.is_one_sided,
            Kind.UNPROVED: is_unproved | spectrum.is_steeply_negative,
        },
        otherwise=Kind.FLAT_MINIMUM,
    )


def passes(kind: Array, evidence: Evidence) -> Array:
    """Whether a solve may report success here."""
    return (kind != Kind.NOT_STATIONARY) & (kind != Kind.SADDLE) & evidence.spectrum.is_known


def first_that_holds(cases: dict, otherwise: int) -> Array:
    chosen = xp.int32(otherwise)
    for case, holds in reversed(cases.items()):
        chosen = xp.where(holds, xp.int32(case), chosen)
    return chosen
