"""What rounding allows: the least that any function has, and what this one shows."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import JUMP_RATIO, NUDGE_ROUNDINGS, VALUE_ROUNDINGS
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

FEWEST_NOISE_PAIRS = 2  # Derived from the ten evaluations that a plain minimum may take.
MOST_NOISE_PAIRS = 6  # Tuned. Half of these move only the variables that Newton's step moves.
_DEVIATIONS = 8  # Of a measured noise, whose estimate can be half the truth.
X_ROUNDINGS = 2  # A variable this many roundings from its best value cannot be improved.


def value_rounding(objective: Objective, value: Array) -> Array:
    """Values closer than this cannot be told apart, even in a function without cancellation."""
    rounding, precision = VALUE_ROUNDINGS * objective.value_epsilon, objective.traits.precision
    if precision is None:
        return rounding * xp.abs(value)
    return rounding * xp.abs(value) + _DEVIATIONS * precision.value_noise


def decrement_rounding(objective: Objective, value: Array, squared_extent: Array) -> Array:
    """The Newton decrement that the rounding of f and of x leaves at a minimum.

    The extent is the length of x in balanced units.
    """
    of_x = (X_ROUNDINGS * objective.epsilon) ** 2 * squared_extent
    return value_rounding(objective, value).astype(of_x.dtype) + of_x


def slope_floor(objective: Objective, squared_extent: Array) -> Array:
    """The decrement that slopes alone can reach, beside a constant that swamps the value."""
    floor, precision = objective.epsilon**1.5 * squared_extent, objective.traits.precision
    return floor if precision is None else floor + precision.decrement_noise


class Noise(NamedTuple):
    """Three levels of the noise of f, and one of its gradient.

    Attributes:
        of_all: What the rounding of all variables brings.
        of_moving: What that of the moving ones brings. A variable that stays excuses nothing.
        without_jumps: ``of_all``, less any gap that shows on one side only.
        of_slope: That of the slope along the step.
    """

    of_all: Array
    of_moving: Array
    without_jumps: Array
    of_slope: Array
    evaluations: Array

    @property
    def of_step(self) -> Array:
        return xp.minimum(self.of_moving, self.without_jumps)


def measure_noise(
    objective: Objective, point: Point, step: Vector, enough: Array, most: Scalar = math.inf
) -> Noise:
    """Compare ``f(x + δ) − f(x − δ)`` with ``2 gᵀδ``, for ``δ`` of a few roundings.

    Curvature cancels in that difference, so all that is left is noise. More samples can only raise
    the estimate, so a few will do if they show that it is at least ``enough``, and at ``most``.
    """
    dtype, half = point.grad_norm.dtype, MOST_NOISE_PAIRS // 2
    floor = value_rounding(objective, point.value).astype(dtype) / 2 + 16 * xp.finfo(dtype).tiny
    lengths = vectors.scale(NUDGE_ROUNDINGS, vectors.roundings(point.x))
    if (box := objective.box) is not None:
        room = box.room(point.x, vectors.negative(box.inward(point.x)))
        lengths = vectors.masked(tree_map(lambda a, b: a > 2 * b, room, lengths), lengths)

    def add_pair(noise: Noise) -> Noise:
        pair = noise.evaluations // 2
        nudge = vectors.multiply(lengths, draws.scattered_like(pair, point.x))
        nudge = vectors.masked(tree_map(lambda change: (change != 0) | (pair < half), step), nudge)
        exact = vectors.difference(vectors.add_scaled(point.x, 1, nudge), point.x)

        def deviations(sign: Array) -> tuple[Array, Array]:
            x = vectors.add_scaled(point.x, sign, exact)
            # JAX 0.12 would fuse a large gradient with the product below, and crash on a CPU.
            value, grad = xp.barrier(objective.value_and_grad(x))
            expected = vectors.dot(point.grad, vectors.difference(x, point.x))
            of_slope = vectors.dot(vectors.difference(grad, point.grad), step)
            return (value - point.value).astype(dtype) - expected, abs(of_slope)

        (ahead, behind), of_slopes = xp.map(deviations, xp.array([1, -1], dtype))
        smaller, larger = (pick(abs(ahead), abs(behind)) for pick in (xp.minimum, xp.maximum))
        gap = 2 * (abs(ahead - behind) - value_rounding(objective, larger))
        gap, smaller = (xp.where(xp.isfinite(gap), each, 0) for each in (gap, smaller))
        return Noise(
            xp.maximum(noise.of_all, gap),
            xp.maximum(noise.of_moving, gap * (pair >= half)),
            xp.maximum(noise.without_jumps, 2 * JUMP_RATIO * smaller),
            xp.maximum(noise.of_slope, vectors.first_positive(xp.max(of_slopes), 0)),
            noise.evaluations + 2,
        )

    def proceed(noise: Noise) -> Array:
        is_enough = xp.minimum(noise.of_all, noise.without_jumps) >= enough
        is_enough &= noise.of_all <= most
        is_enough |= objective.is_dear  # Its noise has been measured along a line.
        pairs = xp.where(is_enough, FEWEST_NOISE_PAIRS, MOST_NOISE_PAIRS)
        return (noise.evaluations < 2 * pairs) & objective.affords(noise.evaluations + 2)

    noise = loop(proceed, add_pair, Noise(floor, floor, floor, 0 * floor, xp.int32(0)))
    return noise._replace(
        of_moving=xp.where(noise.evaluations > 2 * half, noise.of_moving, noise.of_all),
        without_jumps=xp.minimum(noise.of_all, noise.without_jumps),
    )
