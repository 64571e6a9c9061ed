"""The test of a point that is not strict, after PGD: kick it, descend, and see where that ends.

The kick goes a finite way along a random flat direction. A descent that ends lower shows a saddle,
and one that comes home an isolated minimum. One that stays out, level and with no slope, shows a
symmetry: an analytic function that is level at a random point is level everywhere. What it leaves
of a straight kick is the flattest part, so the next kick goes further that way. A descent that does
not come back shows nothing, and the point does not pass.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import MARGIN
from jaxsaddle._model._krylov import LANCZOS_BUDGET
from jaxsaddle._model._model import Model, Spectrum
from jaxsaddle._model._tolerances import LanczosSettings, Tolerance
from jaxsaddle._verdict._rays import RAY_LENGTH
from jaxsaddle._verdict._stationarity import Prediction
from jaxsaddle._verdict._way_back import WayBack, finite_share
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_DRAWS = 4
_MOST_ORBIT_BEND = 3  # Times the kick's share of the point.
_MOST_KICKS = 16
_QUICK_RETURN = 13  # Gradients. With these and the noise, a symmetry takes 20.
_SHORTENING = 1 / 4
_GRADIENTS_PER_PRODUCT = 40  # For one descent, of Lanczos's budget.


class KickResult(NamedTuple):
    """What the kicks have shown.

    Attributes:
        lowest: The end of the last descent, if it ``found_lower``.
        survives: The descents came back, and no lower.
        is_symmetry: The last one stayed out, level and with no slope.
        is_orbit: So did the first, along a curve, which leaves no doubt of the flat directions.
        is_in_doubt: They came back, but from flat directions that may only be lost in rounding.
        hides_curvature: A direction that is flat by the Hessian rose as a parabola.
    """

    lowest: Point
    found_lower: Array
    survives: Array
    is_symmetry: Array
    is_orbit: Array
    is_in_doubt: Array
    hides_curvature: Array
    evaluations: Array


def not_kicked(point: Point) -> KickResult:
    no = xp.bool_(False)
    return KickResult(point, no, no, no, no, no, no, xp.int32(0))


class _Round(NamedTuple):
    """A chain of kicks follows each drawn direction. ``number`` counts those of this chain."""

    result: KickResult
    kick: Vector
    reach: Array
    number: Array
    draw: Array
    was_tangent: Array
    goes_on: Array


def kick_test(
    objective: Objective,
    point: Point,
    model: Model,
    spectrum: Spectrum,
    prediction: Prediction,
    gtol: Tolerance,
    lanczos: LanczosSettings,
    seed: Array,
) -> KickResult:
    is_dense, share = lanczos.is_dense(point.x), finite_share(objective)
    extent, height = model.scales.extent, xp.sqrt(xp.abs(point.value)).astype(point.grad_norm.dtype)
    # The Hessian takes no account of where along a translation the point lies.
    free = model.moving(vectors.widen(point.x))
    energy = xp.sqrt(xp.abs(vectors.dot(free, model.times(free))))
    size = vectors.first_positive(xp.minimum(energy, extent), extent)
    budget = _GRADIENTS_PER_PRODUCT * (lanczos.budget or LANCZOS_BUDGET[1])
    way_back = WayBack(objective, point, model, prediction, gtol, size, budget)

    # A point near zero gives no scale, so its kicks go on until rounding would swamp them.
    first_reach = extent * (RAY_LENGTH if is_dense else share)
    swamping = xp.maximum(first_reach, height * objective.epsilon**-0.5)
    first_reach = xp.where(energy > height, first_reach, swamping)
    least = xp.where(spectrum.is_definite, 0, share * height)

    has_units = ~vectors.anywhere((model.scales.is_idle, model.scales.is_limited))
    # Without a Hessian each descent is dear, so one longer kick stands for several.
    first_share, steep_bend = (
        (share, share / 2) if is_dense else (2 * share, _MOST_ORBIT_BEND * share)
    )

    def drawn(result: KickResult, draw: Array) -> _Round:
        """Each direction is taken both ways."""
        direction = _flat_direction(way_back, spectrum, is_dense, seed, draw)
        kick = vectors.scale(first_share * size, direction)
        return _Round(result, kick, first_reach, xp.int32(0), draw, xp.bool_(False), xp.bool_(True))

    def advance(last: _Round) -> _Round:
        result, kick, reach, number, draw, was_tangent, _ = last
        descent = way_back.descend(kick, is_rough=result.survives | (not is_dense))
        length = way_back.length(kick)
        impact, end = descent.impact, descent.end
        left = vectors.difference(end.point.x, point.x)
        distance = way_back.length(left)
        hides_curvature = impact.is_parabola & ~impact.is_bent & is_dense & ~gtol.is_given
        # If that is the only flat direction, the rays along it see all that a descent could.
        is_resolved = hides_curvature & ~spectrum.has_flat_space
        is_back = (end.is_level | end.is_home | is_resolved) & ~end.is_lower
        is_symmetry = is_back & end.has_settled & (2 * distance > length) & ~is_resolved
        has_left_basin = (impact.is_bent | impact.is_cliff) & ~(is_back | end.is_lower)
        has_left_basin &= descent.evaluations < budget
        is_outside = impact.bend == math.inf
        # Where constraints leave no room for any kick, the rays have the last word.
        is_walled_in = is_outside & (number == _MOST_KICKS) & objective.nan_is_a_bound
        # Only a function of high degree bends so, and its flat directions can hide a high power.
        is_steep = (impact.bend > steep_bend) & (descent.evaluations > _QUICK_RETURN)
        is_steep &= ~way_back.is_at_zero
        # Off a symmetry's tangent, f rises as a gentle quartic. All else needs more directions.
        is_tangent = (2 * distance > length) & (impact.bend <= _MOST_ORBIT_BEND * share)
        is_tangent &= ~(impact.is_bent & impact.is_parabola)
        is_tangent = xp.where(number == 0, is_tangent & is_back & (draw == 0), was_tangent)
        is_curve = is_symmetry & is_tangent & impact.is_bent
        result = KickResult(
            end.point,
            found_lower=end.is_lower,
            survives=is_back | is_walled_in | (has_left_basin & result.survives),
            is_symmetry=xp.where(is_back, is_symmetry, result.is_symmetry),
            is_orbit=is_curve & ~is_steep & (number == 0) & has_units,
            is_in_doubt=xp.where(is_back, is_steep | (~is_symmetry & is_dense), result.is_in_doubt),
            hides_curvature=xp.where(result.survives, result.hides_curvature, hides_curvature),
            evaluations=result.evaluations + descent.evaluations,
        )

        growth = xp.where(impact.is_bent, 2, xp.minimum(share**-2, share / 8 / impact.bend))
        further = xp.minimum(xp.maximum(growth * distance, least), reach)
        goes_further = xp.where(
            impact.is_bent,
            is_steep & (distance < size) & (2 * distance > length),
            further > 2 * length,
        )
        further = xp.where(impact.is_bent, growth * distance, further)
        goes_further &= is_back & ~(end.is_home | is_resolved) & (reach > 0)
        sense = xp.where(is_outside & (objective.box is None), -1, 1)
        shorter = select(impact.is_cliff, tree_map(_within_size, kick, point.x), kick)
        shorter = vectors.scale(sense * _SHORTENING, shorter)
        goes_on = (goes_further | (has_left_basin & ~result.survives)) & (number < _MOST_KICKS)
        same_chain = _Round(
            result,
            select(is_back, vectors.scale(further / distance, left), shorter),
            xp.where(is_back, reach, xp.zeros_like(reach)),
            number + 1,
            draw,
            is_tangent,
            goes_on,
        )
        draws_again = ~goes_on & result.survives & ~(is_tangent | is_resolved | is_walled_in)
        draws_again &= draw + 1 < (_DRAWS if is_dense else 2)
        return either(draws_again, lambda: drawn(result, draw + 1), same_chain)

    # No sum of squares is below zero, so an exact fit needs no kick.
    is_exact = point.value <= MARGIN * (prediction.noise.of_all + prediction.decrease)
    is_exact &= objective.traits.residuals is not None
    exact = not_kicked(point)._replace(survives=is_exact, is_symmetry=is_exact)
    first = drawn(exact, xp.int32(0))._replace(goes_on=~is_exact)
    result = loop(lambda last: last.goes_on, advance, first).result
    # Beside curvature that the Hessian cannot resolve, a narrow valley looks like a symmetry.
    is_unresolved = result.hides_curvature & result.is_symmetry
    return result._replace(survives=result.survives & ~is_unresolved)


def _within_size(change: Array, x: Array) -> Array:
    """A variable on a plateau has a unit that is too long by many orders."""
    is_far = (xp.abs(change) > xp.abs(x)) & (x != 0)
    return xp.where(is_far, change / xp.abs(change) * xp.abs(x), change).astype(change.dtype)


def _flat_direction(
    way_back: WayBack, spectrum: Spectrum, is_dense: bool, seed: Array, number: Array
) -> Vector:
    """One balanced unit long. It also takes variables that are in doubt off their bounds."""
    model, x = way_back.model, way_back.point.x
    draw, total = (
        draws.gaussian_like(seed + (number // 2).astype(xp.uint32), x),
        vectors.zeros_like(x),
    )
    parts = [model.sample(draw), *[spectrum.direction] * (not is_dense)]
    parts = [vectors.scale(1 - 2 * (number % 2), part) for part in parts]
    if model.face is not None:
        lengths = vectors.multiply(model.scales.weights, vectors.magnitudes(draw))
        parts.append(vectors.multiply(model.face.inward, lengths))
    for share, part in enumerate(parts, 2):  # Equal shares could cancel.
        total = vectors.add_scaled(total, share * vectors.reciprocal(way_back.length(part)), part)
    return vectors.scale(vectors.reciprocal(way_back.length(total)), total)
