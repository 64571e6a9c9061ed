"""A dense method's step inside bounds, for any way to solve with its curvature."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, xp
from jaxsaddle._function import Point
from jaxsaddle._function._box import Box
from jaxsaddle._model._scales import flattened
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar

_MAX_ROUNDS = 8

# From the held variables, the model's gradient among the others, and the step of the held ones
# that this gradient allows for, to minus the step of the others.
FaceSolver = Callable[[Array, Array, Array], Array]


class _Round(NamedTuple):
    is_held: Array
    to_bound: Array
    best: Array
    best_change: Array
    is_settled: Array
    rounds: Array


def bounded_step(
    bounds: Box,
    point: Point,
    weights: Array,
    sizes: Array,
    hessian: Operator,
    solve: FaceSolver,
    reach: Scalar = math.inf,
) -> Array:
    """Minus a step that descends once it is clipped, in the units of ``own_units``.

    The first round holds the variables that their own slope takes to a bound within ``reach``, and
    its step always descends. Each further round also holds those that the last one took across a
    bound, and counts only if the quadratic model ends lower.
    """
    flat, largest = flattened(point), xp.max(sizes)
    box, origin = _steps_box(bounds, point, weights * sizes), xp.zeros_like(flat.grad)
    gradient = xp.nan_to_num(sizes / largest * (weights * flat.grad) / largest)

    def solve_again(last: _Round) -> _Round:
        coupled = xp.where(last.rounds > 0, last.to_bound, 0)
        right_side = xp.where(last.is_held, 0, gradient + hessian(coupled))
        step = xp.where(last.is_held, last.to_bound, -solve(last.is_held, right_side, coupled))
        crosses = ~last.is_held & (xp.abs(step) > box.room(origin, step))

        clipped = box.clip(step)
        slope = vectors.dot(gradient, clipped)
        change = slope + vectors.dot(clipped, hessian(clipped)) / 2
        change = xp.where(slope < 0, xp.fmin(change, 0), 0)
        is_best = (last.rounds == 0) | (change < last.best_change)
        return _Round(
            last.is_held | crosses,
            xp.where(crosses, box.step_to_bound(origin, step), last.to_bound),
            *select(is_best, (step, change), (last.best, last.best_change)),
            is_settled=~xp.any(crosses),
            rounds=last.rounds + 1,
        )

    held = box.hold(origin, gradient, largest / sizes, reach * sizes / largest)
    first = _Round(*held, origin, xp.zeros_like(largest), xp.bool_(False), xp.int32(0))
    return -loop(
        lambda last: ~last.is_settled & (last.rounds < _MAX_ROUNDS), solve_again, first
    ).best


def _steps_box(bounds: Box, point: Point, units: Array) -> Box:
    """The bounds on a step, over the flat coordinates."""
    gaps = (vectors.difference(side, vectors.real(point.x)) for side in bounds)
    return Box(*(vectors.flatten_parts(gap, point.x) / units for gap in gaps))
