"""The box that bounds make. Comparisons take real parts, since complex leaves have no bounds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector


class Box(NamedTuple):
    """Each leaf of a bound broadcasts to that of the variables, and has its real dtype."""

    lower: Vector
    upper: Vector

    def _map(self, function: Callable[..., Any], *trees: Vector) -> Vector:
        return tree_map(function, self.lower, self.upper, *trees)

    @property
    def is_broken(self) -> Vector:
        return self._map(lambda lower, upper: ~(lower <= upper))

    def clip(self, x: Vector) -> Vector:
        """Unlike ``xp.clip``, its derivative on a bound is 1."""

        def clip(lower: Array, upper: Array, x: Array) -> Array:
            inside = xp.where(x.real < lower, lower, xp.where(x.real > upper, upper, x))
            return inside.astype(x.dtype)

        return self._map(clip, x)

    def room(self, x: Vector, direction: Vector) -> Vector:
        """The distance to the bound that each entry heads for, or to the farther one at rest."""

        def room(lower: Array, upper: Array, x: Array, way: Array) -> Array:
            below, above = x.real - lower, upper - x.real
            at_rest = xp.maximum(below, above)
            return xp.where(way.real < 0, below, xp.where(way.real > 0, above, at_rest))

        return self._map(room, vectors.widen(x), direction)

    def blocks(self, x: Vector, direction: Vector) -> Vector:
        return tree_map(lambda room: room <= 0, self.room(x, direction))

    def feasible(self, x: Vector, direction: Vector) -> Vector:
        """The direction without the entries that a bound blocks."""
        return vectors.without(self.blocks(x, direction), direction)

    def inward(self, x: Vector) -> Vector:
        """±1 for each entry, away from its nearer bound."""

        def sign(lower: Array, upper: Array, x: Array) -> Array:
            return xp.asarray(xp.where(upper - x.real < x.real - lower, -1, 1), x.real.dtype)

        return self._map(sign, vectors.widen(x))

    def moved_inward(self, x: Vector, lengths: Vector) -> Vector:
        inward = self.inward(x)
        lengths = tree_map(xp.minimum, lengths, vectors.scale(1e-3, self.room(x, inward)))
        return vectors.add_scaled(x, 1, vectors.multiply(inward, lengths))

    def active(self, x: Vector, grad: Vector) -> Vector:
        """−1 on a lower bound and 1 on an upper one. Equal bounds go by the slope."""

        def side(lower: Array, upper: Array, x: Array, slope: Array) -> Array:
            is_upper = (x.real == upper) & ((lower < upper) | (slope.real < 0))
            return xp.int8(xp.where(is_upper, 1, -1 * (x.real == lower)))

        return self._map(side, x, grad)

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """An infinite slope that a bound blocks becomes the largest number, which zero cancels."""

        def tame(is_blocked: Array, slope: Array) -> Array:
            return xp.where(is_blocked, xp.nan_to_num(slope), slope)

        return tree_map(tame, self.blocks(x, vectors.negative(grad)), grad)

    def hold(
        self, x: Vector, grad: Vector, weights: Vector, reach: Scalar = math.inf
    ) -> tuple[Vector, Vector]:
        """The variables that their own Newton step would take to a bound, and the step there.

        The square of a weight stands for one over that variable's curvature. That is trusted for a
        step of up to ``reach`` weights.
        """

        def is_held(room: Array, slope: Array, weight: Array) -> Array:
            distance = room / weight
            return (room < math.inf) & (distance <= xp.abs(slope) * weight) & ~(distance > reach)

        room = self.room(x, vectors.negative(grad))
        held = tree_map(is_held, room, grad, weights)
        return held, vectors.masked(held, self.step_to_bound(x, vectors.negative(grad)))

    def step_to_bound(self, x: Vector, direction: Vector) -> Vector:
        """It overshoots by more than rounding can take back, so that clipping lands exactly."""

        def step(room: Array, way: Array) -> Array:
            length = room * (1 + 16 * xp.finfo(room.dtype).eps)
            return (xp.sign(way.real) * xp.where(way == 0, 0, length)).astype(way.dtype)

        return tree_map(step, self.room(x, direction), direction)
