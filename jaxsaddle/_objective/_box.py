"""The box that bounds make. Comparisons take real parts, since complex leaves have no bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector


class Box(NamedTuple):
    """Each leaf of a bound broadcasts to that of the variables, and has its real dtype."""

    lower: Vector
    upper: Vector

    def _map(self, function: Callable[..., Any], *trees: Vector) -> Vector:
        return jax.tree.map(function, self.lower, self.upper, *trees)

    @property
    def is_broken(self) -> Vector:
        return self._map(lambda lower, upper: ~(lower <= upper))

    def clip(self, x: Vector) -> Vector:
        """Unlike ``jnp.clip``, its derivative on a bound is 1."""

        def clip(lower: jax.Array, upper: jax.Array, x: jax.Array) -> jax.Array:
            inside = jnp.where(x.real < lower, lower, jnp.where(x.real > upper, upper, x))
            return inside.astype(x.dtype)

        return self._map(clip, x)

    def room(self, x: Vector, direction: Vector) -> Vector:
        """The distance to the bound that each entry heads for, or to the farther one at rest."""

        def room(lower: jax.Array, upper: jax.Array, x: jax.Array, way: jax.Array) -> jax.Array:
            below, above = x.real - lower, upper - x.real
            at_rest = jnp.maximum(below, above)
            return jnp.where(way.real < 0, below, jnp.where(way.real > 0, above, at_rest))

        return self._map(room, vectors.widen(x), direction)

    def blocks(self, x: Vector, direction: Vector) -> Vector:
        return jax.tree.map(lambda room: room <= 0, self.room(x, direction))

    def feasible(self, x: Vector, direction: Vector) -> Vector:
        """The direction without the entries that a bound blocks."""
        return vectors.without(self.blocks(x, direction), direction)

    def inward(self, x: Vector) -> Vector:
        """±1 for each entry, away from its nearer bound."""

        def sign(lower: jax.Array, upper: jax.Array, x: jax.Array) -> jax.Array:
            return jnp.where(upper - x.real < x.real - lower, -1, 1).astype(x.real.dtype)

        return self._map(sign, vectors.widen(x))

    def moved_inward(self, x: Vector, lengths: Vector) -> Vector:
        inward = self.inward(x)
        lengths = jax.tree.map(jnp.minimum, lengths, vectors.scale(1e-3, self.room(x, inward)))
        return vectors.add_scaled(x, 1, vectors.multiply(inward, lengths))

    def active(self, x: Vector, grad: Vector) -> Vector:
        """−1 on a lower bound and 1 on an upper one. Equal bounds go by the slope."""

        def side(lower: jax.Array, upper: jax.Array, x: jax.Array, slope: jax.Array) -> jax.Array:
            is_upper = (x.real == upper) & ((lower < upper) | (slope.real < 0))
            return jnp.where(is_upper, 1, -1 * (x.real == lower)).astype(jnp.int8)

        return self._map(side, x, grad)

    def tamed(self, x: Vector, grad: Vector) -> Vector:
        """An infinite slope that a bound blocks becomes the largest number, which zero cancels."""

        def tame(is_blocked: jax.Array, slope: jax.Array) -> jax.Array:
            return jnp.where(is_blocked, jnp.nan_to_num(slope), slope)

        return jax.tree.map(tame, self.blocks(x, vectors.negative(grad)), grad)

    def hold(
        self, x: Vector, grad: Vector, weights: Vector, reach: Scalar = jnp.inf
    ) -> tuple[Vector, Vector]:
        """The variables that their own Newton step would take to a bound, and the step there.

        The square of a weight stands for one over that variable's curvature. That is trusted for a
        step of up to ``reach`` weights.
        """

        def is_held(room: jax.Array, slope: jax.Array, weight: jax.Array) -> jax.Array:
            distance = room / weight
            return (room < jnp.inf) & (distance <= jnp.abs(slope) * weight) & ~(distance > reach)

        room = self.room(x, vectors.negative(grad))
        held = jax.tree.map(is_held, room, grad, weights)
        return held, vectors.masked(held, self.step_to_bound(x, vectors.negative(grad)))

    def step_to_bound(self, x: Vector, direction: Vector) -> Vector:
        """It overshoots by more than rounding can take back, so that clipping lands exactly."""

        def step(room: jax.Array, way: jax.Array) -> jax.Array:
            length = room * (1 + 16 * jnp.finfo(room.dtype).eps)
            return (jnp.sign(way.real) * jnp.where(way == 0, 0, length)).astype(way.dtype)

        return jax.tree.map(step, self.room(x, direction), direction)
