"""The short loop: Newton's method in a trust region, with one call of the function for each turn.

A turn evaluates the trial point, keeps it if the function fell, and solves ``(H + σ D⁻²) s = −g``
for the next step. ``D`` holds the sizes of the variables, so units do not matter, and ``σ`` is the
least shift tried that makes the matrix definite and keeps ``D⁻¹ s`` within the radius (Nocedal and
Wright, chapter 4). Far from the minimum a cheaper matrix stands in for ``H``: ``JᵀJ`` in a fit, and
a BFGS update if the function is dear. The last turn has the true Hessian, for the strict test.
"""

import functools
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, once, select, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import VALUE_ROUNDINGS
from jaxsaddle._model._rounding import decrement_rounding, slope_floor, value_rounding
from jaxsaddle._model._scales import diagonal_weights, height_of, stepped
from jaxsaddle._model._slopes import change_by_slopes, short_step
from jaxsaddle._model._tolerances import Tolerance, negligible_step
from jaxsaddle._solvers._bounded_step import bounded_step
from jaxsaddle._solvers._line_search import is_sufficient, shortening
from jaxsaddle._solvers._quasi_ncn import steps_per_hessian
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._secant import secant_update
from jaxsaddle.linalg._shifted_solve import solve_within_radius

# Tuned on NIST, CUTEst and the families. Radii and steps are shares of the variables' sizes.
_FIRST_RADIUS = 0.5
_FIRST_FIT_RADIUS = 1.0  # Gauss-Newton's model holds further than Newton's.
_LARGEST_RADIUS = 100
_COLLAPSED_RADIUS = 1e-3
_LEAST_SIZE = 0.3  # Of the size that its curvature suggests, so that a variable can leave zero.
_FADED = 1e-2  # Of a variable's curvature before the step.
_FADED_SIZE = 1 / 32  # Of the step that made it fade: from then on, its least size is no more.
_TINY_GAIN = 1e-3  # Of the value. A fit turns to the Hessian once a step gains less,
_SHORT_STEP = 0.05  # and is no longer than this.
_SMALL_GAIN = 0.1  # It also does if a step gains less than this and Gauss-Newton misjudges it.
_FAST_RATE = 1 / 16  # While the decrement shrinks so fast, steps add digits that f cannot show.


class Turn(NamedTuple):
    """The short loop between two calls of the function.

    Attributes:
        matrix: The curvature at ``x``, which is the Hessian if it ``is_exact``.
        step: That to the next trial. Its ``length`` is in units of the variables' sizes.
        decrement: ``−gᵀ step``.
        rounding: That of the value.
        largest_extent: The largest squared length of ``x`` so far, in balanced units.
        size_limits: The most that curvature may add to the size of each variable.
        inexact_turns: Those that are left until the next Hessian.
    """

    x: Array
    value: Array
    grad: Array
    matrix: Array
    is_exact: Array
    step: Array
    length: Array
    decrement: Array
    rounding: Array
    largest_extent: Array
    radius: Array
    size_limits: Array
    inexact_turns: Array
    steps: Array
    evaluations: Array
    hessian_products: Array
    has_arrived: Array
    is_done: Array

    @property
    def is_stuck(self) -> Array:
        """The radius has collapsed away from a stationary point, as it does at a kink."""
        return ~self.has_arrived & (self.radius < _COLLAPSED_RADIUS)


def first_turn(objective: Objective, x: Array, steps: Array) -> Turn:
    """Its step is zero, so the loop's one call of the function also evaluates the start."""
    zeros, zero, no, none = xp.zeros_like(x), xp.zeros((), x.dtype), xp.bool_(False), xp.int32(0)
    is_fit = objective.traits.residuals is not None
    return Turn(
        objective.inside(x),
        value=zero + math.inf,
        grad=zeros,
        matrix=xp.zeros((len(x), len(x)), x.dtype),
        is_exact=no,
        step=zeros,
        length=zero,
        decrement=zero + math.inf,
        rounding=zero,
        largest_extent=zero,
        radius=zero + (_FIRST_FIT_RADIUS if is_fit else _FIRST_RADIUS),
        size_limits=zeros + math.inf,
        inexact_turns=xp.int32(is_fit),
        steps=steps,
        evaluations=none,
        hessian_products=none,
        has_arrived=no,
        is_done=no if objective.box is None else xp.any(objective.box.is_broken),
    )


