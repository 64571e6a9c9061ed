"""A user's function as value, gradient, Hessian product and Hessian."""

import dataclasses
import enum
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._checks import MAX_HESSIAN_BYTES, require_memory
from jaxsaddle._basics._varying import varying, varying_axes
from jaxsaddle._objective._box import Box
from jaxsaddle._objective._differences import difference_error, differenced, differenced_inside
from jaxsaddle._objective._misfit import Residuals
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

_CHUNK_BYTES = 2**26
_SIMULATOR_EPSILON = 2.0**-26


class Point(NamedTuple):
    """``grad_norm`` leaves out the slopes that a bound blocks."""

    x: Vector
    value: jax.Array
    grad: Vector
    grad_norm: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)


class Mode(enum.Enum):
    """How to take second derivatives, cheapest first."""

    FORWARD_OVER_REVERSE = enum.auto()
    REVERSE_ONLY = enum.auto()  # A custom_vjp has no forward mode.
    FORWARD_ONLY = enum.auto()  # A while_loop has no reverse mode.
    DIFFERENCES = enum.auto()  # Autodiff gives only the gradient.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function of the variables, traced once.

    Its leaves are the arrays that it depends on, whether passed in ``args`` or closed over.

    Attributes:
        intermediates: The number of values that one evaluation computes.
        epsilon: The rounding unit of the least precise variable, or of the value.
        may_have_kinks: It uses an operation whose curvature is not finite at zero.
        has_open_loop: It holds a loop whose length is not known in advance.
        residual_count: The number of real residuals of a fit, and otherwise zero.
        box: The bounds, if any. The function is never evaluated outside them.
    """

    data: list[Any]
    evaluate: Callable[[Vector, list[Any]], tuple] = dataclasses.field(metadata={"static": True})
    mode: Mode = dataclasses.field(metadata={"static": True})
    intermediates: int = dataclasses.field(metadata={"static": True})
    epsilon: float = dataclasses.field(metadata={"static": True})
    may_have_kinks: bool = dataclasses.field(metadata={"static": True})
    has_open_loop: bool = dataclasses.field(metadata={"static": True})
    residual_count: int = dataclasses.field(metadata={"static": True})
    box: Box | None = None

    @property
    def is_simulator(self) -> bool:
        """It may iterate to a tolerance of its own, and may fail far from where it has been."""
        return self.has_open_loop or self.mode is Mode.DIFFERENCES

    @property
    def value_epsilon(self) -> float:
        """The value's rounding unit. An adaptive solver's value and gradient agree only so far."""
        return max(self.epsilon, _SIMULATOR_EPSILON * self.is_simulator)

    @property
    def curvature_error(self) -> float:
        """The error of the Hessian, as a share of its largest eigenvalue in balanced units."""
        is_exact = self.mode is not Mode.DIFFERENCES
        return min(16 * self.epsilon if is_exact else difference_error(self.epsilon), 0.02)

    def inside(self, x: Vector) -> Vector:
        return x if self.box is None else self.box.clip(x)

    def feasible(self, x: Vector, direction: Vector) -> Vector:
        return direction if self.box is None else self.box.feasible(x, direction)

    def projected(self, point: Point) -> Point:
        """The point with zeros for the slopes that a bound blocks."""
        if self.box is None:
            return point
        is_blocked = self.box.blocks(point.x, vectors.negative(point.grad))
        return point._replace(grad=vectors.without(is_blocked, point.grad))

    def value(self, x: Vector) -> jax.Array:
        value = self.evaluate(self.inside(x), self.data)[0]
        return value.astype(jnp.promote_types(value.dtype, vectors.scalar_dtype(x)))

    def aux(self, x: Vector) -> Any:
        return self.evaluate(x, self.data)[1]

    def residuals(self, x: Vector) -> Residuals:
        return self.evaluate(x, self.data)[2]

    def value_and_grad(self, x: Vector) -> tuple[jax.Array, Vector]:
        if self.mode is Mode.FORWARD_ONLY:
            flat, unflatten = vectors.flatten(x)
            slopes = jax.jacfwd(lambda flat: self.value(vectors.cast_like(unflatten(flat), x)))
            return self.value(x), unflatten(slopes(flat).astype(flat.dtype))
        value, grad = jax.value_and_grad(self.value)(x)
        # For a complex leaf, JAX returns the conjugate of the direction of steepest ascent.
        return value, jax.tree.map(jnp.conj, vectors.widen(grad))

    def reversible_value(self, x: Vector) -> jax.Array:
        """The value, for code that takes its gradient whichever mode the function allows."""
        if self.mode is not Mode.FORWARD_ONLY:
            return self.value(x)

        @jax.custom_jvp
        def value(objective: Objective, x: Vector) -> jax.Array:
            return objective.value(x)

        @value.defjvp
        def linear(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
            result, grad = primals[0].value_and_grad(primals[1])
            return result, vectors.dot(grad, tangents[1]).astype(result.dtype)

        return value(self, x)

    def grad(self, x: Vector) -> Vector:
        return self.value_and_grad(x)[1]

    def at(self, x: Vector) -> Point:
        """The point at ``x``, or the nearest one inside the bounds."""
        x = self.inside(x)
        value, grad = self.value_and_grad(x)
        point = Point(x, value, grad if self.box is None else self.box.tamed(x, grad), value)
        return point._replace(grad_norm=vectors.norm(self.projected(point).grad))

    def linearize(self, function: Callable[[Any], Any], primal: Any) -> Operator:
        """The derivative of a ``function`` that calls this objective, in the mode it allows."""
        if self.mode is not Mode.REVERSE_ONLY:
            return jax.linearize(function, primal)[1]
        output, pullback = jax.vjp(function, primal)
        return lambda tangent: jax.linear_transpose(pullback, output)((tangent,))[0]

    def hessian_operator(self, x: Vector, grad: Vector | None = None) -> Operator:
        """A known ``grad`` at ``x`` saves differences a call site of the function."""
        if self.mode is Mode.DIFFERENCES:
            known = self.grad(x) if grad is None else grad, None
            change = differenced if self.box is None else partial(differenced_inside, self.box)
            return lambda vector: change(
                lambda x: (self.grad(x), None), x, known, vector, self.epsilon
            )[0]
        x = self.off_infinite_slopes(x, grad)
        unbounded = dataclasses.replace(self, box=None)
        return unbounded._hessian_operator(self._off_kinks(x) if self.may_have_kinks else x)

    def off_infinite_slopes(self, x: Vector, grad: Vector | None) -> Vector:
        """One would turn every product into NaN, even for a variable that stays on its bound."""
        if self.box is None or grad is None:
            return x

        def length(size: jax.Array, slope: jax.Array) -> jax.Array:
            is_infinite = jnp.abs(slope) >= jnp.finfo(slope.dtype).max
            return is_infinite * 4 * self.epsilon * jnp.maximum(size, self.epsilon)

        return self.box.moved_inward(x, jax.tree.map(length, vectors.magnitudes(x), grad))

    def _hessian_operator(self, x: Vector) -> Operator:
        product = self.linearize(self.grad, x)
        return lambda vector: product(varying(vectors.cast_like(vector, x), varying_axes(x)))

    def _off_kinks(self, x: Vector) -> Vector:
        """``x``, moved by a few roundings if autodiff gives no finite curvature exactly there."""

        def nudge(leaf: jax.Array) -> jax.Array:
            roundings = 16 * self.epsilon * jnp.maximum(jnp.abs(leaf), 1)
            return (roundings * vectors.uneven_like(leaf)).astype(leaf.dtype)

        fixed, at = jax.lax.stop_gradient((self, x))
        nudges = jax.tree.map(nudge, at)
        finite = jnp.isfinite(vectors.max_abs(fixed._hessian_operator(at)(nudges)))
        if self.box is None:
            return vectors.add_scaled(x, ~finite, nudges)
        return self.box.moved_inward(x, vectors.scale(~finite, vectors.magnitudes(nudges)))

    def hessian(
        self, x: Vector, grad: Vector | None = None, scale: jax.Array | float = 1.0
    ) -> jax.Array:
        """The matrix over the coordinates of ``vectors.flatten``, symmetric up to rounding.

        Rows and columns are multiplied by ``scale``, early enough to prevent an underflow.
        """
        size, dtype = vectors.dimension(x), vectors.scalar_dtype(x)
        require_memory(
            f"A dense Hessian of {size} variables",
            size**2 * dtype.itemsize,
            MAX_HESSIAN_BYTES,
            "`KrylovNCN` and `certify` need only Hessian-vector products.",
        )
        product, unflatten = self.hessian_operator(x, grad), vectors.flatten(x)[1]

        def row(index: jax.Array) -> jax.Array:
            axis = scale * jax.nn.one_hot(index, size, dtype=dtype)
            return scale * vectors.flatten(product(unflatten(axis)))[0]

        if self.mode is Mode.DIFFERENCES:  # A simulator may not take a batch.
            matrix = jax.lax.map(row, jnp.arange(size))
            return (matrix + matrix.T) / 2
        return in_chunks(row, size, self.product_bytes(x))

    def product_bytes(self, x: Vector) -> int:
        """Roughly what one Hessian-vector product holds in memory."""
        size = vectors.dimension(x)
        copies = size if self.mode is Mode.FORWARD_ONLY else 1
        return (self.intermediates + size) * copies * vectors.scalar_dtype(x).itemsize


def in_chunks(row: Callable[[jax.Array], jax.Array], count: int, row_bytes: int) -> jax.Array:
    """The rows numbered below ``count``, in batches that bound the working memory."""
    rows = jax.vmap(row)
    chunks = math.ceil(count / max(1, _CHUNK_BYTES // row_bytes))
    if chunks == 1:
        return rows(jnp.arange(count))
    indices = jnp.arange(chunks * math.ceil(count / chunks)).reshape(chunks, -1)
    return jax.lax.map(rows, indices).reshape(indices.size, -1)[:count]
