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
from jaxsaddle._verdict._way_back import SHORTENING, WALL, Descent, Impact, WayBack, finite_share
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_DRAWS = 4
_MOST_ORBIT_BEND = 3  # Times the kick's share of the point.
_MOST_KICKS = 16
_QUICK_RETURN = 13  # Gradients. With these and the noise, a symmetry takes 20.
_BRIEF_RETURN = 100  # Gradients on a valley's floor under a given gtol.
_DEAR_RETURN = 200  # Gradients, if each takes a sparse solve or a call of a function in NumPy.
_GRADIENTS_PER_PRODUCT = 40  # For one descent, of Lanczos's budget.


class KickResult(NamedTuple):
    """What the kicks have shown.

    Attributes:
        lowest: The end of the last descent, if it ``found_lower``.
        survives: The descents came back, and no lower.
        is_orbit: The first one stayed out on a level curve, which leaves no doubt of the flat
            directions.
        is_in_doubt: They came back, but from flat directions that may only be lost in rounding.
    """

    lowest: Point
    found_lower: Array
    survives: Array
    is_orbit: Array
    is_in_doubt: Array
    evaluations: Array


def not_kicked(point: Point) -> KickResult:
    no = xp.bool_(False)
    return KickResult(point, no, no, no, no, xp.int32(0))


class _Findings(NamedTuple):
    """The result so far, and what else later kicks must know.

    Attributes:
        is_symmetry: The last descent that came back stayed out, level and with no slope.
        hides_curvature: A direction that is flat by the Hessian rose as a parabola.
    """

    result: KickResult
    is_symmetry: Array
    hides_curvature: Array


class _Round(NamedTuple):
    """A chain of kicks follows each drawn direction. ``number`` counts those of this chain."""

    findings: _Findings
    kick: Vector
    reach: Array
    number: Array
    draw: Array
    was_tangent: Array
    goes_on: Array


class _Reading(NamedTuple):
    """What one descent shows. It has ``left`` a part of its kick, ``distance`` long.

    Attributes:
        is_back: It came home or level, and no lower.
        stays_out: It ended more than half a kick from the point.
        is_resolved: The only flat direction hides curvature, so rays see all that a descent could.
        has_left_basin: The kick was too long to come back from.
        is_walled_in: Constraints leave no room for any kick, so the rays have the last word.
        is_steep: Only a function of high degree bends so, and it can hide a high power.
        is_tangent: The first kick rose as a gentle quartic, as it does off a symmetry's tangent.
    """

    left: Vector
    distance: Array
    is_back: Array
    stays_out: Array
    hides_curvature: Array
    is_resolved: Array
    has_left_basin: Array
    is_walled_in: Array
    is_steep: Array
    is_tangent: Array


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
    # The Hessian takes no account of where along a translation the point lies.
    free, extent = model.moving(vectors.widen(point.x)), model.scales.extent
    energy = xp.sqrt(xp.abs(vectors.dot(free, model.times(free))))
    size = vectors.first_positive(xp.minimum(energy, extent), extent)
    budget = _GRADIENTS_PER_PRODUCT * (lanczos.budget or LANCZOS_BUDGET[1])
    has_matrix = model.has_matrix
    is_sparse = has_matrix and not lanczos.is_dense(point.x)
    budget = _DEAR_RETURN if is_sparse or (has_matrix and objective.is_dear) else budget
    # Within a given gtol a point can be far from the floor's end, and a long kick creeps back.
    # The slope that is left there also decides the sign of a single weak curvature.
    is_floor = spectrum.is_definite | ((spectrum.index == 0) & ~spectrum.has_flat_space)
    allowance = xp.where(is_floor & has_matrix & gtol.is_given, _BRIEF_RETURN, budget)
    way_back = WayBack(objective, point, model, prediction, gtol, size, xp.int32(allowance))
    kicks = _Kicks(way_back, spectrum, is_sparse, energy, budget, seed)

    # No sum of squares is below zero, so an exact fit needs no kick.
    is_exact = point.value <= MARGIN * (prediction.noise.of_all + prediction.decrease)
    is_exact &= objective.traits.residuals is not None
    exact = _Findings(not_kicked(point)._replace(survives=is_exact), is_exact, xp.bool_(False))
    first = kicks.drawn(exact, xp.int32(0))._replace(goes_on=~is_exact & objective.affords(1))
    result, is_symmetry, hides_curvature = loop(lambda r: r.goes_on, kicks.advance, first).findings
    # Beside curvature that the Hessian cannot resolve, a narrow valley looks like a symmetry.
    survives = result.survives & ~(hides_curvature & is_symmetry)
    return result._replace(survives=survives, is_in_doubt=result.is_in_doubt | is_sparse)


