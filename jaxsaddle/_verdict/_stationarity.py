"""The first test: Newton's step gains nothing that rounding does not explain."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._function import SIMULATOR_EPSILON
from jaxsaddle._model._constants import (
    CLEAR_GAIN,
    JUMP_RATIO,
    MARGIN,
    MAX_TRIALS,
    NUDGE_ROUNDINGS,
    SHORT_STEP,
)
from jaxsaddle._model._model import NewtonStep
from jaxsaddle._model._rounding import Noise, decrement_rounding, measure_noise, value_rounding
from jaxsaddle._model._scales import Scales, shares_of_size, without_rounding_steps
from jaxsaddle._model._tolerances import Tolerance, negligible_step
from jaxsaddle._verdict._rays import Ray, RayResult
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

VANISHING_STEP = 1 / 32  # Derived: Newton's step shrinks x by more for any power up to x³².
_CONVERGING = 4  # The factor by which each Newton step must cut the predicted decrease.


class Prediction(NamedTuple):
    """What the model expects of Newton's step.

    Attributes:
        step: The step, without the entries that are lost in the rounding of their variable.
        shares: Each variable's part in the decrease of the whole step.
        decrease: That decrease, half of Newton's decrement.
        reachable_decrease: The decrease of ``step``.
        rounding_of_x: What one rounding of each moving variable changes in the model.
        has_curvature: The Hessian is finite. Otherwise the step is that of steepest descent.
    """

    step: Vector
    shares: Vector
    decrease: Array
    reachable_decrease: Array
    rounding_of_x: Array
    is_complete: Array
    has_curvature: Array
    noise: Noise

    def ray(self, gtol: Tolerance) -> Ray:
        """On the way to a given ``gtol``, a value that rounded low must not hold the solve back."""
        noise = self.noise.of_step * xp.where(gtol.is_given, CLEAR_GAIN, 1)
        yes, endless = xp.bool_(True), xp.full_like(self.decrease, math.inf)
        is_noise = self.reachable_decrease <= xp.minimum(noise, CLEAR_GAIN * self.noise.of_slope)
        trials = xp.int32(xp.where(is_noise, 1, MAX_TRIALS)) * (self.reachable_decrease > 0)
        zero = xp.zeros_like(endless)
        return Ray(self.step, noise, zero, endless, yes, zero, trials)

    def explained_gain(self, move: Vector) -> Array:
        """Just off a ring of minima, the tangent curves down, but gains no more than this."""
        predicted = xp.abs(vectors.total(vectors.masked(move, self.shares)))
        return xp.fmax(MARGIN * xp.fmax(predicted, self.reachable_decrease), 0)


class NewtonTest(NamedTuple):
    """The prediction, and what the function did along the step.

    Attributes:
        fell: The value fell visibly.
        allowed_decrease: The largest prediction that rounding explains.
        is_at_floor: Nothing fell, and the prediction is within that.
        is_stationary: That, or the gradient is within a given ``gtol``.
        is_limited_by_x: The whole step, which x cannot take, would gain more than the noise.
    """

    prediction: Prediction
    result: RayResult
    fell: Array
    allowed_decrease: Array
    is_at_floor: Array
    is_stationary: Array
    is_limited_by_x: Array
    has_slope: Array


def predict(objective: Objective, point: Point, newton: NewtonStep, weights: Vector) -> Prediction:
    # The Hessian can be NaN or inf where the gradient is not.
    steepest = vectors.scale(-1, vectors.multiply(weights, vectors.multiply(weights, point.grad)))
    has_curvature = xp.isfinite(vectors.max_abs(newton.step))
    step = select(has_curvature, newton.step, steepest)
    step = without_rounding_steps(step, point.x, weights, objective.epsilon)
    # Rounding in conjugate gradients can turn the step uphill, where it would predict nothing.
    step = select(vectors.dot(point.grad, step) > 0, vectors.negative(step), step)
    shares = tree_map(lambda slope, change: -(slope.conj() * change).real / 2, point.grad, step)
    roundings = vectors.roundings(point.x)
    is_moving = tree_map(xp.greater, vectors.magnitudes(step), roundings)
    step = vectors.masked(is_moving, step)
    reachable = xp.maximum(-vectors.dot(point.grad, step) / 2, 0)
    roundings = vectors.masked(is_moving, vectors.divide(roundings, weights))
    # Where no rise will confirm the model, noise beyond plain rounding is measured in full.
    extent = vectors.norm(vectors.divide(point.x, weights))
    plain = NUDGE_ROUNDINGS * decrement_rounding(
        objective, point.value / NUDGE_ROUNDINGS, extent * extent
    )
    enough = reachable / MARGIN, xp.where(newton.is_definite, math.inf, plain)
    noise = measure_noise(objective, point, step, *enough)
    if (
        (precision := objective.traits.precision)
        and precision.is_differenced
        and not newton.is_definite
    ):
        # A search of flat ground meets a simulator's jumps, however rare, and each would be a gain.
        jumps = SIMULATOR_EPSILON * min(abs(point.value), extent * extent)
        noise = noise._replace(of_all=max(noise.of_all, jumps))
    return Prediction(
        step,
        shares,
        xp.abs(vectors.total(shares)),
        reachable,
        vectors.dot(roundings, roundings),
        newton.is_complete,
        has_curvature,
        noise,
    )


def newton_test(
    objective: Objective,
    point: Point,
    scales: Scales,
    prediction: Prediction,
    result: RayResult,
    gtol: Tolerance,
) -> NewtonTest:
    noise, fell = prediction.noise, result.gain > prediction.ray(gtol).noise
    # Along a flat direction, noise in the gradient predicts a decrease. Far more of it is a kink.
    of_slope = xp.minimum(noise.of_slope, JUMP_RATIO * noise.without_jumps)
    allowed = MARGIN * xp.maximum(noise.without_jumps, of_slope)
    allowed = xp.maximum(allowed, prediction.rounding_of_x)
    # If f is NaN within one Newton step, allow only the noise of the moving variables.
    allowed = xp.where(result.meets_nan & (result.too_long <= 1), noise.of_step, allowed)
    terms = xp.abs(point.value) + scales.extent**2 / 16
    if objective.has_inexact_point:  # It rounds either way, so a jump in f shows on both sides.
        allowed = xp.minimum(allowed, objective.value_epsilon**0.5 * terms).astype(allowed.dtype)
    if objective.is_noisy:  # The measure along a line is the better one.
        allowed = xp.minimum(allowed, 2 * value_rounding(objective, point.value))
    is_within = prediction.is_complete & (prediction.reachable_decrease <= allowed)
    is_at_floor = point.is_finite & ~fell & is_within
    meets_gtol = point.is_finite & (point.grad_norm <= gtol.value)
    # More noise than the model's terms bring is roughness, as beside a pole.
    excused = MARGIN * xp.minimum(noise.of_step, value_rounding(objective, terms))
    return NewtonTest(
        prediction,
        result,
        fell,
        allowed,
        is_at_floor,
        is_stationary=xp.where(gtol.is_given, meets_gtol, is_at_floor),
        is_limited_by_x=prediction.decrease > excused,
        has_slope=point.grad_norm > 0,
    )


class Refinement(NamedTuple):
    """Newton's step, beyond what the value shows.

    Attributes:
        distance: Its length, where 1 is negligible.
        adds_digits: It improves x, though the value cannot show it.
    """

    distance: Array
    adds_digits: Array


def refinement_of(
    objective: Objective,
    point: Point,
    test: NewtonTest,
    gtol: Tolerance,
    largest_sizes: Vector,
    last_decrease: Array,
) -> Refinement:
    """An offset in the value hides the last digits of x, which the slopes still show."""
    result, decrease = test.result, test.prediction.reachable_decrease
    step = vectors.difference(result.point.x, point.x)
    shares = shares_of_size(objective, step, point.x, largest_sizes)
    distance = vectors.max_abs(shares) / negligible_step(objective.epsilon)
    has_minimum = result.is_parabola | ((CLEAR_GAIN * result.gain > decrease) & ~result.never_rose)
    is_real = ~gtol.is_given & (decrease > CLEAR_GAIN * test.prediction.noise.of_slope)
    is_real &= not objective.is_dear  # A nudge of a few roundings does not show its noise.
    converges = is_real | (_CONVERGING * decrease < last_decrease)
    lacks_digits = xp.where(gtol.is_given, ~test.is_stationary, distance > 1)
    return Refinement(distance, has_minimum & converges & lacks_digits & ~test.fell)


def ray_to_zero(
    objective: Objective, point: Point, test: NewtonTest, ray: Ray, sizes_so_far: Vector
) -> Ray:
    """For f = x⁴, Newton's step only shrinks x by a third, so try zero for what is vanishing."""
    negligible = negligible_step(objective.epsilon)

    def is_vanishing(size: Array, change: Array, largest: Array) -> Array:
        return (size < SHORT_STEP * negligible * largest) & (change > VANISHING_STEP * size)

    sizes = map(vectors.magnitudes, (point.x, test.prediction.step))
    vanishing = tree_map(is_vanishing, *sizes, sizes_so_far)
    direction = vectors.difference(vectors.without(vanishing, test.result.point.x), point.x)
    trials = xp.int32(test.fell & vectors.anywhere(vanishing))
    return ray._replace(direction=direction, max_trials=trials)
