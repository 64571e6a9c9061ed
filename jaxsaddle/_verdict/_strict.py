"""The verdict's first stage: Kantorovich's test for a strict minimum, by sample.

1. The Hessian is positive definite, well beyond its rounding.
2. Newton's decrement is within the rounding of f and of x, or the gradient within a given ``gtol``.
3. Far beyond Newton's step, the gradient changes as the Hessian says. This rejects x³, x⁴ and e⁻ˣ.

It takes one Hessian and four gradients. A point that fails may still be a minimum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._definite import Curvature, DefiniteModel, blank_curvature
from jaxsaddle._model._rounding import X_ROUNDINGS, decrement_rounding, slope_floor, value_rounding
from jaxsaddle._model._tolerances import LanczosSettings, Tolerance
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

PROBE_DISTANCE = 32  # Times the longest Newton step that could pass.
PROBE_TOLERANCE = 1 / 4  # Of the predicted change in the gradient.
PROBES = 4


class StrictTest(NamedTuple):
    """``decrease`` is half of Newton's decrement, and means nothing unless it ``is_definite``."""

    is_strict: Array
    is_definite: Array
    is_stationary: Array
    decrease: Array
    curvature: Curvature
    evaluations: Array
    products: Array


class _Probes(NamedTuple):
    passed: Array
    is_second_try: Array
    taken: Array
    may_pass: Array


def untested(point: Point, settings: LanczosSettings) -> StrictTest:
    no, none, unknown = xp.bool_(False), xp.int32(0), xp.full_like(point.grad_norm, math.inf)
    return StrictTest(no, no, no, unknown, blank_curvature(point.x, settings), none, none)


def strict_test(
    objective: Objective, point: Point, model: DefiniteModel, gtol: Tolerance
) -> StrictTest:
    gradient, weights = objective.projected(point).grad, model.weights
    decrement = -vectors.dot(gradient, model.newton_step)
    sizes = vectors.magnitudes(vectors.divide(point.x, weights))
    allowed = decrement_rounding(objective, point.value, vectors.dot(sizes, sizes))

    # The rounding of one variable excuses only the slopes that it can change.
    of_value = xp.sqrt(value_rounding(objective, point.value))
    of_x = model.slope_changes(vectors.scale(X_ROUNDINGS * objective.epsilon, sizes))
    slopes = vectors.magnitudes(vectors.multiply(weights, gradient))
    is_steep = tree_map(lambda slope, change: ~(slope <= of_value + change), slopes, of_x)
    is_at_floor = (decrement <= allowed) & ~vectors.anywhere(is_steep)
    is_stationary = xp.where(gtol.is_given, point.grad_norm <= gtol.value, is_at_floor)

    is_candidate = point.is_finite & model.is_definite & is_stationary & objective.affords(PROBES)
    info = xp.finfo(allowed.dtype)
    # A huge constant in f allows so long a step that no model holds over it. Slopes do not see it.
    by_slopes = slope_floor(objective, vectors.dot(sizes, sizes))
    has_second_try = PROBE_DISTANCE * xp.maximum(decrement, by_slopes) < allowed
    lowest = point.value - value_rounding(
        objective, xp.abs(point.value) + vectors.dot(sizes, sizes)
    )
    holds = _prober(objective, point, model, lowest)

    def probe(last: _Probes) -> _Probes:
        floor = xp.maximum(decrement, xp.where(last.is_second_try, by_slopes, allowed))
        held = holds(last.passed, PROBE_DISTANCE * xp.sqrt(floor + info.tiny / info.eps))
        tries_again = ~held & has_second_try & ~last.is_second_try
        passed = xp.where(held, last.passed + 1, 0)
        may_pass = (held | tries_again) & objective.affords(last.taken + 1 + PROBES - passed)
        return _Probes(passed, last.is_second_try | tries_again, last.taken + 1, may_pass)

    none = xp.int32(0)
    _, _, probes, is_strict = loop(
        lambda last: last.may_pass & (last.passed < PROBES),
        probe,
        _Probes(none, xp.bool_(False), none, is_candidate),
    )
    return StrictTest(
        is_strict,
        model.is_definite,
        is_stationary,
        decrement / 2,
        model.curvature,
        probes,
        model.products,
    )


def _prober(
    objective: Objective, point: Point, model: DefiniteModel, lowest: Array
) -> Callable[[Array, Array], Array]:
    """Whether the model holds at a distance, each way along a soft and a mixed direction.

    The value must also stay above ``lowest``.
    """

    def holds(number: Array, length: Array) -> Array:
        is_soft = number < PROBES // 2
        direction = select(is_soft, model.softest, model.mixed)
        energy = vectors.dot(direction, model.times(direction))
        direction = vectors.scale(length * vectors.reciprocal(xp.sqrt(energy)), direction)
        x = objective.inside(vectors.add_scaled(point.x, 1 - 2 * (number % 2), direction))
        (value, grad), move = objective.value_and_grad(x), vectors.difference(x, point.x)
        expected = model.times(move)
        error = vectors.difference(vectors.difference(grad, point.grad), expected)
        along = xp.abs(vectors.dot(move, error)) <= PROBE_TOLERANCE * vectors.dot(move, expected)
        # Along a mixed direction, one variable's error would be lost among those of many.
        largest = PROBE_TOLERANCE * vectors.max_abs(model.root_times(model.times(direction)))
        across = is_soft | (vectors.max_abs(model.root_times(error)) <= largest)
        # A gradient that is not that of the value can vanish where the value still falls.
        stays_above = value >= lowest
        return along & across & stays_above & _has_room(objective, point.x, direction)

    return holds


def _has_room(objective: Objective, x: Vector, direction: Vector) -> Array:
    """Whether bounds let each variable go the whole way, in one sense at least."""
    if objective.box is None:
        return xp.bool_(True)
    room = objective.box.room(x, objective.box.inward(x))
    return ~vectors.anywhere(tree_map(xp.greater, vectors.magnitudes(direction), room))