class _Kicks:
    """``energy`` is the length of the point by the Hessian.

    No shorter kick follows a descent that has spent the whole ``budget``.
    """

    def __init__(
        self,
        way_back: WayBack,
        spectrum: Spectrum,
        is_sparse: bool,
        energy: Array,
        budget: int,
        seed: Array,
    ) -> None:
        self._way_back, self._spectrum = way_back, spectrum
        self._is_sparse, self._budget, self._seed = is_sparse, budget, seed
        self._has_matrix = has_matrix = way_back.model.has_matrix
        objective, point, scales = way_back.objective, way_back.point, way_back.model.scales
        self._share = share = finite_share(objective)
        height = xp.sqrt(xp.abs(point.value)).astype(point.grad_norm.dtype)

        # A point near zero gives no scale, so its kicks go on until rounding would swamp them.
        reach = scales.extent * (RAY_LENGTH if has_matrix else share)
        swamping = xp.maximum(reach, height * objective.epsilon**-0.5)
        self._reach = xp.where(energy > height, reach, swamping)
        self._least_further = xp.where(spectrum.is_definite, 0, share * height)
        self._has_units = ~vectors.anywhere((scales.is_idle, scales.is_limited))
        # Without a Hessian each descent is dear, so one longer kick stands for several.
        self._first_share = share if has_matrix else 2 * share
        self._steep_bend = share / 2 if has_matrix else _MOST_ORBIT_BEND * share

    def drawn(self, findings: _Findings, draw: Array) -> _Round:
        """The first round of a chain. Each direction is taken both ways."""
        way_back, no = self._way_back, xp.bool_(False)
        direction = _flat_direction(way_back, self._spectrum, self._has_matrix, self._seed, draw)
        kick = vectors.scale(self._first_share * way_back.size, direction)
        return _Round(findings, kick, self._reach, xp.int32(0), draw, no, ~no)

    def advance(self, last: _Round) -> _Round:
        is_rough = last.findings.result.survives | (not self._has_matrix)
        objective = self._way_back.objective.after(last.findings.result.evaluations)
        descent = self._way_back._replace(objective=objective).descend(last.kick, is_rough)
        reading = self._read(last, descent)
        findings = self._with(last, descent, reading)
        following = self._along_chain(last._replace(findings=findings), descent, reading)

        is_settled = reading.is_tangent | reading.is_resolved | reading.is_walled_in
        draws_again = ~following.goes_on & findings.result.survives & ~is_settled
        draws_again &= last.draw + 1 < (_DRAWS if self._has_matrix else 2)
        following = either(draws_again, lambda: self.drawn(findings, last.draw + 1), following)
        return following._replace(
            goes_on=following.goes_on & objective.affords(descent.evaluations + 1)
        )

    def _read(self, last: _Round, descent: Descent) -> _Reading:
        way_back, impact, end = self._way_back, descent.impact, descent.end
        left = vectors.difference(end.point.x, way_back.point.x)
        distance = way_back.length(left)
        stays_out = 2 * distance > way_back.length(way_back.move_of(last.kick))
        hides_curvature = impact.is_parabola & ~impact.is_bent & ~way_back.gtol.is_given
        hides_curvature &= self._has_matrix
        is_resolved = hides_curvature & ~self._spectrum.has_flat_space
        is_back = (end.is_level | end.is_home | is_resolved) & ~end.is_lower
        if self._is_sparse:  # A fine mesh hides many soft modes, and the softest may lead down.
            has_several = self._spectrum.index + self._spectrum.nullity > 1
            is_back &= ~(has_several & impact.is_parabola & ~impact.is_bent & (last.number == 0))

        is_long = impact.is_bent | impact.is_cliff | (descent.evaluations == way_back.allowance)
        has_left_basin = is_long & ~(is_back | end.is_lower)
        is_walled_in = (impact.bend == math.inf) & (last.number == _MOST_KICKS)
        is_steep = (impact.bend > self._steep_bend) & (descent.evaluations > _QUICK_RETURN)
        is_tangent = is_back & stays_out & (impact.bend <= _MOST_ORBIT_BEND * self._share)
        is_tangent &= ~(impact.is_bent & impact.is_parabola) & (last.draw == 0)
        return _Reading(
            left,
            distance,
            is_back,
            stays_out,
            hides_curvature,
            is_resolved,
            has_left_basin=has_left_basin & (descent.evaluations < self._budget),
            is_walled_in=is_walled_in & way_back.objective.nan_is_a_bound,
            is_steep=is_steep & ~way_back.is_at_zero,
            is_tangent=xp.where(last.number == 0, is_tangent, last.was_tangent),
        )

    def _with(self, last: _Round, descent: Descent, reading: _Reading) -> _Findings:
        (so_far, was_symmetry, hid_curvature), end = last.findings, descent.end
        is_back, is_steep = reading.is_back, reading.is_steep
        is_symmetry = is_back & end.has_settled & reading.stays_out & ~reading.is_resolved
        is_curve = is_symmetry & reading.is_tangent & descent.impact.is_bent
        is_in_doubt = is_steep | (~is_symmetry & self._has_matrix)
        result = KickResult(
            end.point,
            found_lower=end.is_lower,
            survives=is_back | reading.is_walled_in | (reading.has_left_basin & so_far.survives),
            is_orbit=is_curve & ~is_steep & (last.number == 0) & self._has_units,
            is_in_doubt=xp.where(is_back, is_in_doubt, so_far.is_in_doubt),
            evaluations=so_far.evaluations + descent.evaluations,
        )
        return _Findings(
            result,
            xp.where(is_back, is_symmetry, was_symmetry),
            xp.where(so_far.survives, hid_curvature, reading.hides_curvature),
        )

    def _along_chain(self, last: _Round, descent: Descent, reading: _Reading) -> _Round:
        """A longer kick after one that came back, and a shorter one after one that was too long."""
        further, goes_further = self._further(last, descent.impact, reading)
        goes_further &= reading.is_back & ~(descent.end.is_home | reading.is_resolved)
        is_retried = reading.has_left_basin & ~last.findings.result.survives
        is_retried &= descent.impact.is_cliff | ~descent.end.is_nearly_level
        return last._replace(
            kick=select(reading.is_back, further, self._shorter(last.kick, descent.impact)),
            reach=xp.where(reading.is_back, last.reach, xp.zeros_like(last.reach)),
            number=last.number + 1,
            was_tangent=reading.is_tangent,
            goes_on=((goes_further & (last.reach > 0)) | is_retried) & (last.number < _MOST_KICKS),
        )

    def _further(self, last: _Round, impact: Impact, reading: _Reading) -> tuple[Vector, Array]:
        """A longer kick along what was left, and whether it can show more."""
        way_back, share, distance = self._way_back, self._share, reading.distance
        growth = xp.minimum(share**-2, share / 8 / impact.bend)
        straight = xp.minimum(xp.maximum(growth * distance, self._least_further), last.reach)
        shows_more = xp.where(
            impact.is_bent,
            reading.is_steep & reading.stays_out & (distance < way_back.size),
            straight > 2 * way_back.length(last.kick),
        )
        length = xp.where(impact.is_bent, 2 * distance, straight)
        return vectors.scale(length / distance, reading.left), shows_more

    def _shorter(self, kick: Vector, impact: Impact) -> Vector:
        """One that left the function's domain also turns round."""
        is_outside = impact.bend == math.inf
        sense = xp.where(is_outside & (self._way_back.objective.box is None), -1, 1)
        # Beside the minimum of a high power, units can be too long by any number of orders.
        by_bend = xp.where(is_outside | impact.is_cliff, 1, (WALL / impact.bend) ** (1 / 4))
        kick = select(impact.is_cliff, tree_map(_within_size, kick, self._way_back.point.x), kick)
        return vectors.scale(sense * xp.fmin(by_bend, SHORTENING), kick)


