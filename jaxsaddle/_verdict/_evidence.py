"""Gather the evidence at a point: its model, its noise, and the function along a few rays."""

import functools
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, once, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._objective import MOST_CURVATURE_ERROR
from jaxsaddle._model._bounded import BoundedModel
from jaxsaddle._model._choice import model_at
from jaxsaddle._model._constants import CLEAR_GAIN, DENSE_SIZE
from jaxsaddle._model._model import Model, Spectrum, unknown_spectrum
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._scales import KnownHessian
from jaxsaddle._model._tolerances import LanczosSettings, Tolerances
from jaxsaddle._verdict._kick import KickResult, kick_test, not_kicked
from jaxsaddle._verdict._rays import RayResult, follow, no_result
from jaxsaddle._verdict._search import DirectionSearch, SearchResult
from jaxsaddle._verdict._stationarity import (
    NewtonTest,
    Refinement,
    newton_test,
    predict,
    ray_to_zero,
    refinement_of,
)
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_of
from jaxsaddle.linalg._vectors import Vector

_NEWTON, _TO_ZERO, _SEARCH = range(3)


class VerdictSettings(NamedTuple):
    """If it ``reports_saddles``, their curvature is worth more products."""

    tolerances: Tolerances
    lanczos: LanczosSettings
    key: Array
    reports_saddles: bool = True


class Effort(NamedTuple):
    """What a solve adds. It can save work or find a better next point, but never pass a test.

    Where the solve goes on after Newton's test, the spectrum and the search are left out.

    Attributes:
        is_thorough: Solve for Newton's step in full, as a point that is to pass needs.
        largest_sizes: Those of the variables so far.
        last_decrease: What the previous verdict predicted.
        goes_on_anyway: It goes on whatever that test shows.
        goes_on_if_sloping: It goes on unless the point is stationary.
        goes_on_if_falling: It goes on if Newton's step also lowers the value.
        goes_on_for_digits: It goes on if that step adds digits.
    """

    is_thorough: Array
    largest_sizes: Vector
    last_decrease: Array
    goes_on_anyway: Array
    goes_on_if_sloping: Array
    goes_on_if_falling: Array
    goes_on_for_digits: Array

    @staticmethod
    def full(point: Point) -> "Effort":
        no, unknown = xp.bool_(False), xp.full_like(point.grad_norm, math.inf)
        return Effort(~no, vectors.magnitudes(point.x), unknown, no, no, no, no)

    def goes_on(self, test: NewtonTest, refinement: Refinement) -> Array:
        descends = self.goes_on_if_sloping | (self.goes_on_if_falling & test.fell)
        descends &= ~(test.is_stationary | test.result.ran_away)
        return self.goes_on_anyway | descends | (self.goes_on_for_digits & refinement.adds_digits)


class Evidence(NamedTuple):
    newton: NewtonTest
    refinement: Refinement
    spectrum: Spectrum
    search: SearchResult
    kick: KickResult
    weights: Vector
    evaluations: Array
    products: Array


