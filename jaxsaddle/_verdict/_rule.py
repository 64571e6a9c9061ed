"""The verdict on a point: is any nearby point lower by more than rounding explains?

1. Newton's step gains nothing, and promises nothing. A given ``gtol`` replaces this.
2. The function does not fall along its lowest curvature. A given ``ctol`` replaces this.
3. It does not fall along a flat direction.

All three are judged in balanced units, from the point alone.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, either, loop, once, select, when, xp
from jaxsaddle._engine._keys import seed_of
from jaxsaddle._model._bounded import BoundedModel
from jaxsaddle._model._dense import DenseModel
from jaxsaddle._model._krylov import KrylovModel
from jaxsaddle._model._model import Model, Spectrum, unknown_spectrum
from jaxsaddle._model._scales import balanced_hessian
from jaxsaddle._model._tolerances import DENSE_SIZE, Probe, Tolerances
from jaxsaddle._moves._line_search import value_rounding
from jaxsaddle._moves._scan import Trail, follow, no_trail
from jaxsaddle._objective import Objective, Point
from jaxsaddle._verdict import _noise
from jaxsaddle._verdict._look import Look, Surroundings
from jaxsaddle._verdict._slope import MARGIN, Slope, judge_slope, line_to_zero, promise_of
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_NEWTON, _TO_ZERO, _LOOK = range(3)


class Request(NamedTuple):
    """What stays the same through a solve.

    Attributes:
        dense_size: Up to this many variables, the model holds the whole Hessian.
        refine: A saddle will be reported, not left, so its curvature is worth more products.
    """

    tolerances: Tolerances
    probe: Probe
    key: Array
    dense_size: float = DENSE_SIZE
    refine: bool = True


class Occasion(NamedTuple):
    """What a solve adds. It can save work or find a better next point, but never pass a test.

    Attributes:
        is_thorough: Solve for Newton's step in full, as a point that is to pass needs.
        reach: The largest size of each variable so far.
        is_last: Whether the other tests are wanted, given the first.
    """

    is_thorough: Array
    reach: Vector
    is_last: Callable[[Slope], Array]


class Verdict(NamedTuple):
    slope: Slope
    spectrum: Spectrum
    look: Look
    weights: Vector
    is_stationary: Array
    is_saddle: Array
    evaluations: Array
    products: Array

    @property
    def passes(self) -> Array:
        return self.is_stationary & ~self.is_saddle & self.spectrum.is_known

    @property
    def is_strict(self) -> Array:
        return self.passes & self.spectrum.is_definite & self.look.all_parabolas


class _Survey(NamedTuple):
    stage: Array
    newton: Trail
    spectrum: Spectrum
    look: Look
    evaluations: Array


def examine(
    objective: Objective, point: Point, request: Request, occasion: Occasion | None = None
) -> Verdict:
    """All rays share one loop, so that the user's gradient is compiled once for them."""
    yes = xp.bool_(True)
    is_thorough, reach, is_last = occasion or (yes, vectors.magnitudes(point.x), lambda _: yes)
    gtol, ctol = request.tolerances
    model = _model(objective, point, request)
    newton_step = model.newton_step(is_thorough & ~gtol.is_given)
    promise = promise_of(objective, objective.projected(point), newton_step, model.scales.weights)
    around = Surroundings(point, model, promise, gtol, ctol, seed_of(request.key), objective)

    def proceed(survey: _Survey) -> Array:
        looks_on = (survey.stage == _LOOK) | around.has_more(survey.look, survey.spectrum)
        wanted = looks_on & is_last(judge_slope(point, promise, survey.newton, gtol))
        return xp.isfinite(point.value) & ((survey.stage < _LOOK) | wanted)

    def advance(survey: _Survey) -> _Survey:
        stage, newton, spectrum, look, evaluations = survey
        spectrum = when(stage == _LOOK, model.spectrum, spectrum)
        slope, newton_line = judge_slope(point, promise, newton, gtol), promise.line(gtol)
        line = either(
            stage == _TO_ZERO,
            lambda: line_to_zero(objective, point, slope, newton_line, reach),
            newton_line,
        )
        looks = (stage >= _LOOK) & around.has_more(look, spectrum)
        line = either(looks, lambda: around.next_line(look, spectrum), line)
        line = line._replace(max_trials=line.max_trials * ((stage < _LOOK) | looks))

        line = once(line)
        trail = follow(objective, point, line, model.correction)
        is_lower = (
            (stage == _TO_ZERO) & (trail.gain > 0) & (trail.point.value <= newton.point.value)
        )
        newton = select(is_lower, newton._replace(point=trail.point), newton)
        return _Survey(
            stage + 1,
            select(stage == _NEWTON, trail, newton),
            spectrum,
            either(looks, lambda: around.record(look, spectrum, line, trail), look),
            evaluations + trail.evaluations,
        )

    first = _Survey(
        xp.int32(_NEWTON),
        no_trail(point),
        unknown_spectrum(point.x),
        around.first_look(),
        xp.int32(_noise.EVALUATIONS),
    )
    _, newton, spectrum, look, evaluations = loop(proceed, advance, first)
    slope = judge_slope(point, promise, newton, gtol)
    is_pinched = ~gtol.is_given & _is_pinched(objective, point, slope, spectrum, model)
    is_stationary = slope.is_stationary & (look.curves_down | ~(look.found_lower | is_pinched))
    is_saddle = is_stationary & (look.curves_down | around.is_below_ctol(spectrum))
    products = newton_step.products + spectrum.bottom.products
    weights = model.scales.weights
    return Verdict(slope, spectrum, look, weights, is_stationary, is_saddle, evaluations, products)


def _is_pinched(
    objective: Objective, point: Point, slope: Slope, spectrum: Spectrum, model: Model
) -> Array:
    """Where curvature is negative or unknown, a step that is lost in rounding is no excuse.

    The exception is an exact fit, whose whole value is rounding. Noise that is larger than the
    model's own terms could bring is roughness, and no excuse either.
    """
    is_exact = xp.abs(point.value) <= slope.allowed
    allowed = xp.where(is_exact, slope.allowed, MARGIN * slope.promise.noise.of_free_steps)
    terms = xp.abs(point.value) + model.scales.extent**2 / 16
    allowed = xp.minimum(allowed, MARGIN * value_rounding(objective, terms))
    is_unknown = ~spectrum.is_known & (point.grad_norm > 0)
    return is_unknown | (spectrum.is_steeply_negative & (slope.promise.total > allowed))


def _model(objective: Objective, point: Point, request: Request) -> Model:
    (gtol, ctol), probe, key, dense_size, refine = request
    model: DenseModel | KrylovModel
    if probe.budget is None and vectors.dimension(point.x) <= dense_size:
        model = DenseModel(objective, point, *balanced_hessian(objective, point))
    else:
        model = KrylovModel(objective, point, ctol, probe, key, refine)
    if objective.box is None:
        return model
    return BoundedModel(objective, point, model, gtol, seed_of(key))