def _within_size(change: Array, x: Array) -> Array:
    """A variable on a plateau has a unit that is too long by many orders."""
    is_far = (xp.abs(change) > xp.abs(x)) & (x != 0)
    return xp.where(is_far, change / xp.abs(change) * xp.abs(x), change).astype(change.dtype)


def _flat_direction(
    way_back: WayBack, spectrum: Spectrum, has_matrix: bool, seed: Array, number: Array
) -> Vector:
    """One balanced unit long. It also takes variables that are in doubt off their bounds."""
    model, x = way_back.model, way_back.point.x
    draw, total = (
        draws.gaussian_like(seed + (number // 2).astype(xp.uint32), x),
        vectors.zeros_like(x),
    )
    parts = [model.sample(draw), *[spectrum.direction] * (not has_matrix)]
    parts = [vectors.scale(1 - 2 * (number % 2), part) for part in parts]
    if model.face is not None:
        lengths = vectors.multiply(model.scales.weights, vectors.magnitudes(draw))
        parts.append(vectors.multiply(model.face.inward, lengths))
    for share, part in enumerate(parts, 2):  # Equal shares could cancel.
        total = vectors.add_scaled(total, share * vectors.reciprocal(way_back.length(part)), part)
    return vectors.scale(vectors.reciprocal(way_back.length(total)), total)