def next_turn(objective: Objective, gtol: Tolerance, last: Turn) -> Turn:
    """The step of the ``last`` turn is tried, and the next one planned."""
    x = objective.inside(stepped(last.x, last.step, negligible_step(objective.epsilon)))
    is_exact, stays = last.inexact_turns == 0, last.length == 0
    value, grad, matrix = _model(objective, last, x, is_exact)

    step = x - last.x
    slope, new_slope, change = xp.sum(last.grad * step), xp.sum(grad * step), value - last.value
    bend = xp.sum(step[:, None] * last.matrix * step)

    def by_slopes() -> Array:
        """Where the curvatures at the ends of a long step differ, it may have crossed a pole."""
        doubt = xp.abs(xp.sum(step[:, None] * matrix * step) - bend) / 3
        is_long = short_step(last.x, last.grad, step) < 1
        return change_by_slopes(slope, new_slope, is_long, xp.maximum(bend, 0) - doubt)

    change = either(xp.abs(change) <= last.rounding, by_slopes, change)
    has_fallen = xp.isfinite(value + new_slope) & (slope < 0) & is_sufficient(change, slope)
    # A variable that more than doubles and loses its effect has been thrown onto a plateau.
    before, after = xp.abs(xp.diagonal(last.matrix)), xp.abs(xp.diagonal(matrix))
    has_faded = (after < _FADED * before) & (xp.abs(step) > xp.abs(last.x))
    # One that changes sign and gains as much has been thrown among poles, as of t / (x + t).
    is_sound = (after < math.inf) & ~has_faded & ~((_FADED * after > before) & (x * last.x < 0))
    has_moved, change = once((has_fallen & xp.all(is_sound), change))

    # The radius follows the ratio of the change to that of the model.
    ratio = change / (slope + bend / 2)
    radius = xp.where(ratio > 0.75, xp.maximum(last.radius, 2 * last.length), last.radius)
    radius = xp.where(has_moved & (ratio > 0.25), radius, last.length * shortening(change, slope))
    radius = xp.where(stays, last.radius, xp.minimum(radius, _LARGEST_RADIUS))

    is_kept = has_moved | stays
    kept = select(is_kept, (x, value, grad, matrix, is_exact), last[:5])
    turn = Turn(*kept, *last[5:])._replace(
        radius=radius,
        size_limits=xp.where(has_faded, _FADED_SIZE * xp.abs(step), last.size_limits),
        steps=last.steps + has_moved,
        evaluations=last.evaluations + 1,
        hessian_products=last.hessian_products + xp.int32(len(x)) * is_exact,
    )
    return _planned(objective, gtol, turn, is_kept, is_misjudged=~(stays | (ratio > 0.75)))


def _model(objective: Objective, last: Turn, x: Array, is_exact: Array) -> tuple:
    def updated() -> tuple:
        value, grad = objective.value_and_grad(x)
        return value, grad, secant_update(last.matrix, x - last.x, grad - last.grad)

    if objective.is_dear and not (value := objective.value(x)) <= last.value + last.rounding:
        return value, x * math.nan, last.matrix  # A trial that has failed needs no derivatives.
    exact = functools.partial(objective.newton_model, x)
    if objective.traits.residuals is not None:
        return xp.branch(is_exact, exact, lambda: objective.gauss_newton_model(x))
    return xp.branch(is_exact, exact, updated) if steps_per_hessian(objective, len(x)) else exact()


