"""A traced function and its derivatives by autodiff, which know nothing of bounds.

On JAX they become part of the solve's program. From NumPy, each is compiled on its first use.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import Array, is_on_numpy
from jaxsaddle._engine._sharding import varying, varying_axes
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._tracing._dispatch import kept_on_device, on_device
from jaxsaddle._function._tracing._jaxprs import as_pytree
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

_CHUNK_BYTES = 2**26
_MOST_REPEATED = 2**21  # Intermediates. Beyond this, each product would fault in fresh memory.
SIMULATOR_EPSILON = 2.0**-26  # An adaptive solver's value and gradient agree only so far.


class Mode(enum.Enum):
    """How to take second derivatives, cheapest first."""

    FORWARD_OVER_REVERSE = enum.auto()
    REVERSE_ONLY = enum.auto()  # A custom_vjp has no forward mode.
    FORWARD_ONLY = enum.auto()  # A while_loop has no reverse mode.
    DIFFERENCES = enum.auto()  # Only the gradient is known.
    GIVEN = enum.auto()  # The user gives the Hessian, or its products.


class Precision(NamedTuple):
    """What the outputs of a function in NumPy have shown.

    Attributes:
        rounding: The rounding unit of their type.
        is_differenced: The slopes come from the values, so the two agree.
        value_noise: The standard deviation of the value, beyond a simulator's rounding.
        decrement_noise: The Newton decrement that the noise of the slopes leaves.
        jacobian_error: The share of a Jacobian that differences get wrong.
        is_noisy: The noise is far beyond that of rounding.
    """

    rounding: float
    is_differenced: bool = False
    value_noise: float = 0.0
    decrement_noise: float = 0.0
    jacobian_error: float = 0.0
    is_noisy: bool = False


class Traits(NamedTuple):
    """What is known of a function before it is evaluated.

    Attributes:
        layout: That of the variables.
        residuals: That of a fit's residuals.
        residual_count: The number of real residuals of a fit, and otherwise zero.
        epsilon: The rounding unit of the least precise variable, or of the value.
        equations: The length of its program.
        intermediates: The number of values that one evaluation computes.
        may_have_kinks: It uses an operation whose curvature is not finite at zero.
        has_open_loop: It holds a loop whose length is not known in advance.
        is_indefinite: Its solution is a saddle, as that of a Lagrangian is.
        is_uniform: Its variables and its value share one dtype, of at least 32 bits.
        is_coarse: It rounds to fewer bits than its variables have.
        may_refuse_nan: Its derivatives call Python, which must not be given a NaN tangent.
        precision: Only a function in NumPy has one. Its ``epsilon`` is then that of its slopes.
    """

    mode: Mode
    layout: Layout
    residuals: Layout | None
    residual_count: int
    value_dtype: np.dtype
    epsilon: float
    equations: int = 0
    intermediates: int = 0
    may_have_kinks: bool = False
    has_open_loop: bool = False
    is_indefinite: bool = False
    is_uniform: bool = False
    is_coarse: bool = False
    may_refuse_nan: bool = False
    precision: Precision | None = None


def _compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def dispatched(self: "Function", *arguments: Any) -> Any:
        return on_device(self.evaluate, method, self, *arguments)

    return dispatched


def _compiled_operator(build: Callable[..., Operator]) -> Callable[..., Operator]:
    """A small product repeats the forward pass, which saves a compilation. A large one keeps it."""

    @functools.wraps(build)
    def product(self: "Function", x: Vector, vector: Vector) -> Vector:
        return build(self, x)(vector)

    def linearization(self: "Function", x: Vector) -> Operator:
        return as_pytree(build(self, x), vectors.widen(x))

    compiled = _compiled(product)

    @functools.wraps(build)
    def dispatched(self: "Function", x: Vector) -> Operator:
        if not is_on_numpy():
            return build(self, x)
        if self.traits.intermediates <= _MOST_REPEATED:
            return functools.partial(compiled, self, x)
        kept = functools.cache(lambda: kept_on_device(self.evaluate, linearization, self, x))
        return lambda vector: on_device(self.evaluate, _apply, kept(), vector)

    return dispatched


def _apply(operator: Operator, vector: Vector) -> Vector:
    return operator(vector)


@dataclasses.dataclass(frozen=True)
class _Combination:
    program: Callable[[Vector, list[Any]], tuple]

    def __call__(self, x: Vector, data: list[Any]) -> tuple:
        return vectors.dot(data[-1], self.program(x, data[:-1])[2].entries), None, None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """Its leaves are the arrays that it depends on, whether passed in ``args`` or closed over.

    ``evaluate(x, data)`` gives the value, the aux and the residuals. Matrices have the rows and
    columns of ``vectors.flatten``.
    """

    data: list[Any]
    evaluate: Callable[[Vector, list[Any]], tuple] = dataclasses.field(metadata={"static": True})
    traits: Traits = dataclasses.field(metadata={"static": True})

    @property
    def identity(self) -> Hashable:
        """A key for the program that does not keep it alive."""
        return getattr(self.evaluate, "identity", self.evaluate)

    @property
    def data_size(self) -> int:
        return sum(map(np.size, self.data))

    def in_mode(self, mode: Mode) -> "Function":
        return dataclasses.replace(self, traits=self.traits._replace(mode=mode))

    def value(self, x: Vector) -> Array:
        if is_on_numpy():  # The gradient's program serves, and saves compiling another.
            return self.value_and_grad(x)[0]
        return self.evaluate(x, self.data)[0].astype(self.traits.value_dtype)

    @_compiled
    def value_and_grad(self, x: Vector) -> tuple[Array, Vector]:
        if self.traits.mode is Mode.FORWARD_ONLY:
            flat, unflatten = vectors.flatten(x)
            slopes = jax.jacfwd(lambda flat: self.value(vectors.cast_like(unflatten(flat), x)))
            return self.value(x), unflatten(slopes(flat).astype(flat.dtype))
        value, grad = jax.value_and_grad(self.value)(x)
        # For a complex leaf, JAX returns the conjugate of the direction of steepest ascent.
        return value, jax.tree.map(jnp.conj, vectors.widen(grad))

    def grad(self, x: Vector) -> Vector:
        return self.value_and_grad(x)[1]

    @_compiled
    def aux(self, x: Vector) -> Any:
        return self.evaluate(x, self.data)[1]

    @_compiled
    def residuals(self, x: Vector) -> Residuals:
        return self.evaluate(x, self.data)[2]

    def linearize(self, function: Callable[[Any], Any], primal: Any) -> Operator:
        """The derivative of a ``function`` that calls this one, in the mode that it allows."""
        return self.linearized(lambda x: (function(x), None), primal)[1]

    def linearized(self, function: Callable[[Any], tuple], primal: Any) -> tuple:
        """The first output, its derivative, and the second output."""
        if self.traits.mode is not Mode.REVERSE_ONLY:
            return jax.linearize(function, primal, has_aux=True)
        output, pullback, aux = jax.vjp(function, primal, has_aux=True)  # type: ignore[var-annotated]
        return output, lambda tangent: jax.linear_transpose(pullback, output)((tangent,))[0], aux

    def columns(self, change: Operator, x: Array) -> Array:
        """The derivative along each axis of a flat ``x``, as the rows of a matrix."""

        def column(index: Array) -> Array:
            return change(varying(jax.nn.one_hot(index, len(x), dtype=x.dtype), varying_axes(x)))

        return self.map_rows(column, len(x), x)

    @_compiled
    def newton_model(self, x: Array, scale: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian at a flat ``x``, from one pass.

        The Hessian's rows and columns are multiplied by ``scale``.
        """
        grad, change, value = self.linearized(lambda x: self.value_and_grad(x)[::-1], x)
        return value, grad, self.columns(lambda axis: scale * change(scale * axis), x)

    @_compiled
    def gauss_newton_model(self, x: Array) -> tuple[Array, Array, Array]:
        """The same with ``JᵀJ``."""

        def rows(x: Array) -> tuple[Array, Array]:
            value, _, residuals = self.evaluate(x, self.data)
            return residuals.flat(residuals.entries).astype(x.dtype), value

        residuals, change, value = self.linearized(rows, x)
        columns = self.columns(change, x)
        grad, matrix = vectors.matmul(columns, residuals), vectors.matmul(columns, columns.T)
        return value.astype(self.traits.value_dtype), grad, matrix

    def _derivative(self, function: Callable[[Vector], Any], x: Vector) -> Operator:
        change = self.linearize(function, x)
        return lambda vector: change(varying(vectors.cast_like(vector, x), varying_axes(x)))

    @_compiled_operator
    def hessian_operator(self, x: Vector) -> Operator:
        return self._derivative(self.grad, x)

    @_compiled
    def jacobian(self, x: Vector, scale: Scalar) -> tuple[Array, Residuals]:
        """Of the weighted residuals, by columns or by rows, whichever are fewer.

        Columns are multiplied by ``scale``. The residuals come with it.
        """
        residuals, mode = self.residuals(x), self.traits.mode
        (flat, to_x), (rows, to_rows) = vectors.flatten(x), vectors.flatten(residuals.entries)
        if mode is Mode.FORWARD_ONLY or (len(flat) <= len(rows) and mode is not Mode.DIFFERENCES):
            forward = self._forward(x, residuals)

            def column(index: Array) -> Array:
                axis = scale * jax.nn.one_hot(index, len(flat), dtype=flat.dtype)
                return vectors.flatten(forward(to_x(axis)))[0]

            return self.map_rows(column, len(flat), x).T.astype(flat.dtype), residuals
        backward = self._backward(x, residuals)

        def row(index: Array) -> Array:
            axis = jax.nn.one_hot(index, len(rows), dtype=rows.dtype)
            return scale * vectors.flatten(backward(to_rows(axis)))[0]

        return self.map_rows(row, len(rows), x), residuals

    @_compiled_operator
    def gauss_newton_operator(self, x: Vector) -> Operator:
        """``JᵀJ``."""
        residuals = self.residuals(x)
        forward, backward = self._forward(x, residuals), self._backward(x, residuals)
        return lambda vector: backward(forward(vector))

    @_compiled_operator
    def residual_change(self, x: Vector) -> Operator:
        return self._derivative(lambda x: self.residuals(x).entries, x)

    def combined(self, factors: Array) -> "Function":
        """The sum of these multiples of a vector of residuals."""
        traits = self.traits._replace(residuals=None, residual_count=0)
        return Function([*self.data, factors], _Combination(self.evaluate), traits)

    def _forward(self, x: Vector, residuals: Residuals) -> Operator:
        change = self.residual_change(x)
        return lambda vector: residuals.weighted(change(vector))

    def _backward(self, x: Vector, residuals: Residuals) -> Operator:
        """JAX transposes without conjugating."""
        entries, pullback = jax.vjp(lambda x: self.residuals(x).entries, x)

        def backward(rows: Vector) -> Vector:
            rows = jax.tree.map(jnp.conj, residuals.weighted(rows))
            rows = jax.tree.map(varying, rows, jax.tree.map(varying_axes, entries))
            return jax.tree.map(
                jnp.conj, vectors.widen(*pullback(vectors.cast_like(rows, entries)))
            )

        return backward

    def map_rows(self, row: Callable[[Array], Array], count: int, x: Vector) -> Array:
        """``count`` rows of one derivative each, in batches that bound the working memory."""
        if self.traits.mode is Mode.DIFFERENCES:  # A simulator may not take a batch.
            return jax.lax.map(row, jnp.arange(count))
        size = vectors.dimension(x)
        copies = size if self.traits.mode is Mode.FORWARD_ONLY else 1
        row_bytes = (self.traits.intermediates + size) * copies * vectors.scalar_dtype(x).itemsize
        rows, chunks = jax.vmap(row), math.ceil(count / max(1, _CHUNK_BYTES // row_bytes))
        if chunks == 1:
            return rows(jnp.arange(count))
        indices = jnp.arange(chunks * math.ceil(count / chunks)).reshape(chunks, -1)
        return jax.lax.map(rows, indices).reshape(indices.size, -1)[:count]