def examine(
    objective: Objective,
    point: Point,
    settings: VerdictSettings,
    effort: Effort | None = None,
    known: KnownHessian | None = None,
) -> Evidence:
    """All rays share one loop, so that the user's gradient is compiled once for them."""
    gtol, effort = settings.tolerances.gtol, effort or Effort.full(point)
    is_thorough, sizes, last_decrease = effort[:3]
    model = _model(objective, point, settings, known)
    step, weights = model.newton_step(is_thorough & ~gtol.is_given), model.scales.weights
    prediction = predict(
        objective.after(model.scales.evaluations), objective.projected(point), step, weights
    )
    search = DirectionSearch(
        objective, point, model, prediction, settings.tolerances, seed_of(settings.key)
    )
    along_step = prediction.ray(gtol)
    is_small = vectors.dimension(point.x) <= DENSE_SIZE and not objective.is_simulator

    def tested(result: RayResult) -> NewtonTest:
        return newton_test(objective, point, model.scales, prediction, result, gtol)

    def refined(test: NewtonTest) -> Refinement:
        return refinement_of(objective, point, test, gtol, sizes, last_decrease)

    def searches_after(result: RayResult) -> Array:
        """Beside a saddle, Newton's step can go far for a gain that is mostly noise."""
        is_faint = prediction.reachable_decrease < CLEAR_GAIN * prediction.noise.of_all
        test = tested(result)
        return (step.is_indefinite & is_faint) | ~effort.goes_on(test, refined(test))

    def is_kick_due(last: _RayLoop, spectrum: Spectrum) -> Array:
        """Where a symmetry is likely it comes first, and saves the rays. Else it comes last."""
        test, so_far, ctol = tested(last.newton), last.search, settings.tolerances.ctol
        is_open = (last.stage >= _SEARCH) & ~last.is_kicked & ~so_far.found_lower
        is_open &= test.is_stationary & spectrum.is_known & ~(ctol.is_given & spectrum.is_negative)
        is_open &= not _is_blind(objective, point, model, spectrum)
        is_likely = ~spectrum.is_definite & xp.where(
            spectrum.index < 0, ~spectrum.is_negative, spectrum.index == 0
        )
        is_strict = spectrum.is_definite & so_far.all_parabolas
        return is_open & ~is_strict & (is_likely | ~search.has_more(so_far, spectrum))

    def kicked(spectrum: Spectrum, evaluations: Array) -> KickResult:
        lanczos, seed = settings.lanczos, seed_of(settings.key)
        return kick_test(
            objective.after(evaluations), point, model, spectrum, prediction, gtol, lanczos, seed
        )

    def advance(last: _RayLoop) -> _RayLoop:
        stage, newton, spectrum, so_far, kick, is_kicked, evaluations, _ = last
        spectrum = when(stage == _SEARCH, model.spectrum, spectrum)
        kicks = either(stage >= _SEARCH, lambda: is_kick_due(last, spectrum), xp.bool_(False))
        kick = when(kicks, lambda: kicked(spectrum, evaluations), kick)
        # Along an orbit only the curved directions are left to check, as at a strict minimum.
        rest = spectrum._replace(is_definite=spectrum.is_definite | kick.is_orbit)
        so_far = so_far._replace(rays=xp.maximum(so_far.rays, 2 * xp.int32(kick.is_orbit)))
        searches = (stage >= _SEARCH) & search.has_more(so_far, rest)
        ray = along_step._replace(max_trials=along_step.max_trials * (stage == _NEWTON))
        ray = either(
            stage == _TO_ZERO,
            lambda: ray_to_zero(objective, point, tested(newton), along_step, sizes),
            ray,
        )
        ray = once(either(searches, lambda: search.next_ray(so_far, rest), ray))
        fits_model = functools.partial(search.fits_model, spectrum) if is_small else None
        result = follow(objective.after(evaluations + kick.evaluations), point, ray, fits_model)

        is_lower = (
            (stage == _TO_ZERO) & (result.gain > 0) & (result.point.value <= newton.point.value)
        )
        newton = select(is_lower, newton._replace(point=result.point), newton)
        newton = select(stage == _NEWTON, result, newton)
        so_far = either(searches, lambda: search.record(so_far, rest, ray, result), so_far)
        goes_on = either(
            stage == _TO_ZERO, lambda: searches_after(newton), (stage == _NEWTON) | searches
        )
        evaluations += result.evaluations
        return _RayLoop(
            stage + 1, newton, spectrum, so_far, kick, is_kicked | kicks, evaluations, goes_on
        )

    first = _RayLoop(
        xp.int32(_NEWTON),
        no_result(point),
        unknown_spectrum(point.x),
        search.first(),
        not_kicked(point),
        xp.bool_(False),
        prediction.noise.evaluations + model.scales.evaluations,
        xp.isfinite(point.value),
    )
    last = loop(lambda last: last.goes_on, advance, first)
    test, spectrum, kick = tested(last.newton), last.spectrum, last.kick
    products = step.products + spectrum.in_user_units.products
    return Evidence(
        test,
        refined(test),
        spectrum,
        search.after_kick(last.search, kick),
        kick,
        weights,
        last.evaluations + kick.evaluations,
        products if known is None else xp.where(known.is_at(point.x), 0, products),
    )


def _is_blind(objective: Objective, point: Point, model: Model, spectrum: Spectrum) -> bool:
    """Whether differences give so poor a Hessian that a kick in its units would show nothing.

    Under noise or beside a wall, any soft direction would pass for flat. Near zero, the kick would
    be too short. Only a high power leaves differences of values so unsure, and yet convex.
    """
    precision = objective.traits.precision
    if precision is None or objective.curvature_error <= MOST_CURVATURE_ERROR:
        return False
    is_power = precision.is_differenced and spectrum.lowest > -MOST_CURVATURE_ERROR
    is_near_zero = model.scales.extent**2 < value_rounding(objective, point.value)
    return precision.is_noisy or objective.is_rough or bool(is_near_zero and not is_power)


class _RayLoop(NamedTuple):
    stage: Array
    newton: RayResult
    spectrum: Spectrum
    search: SearchResult
    kick: KickResult
    is_kicked: Array
    evaluations: Array
    goes_on: Array


def _model(
    objective: Objective, point: Point, settings: VerdictSettings, known: KnownHessian | None
) -> Model:
    (gtol, ctol), lanczos, key, reports_saddles = settings
    model = model_at(objective, point, ctol, lanczos, key, reports_saddles, known)
    if objective.box is None:
        return model
    return BoundedModel(objective, point, model, gtol, seed_of(key))