def _planned(
    objective: Objective, gtol: Tolerance, turn: Turn, is_new: Array, is_misjudged: Array
) -> Turn:
    """The turn with its next step, or as the last."""
    x, value, grad, matrix, is_exact = turn[:5]
    point = objective.projected(Point(x, value, grad, value))
    weights = diagonal_weights(point, matrix)
    height = height_of(point, weights)
    sizes = xp.maximum(xp.abs(x), xp.minimum(_LEAST_SIZE * height * weights, turn.size_limits))
    sizes = once(xp.where(sizes > 0, sizes, weights))
    relative = _relative_step(objective, point, grad, matrix, weights, sizes, turn.radius)
    step, length = sizes * relative, xp.max(xp.abs(relative))

    decrement = -xp.sum(point.grad * step)
    squared_extent = xp.sum((x / weights) ** 2)
    largest_extent = xp.fmax(turn.largest_extent, squared_extent)
    floor = decrement_rounding(objective, value, squared_extent)
    # Beside a huge constant in f, only the slopes show the minimum.
    is_swamped = floor > objective.epsilon**0.75 * squared_extent
    by_slopes = xp.minimum(floor, slope_floor(objective, largest_extent))
    if precision := objective.traits.precision:  # Its floor is a simulator's, which few need.
        least = VALUE_ROUNDINGS * precision.rounding * abs(value) + precision.decrement_noise
        floor = xp.minimum(floor, least + decrement_rounding(objective, 0 * value, squared_extent))
        by_slopes = xp.minimum(floor, by_slopes)
    is_stationary = decrement <= xp.where(is_swamped, by_slopes, floor)
    has_digits = xp.all(xp.abs(step) <= objective.epsilon**0.75 * xp.abs(x))
    has_arrived = is_stationary & (has_digits | ~(decrement < _FAST_RATE * turn.decrement))
    has_arrived |= gtol.is_given & (xp.sum(point.grad**2) <= gtol.value**2)
    has_stalled = ~is_new & (length <= negligible_step(objective.epsilon))
    if precision:  # Its matrix can be finite where its gradient is not.
        has_stalled |= ~xp.isfinite(decrement + value)
    ends = once(has_arrived | has_stalled | ~(length < math.inf))

    if objective.traits.residuals is not None:
        is_short = length <= _SHORT_STEP
        is_near = (decrement <= _TINY_GAIN * value) & is_short
        has_large_residuals = (decrement <= _SMALL_GAIN * value) & (is_exact | is_misjudged)
        # One wild reading makes every gain look small, and hides a bad step of Newton's.
        has_large_residuals &= is_short | (decrement > floor)
        inexact_turns = xp.int32(~(is_near | has_large_residuals))
    else:
        fresh = xp.int32(steps_per_hessian(objective, len(x)))
        inexact_turns = xp.where(turn.inexact_turns == 0, fresh, turn.inexact_turns - 1)
    return turn._replace(
        step=xp.where(ends, 0, step),
        length=xp.where(ends, 0, length),
        decrement=xp.where(ends, math.inf, decrement).astype(x.dtype),
        rounding=value_rounding(objective, xp.abs(value) + xp.sqrt(squared_extent * xp.abs(value))),
        largest_extent=largest_extent,
        inexact_turns=inexact_turns * ~(ends | is_stationary),
        has_arrived=has_arrived,
        is_done=ends & is_exact,
    )


def _relative_step(
    objective: Objective,
    point: Point,
    grad: Array,
    matrix: Array,
    weights: Array,
    sizes: Array,
    radius: Array,
) -> Array:
    matrix = sizes[:, None] * matrix * sizes
    if objective.box is None:
        return -solve_within_radius(matrix, sizes * grad, radius)
    shares = sizes / weights
    matrix = matrix / xp.max(shares) / xp.max(shares)

    def solve(is_held: Array, right_side: Array, _: Array) -> Array:
        return solve_within_radius(with_unit_rows(matrix, is_held), right_side, radius)

    def product(vector: Array) -> Array:
        return xp.sum(matrix * vector, axis=1)

    point = point._replace(grad=grad)
    return -bounded_step(objective.box, point, weights, shares, product, solve, radius)
