"""The first test: Newton's step gains nothing that rounding does not explain."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._model._model import NewtonStep
from jaxsaddle._model._tolerances import Tolerance, negligible_step
from jaxsaddle._moves._scan import MAX_TRIALS, Line, Trail, Wall
from jaxsaddle._objective import Objective, Point
from jaxsaddle._verdict._noise import Noise, measure_noise
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

MARGIN = 4  # A promise, or a gain, counts once it is this many times what could explain it.


class Promise(NamedTuple):
    """What the model expects of Newton's step.

    Attributes:
        step: The step, without the entries that are lost in the rounding of their variable.
        shares: Each variable's part in the decrease of the whole step.
        total: That decrease.
        reachable: The decrease of ``step``.
    """

    step: Vector
    shares: Vector
    total: Array
    reachable: Array
    is_complete: Array
    noise: Noise

    def line(self, gtol: Tolerance) -> Line:
        """On the way to a given ``gtol``, a value that rounded low must not hold the solve back."""
        noise = self.noise.moving * xp.where(gtol.is_given, MARGIN, 1)
        yes, endless = xp.bool_(True), xp.full_like(self.total, math.inf)
        trials = xp.int32(xp.where(self.reachable > 0, MAX_TRIALS, 0))
        return Line(self.step, noise, xp.zeros_like(endless), endless, yes, ~yes, trials)

    def among(self, is_counted: Vector) -> Array:
        return xp.abs(vectors.total(vectors.masked(is_counted, self.shares)))


class Slope(NamedTuple):
    """The outcome of the first test.

    Attributes:
        fell: The value fell visibly along Newton's step.
        allowed: The largest promise that rounding explains.
        is_at_floor: Nothing fell, and the promise is within that.
        is_stationary: That, or the gradient is within a given ``gtol``.
    """

    promise: Promise
    trail: Trail
    fell: Array
    allowed: Array
    is_at_floor: Array
    is_stationary: Array


def promise_of(objective: Objective, point: Point, newton: NewtonStep, weights: Vector) -> Promise:
    # The Hessian can be NaN or inf where the gradient is not.
    steepest = vectors.scale(-1, vectors.multiply(weights, vectors.multiply(weights, point.grad)))
    step = select(xp.isfinite(vectors.max_abs(newton.step)), newton.step, steepest)
    # Rounding in conjugate gradients can turn the step uphill, where it would promise nothing.
    step = select(vectors.dot(point.grad, step) > 0, vectors.negative(step), step)
    shares = tree_map(lambda slope, change: -(slope.conj() * change).real / 2, point.grad, step)
    is_moving = tree_map(xp.greater, vectors.magnitudes(step), vectors.roundings(point.x))
    step = vectors.masked(is_moving, step)
    reachable = xp.maximum(-vectors.dot(point.grad, step) / 2, 0)
    noise = measure_noise(objective, point, is_moving)
    total = xp.abs(vectors.total(shares))
    return Promise(step, shares, total, reachable, newton.is_complete, noise)


def judge_slope(point: Point, promise: Promise, trail: Trail, gtol: Tolerance) -> Slope:
    fell = trail.gain > promise.line(gtol).noise
    allowed = MARGIN * xp.maximum(promise.noise.two_sided, trail.unseen)
    # At the edge of the domain the noise can be anything, so there it excuses nothing.
    is_walled = (trail.wall != Wall.NONE) & (trail.wall != Wall.BOUNDS) & (trail.far <= 1)
    allowed = xp.where(is_walled, promise.noise.of_free_steps, allowed)
    is_at_floor = point.is_finite & promise.is_complete & ~fell & (promise.reachable <= allowed)
    is_within = point.is_finite & (point.grad_norm <= gtol.value)
    is_stationary = xp.where(gtol.is_given, is_within, is_at_floor)
    return Slope(promise, trail, fell, allowed, is_at_floor, is_stationary)


def line_to_zero(
    objective: Objective, point: Point, slope: Slope, newton: Line, reach: Vector
) -> Line:
    """One trial, with every variable that is vanishing set to zero.

    Where the value vanishes too, each step gains a share of it, and only zero ends that chase.
    """
    negligible = negligible_step(objective.epsilon)

    def is_vanishing(size: Array, change: Array, reach: Array) -> Array:
        return (size < 100 * negligible * reach) & (change > size / 32)

    sizes = map(vectors.magnitudes, (point.x, slope.promise.step))
    vanishing = tree_map(is_vanishing, *sizes, reach)
    kept = vectors.masked(tree_map(xp.logical_not, vanishing), slope.trail.point.x)
    trials = (slope.fell & vectors.anywhere(vanishing)).astype(xp.int32)
    return newton._replace(direction=vectors.difference(kept, point.x), max_trials=trials)
