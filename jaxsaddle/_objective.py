"""A user's function as value, gradient, Hessian product and Hessian."""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp

from jaxsaddle._checks import MAX_HESSIAN_BYTES, require_memory
from jaxsaddle._inputs import PyTree, is_array, is_number, pack, variables_of, with_variables
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

_HESSIAN_CHUNK_BYTES = 2**26


class Point(NamedTuple):
    x: Vector
    value: jax.Array
    grad: Vector
    grad_norm: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.grad_norm)


class _Mode(enum.Enum):
    """How to take second derivatives, cheapest first."""

    FORWARD_OVER_REVERSE = enum.auto()
    REVERSE_ONLY = enum.auto()  # A custom_vjp has no forward mode.
    FORWARD_ONLY = enum.auto()  # A while_loop has no reverse mode.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function of the variables, traced once.

    Its leaves are the arrays that it depends on, whether passed in ``args`` or closed over.
    """

    data: list[Any]
    evaluate: Callable[[Vector, list[Any]], tuple] = dataclasses.field(metadata={"static": True})
    mode: _Mode = dataclasses.field(metadata={"static": True})
    intermediates: int = dataclasses.field(metadata={"static": True})
    epsilon: float = dataclasses.field(metadata={"static": True})
    may_have_kinks: bool = dataclasses.field(metadata={"static": True})

    def value(self, x: Vector) -> jax.Array:
        value = self.evaluate(x, self.data)[0]
        return value.astype(jnp.promote_types(value.dtype, vectors.scalar_dtype(x)))

    def aux(self, x: Vector) -> Any:
        return self.evaluate(x, self.data)[1]

    def value_and_grad(self, x: Vector) -> tuple[jax.Array, Vector]:
        if self.mode is _Mode.FORWARD_ONLY:
            flat, unflatten = vectors.flatten(x)
            slopes = jax.jacfwd(lambda flat: self.value(vectors.cast_like(unflatten(flat), x)))
            return self.value(x), unflatten(slopes(flat).astype(flat.dtype))
        value, grad = jax.value_and_grad(self.value)(x)
        # For a complex leaf, JAX returns the conjugate of the direction of steepest ascent.
        return value, jax.tree.map(jnp.conj, vectors.widen(grad))

    def reversible_value(self, x: Vector) -> jax.Array:
        """The value, for code that takes its gradient whichever mode the function allows."""
        if self.mode is not _Mode.FORWARD_ONLY:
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
        value, grad = self.value_and_grad(x)
        return Point(x, value, grad, vectors.norm(grad))

    def linearize(self, function: Callable[[Any], Any], primal: Any) -> Operator:
        """The derivative of a ``function`` that calls this objective, in the mode it allows."""
        if self.mode is not _Mode.REVERSE_ONLY:
            return jax.linearize(function, primal)[1]
        output, pullback = jax.vjp(function, primal)
        return lambda tangent: jax.linear_transpose(pullback, output)((tangent,))[0]

    def hessian_operator(self, x: Vector) -> Operator:
        return self._hessian_operator(self._off_kinks(x) if self.may_have_kinks else x)

    def _hessian_operator(self, x: Vector) -> Operator:
        product = self.linearize(self.grad, x)
        return lambda vector: product(vectors.cast_like(vector, x))

    def _off_kinks(self, x: Vector) -> Vector:
        """``x``, moved by a few roundings if autodiff gives no finite curvature exactly there."""

        def nudge(leaf: jax.Array) -> jax.Array:
            roundings = 16 * self.epsilon * jnp.maximum(jnp.abs(leaf), 1)
            return (roundings * vectors.uneven_like(leaf)).astype(leaf.dtype)

        fixed, at = jax.lax.stop_gradient((self, x))
        nudges = jax.tree.map(nudge, at)
        finite = jnp.isfinite(vectors.max_abs(fixed._hessian_operator(at)(nudges)))
        return vectors.add_scaled(x, ~finite, nudges)

    def hessian(self, x: Vector) -> jax.Array:
        """The matrix over the coordinates of ``vectors.flatten``, symmetric up to rounding."""
        size, dtype = vectors.dimension(x), vectors.scalar_dtype(x)
        require_memory(
            f"A dense Hessian of {size} variables",
            size**2 * dtype.itemsize,
            MAX_HESSIAN_BYTES,
            "`KrylovNCN` and `certify` need only Hessian-vector products.",
        )
        product, unflatten = self.hessian_operator(x), vectors.flatten(x)[1]

        @jax.vmap
        def rows(index: jax.Array) -> jax.Array:
            return vectors.flatten(product(unflatten(jax.nn.one_hot(index, size, dtype=dtype))))[0]

        chunks = math.ceil(size / max(1, _HESSIAN_CHUNK_BYTES // self._product_bytes(x)))
        if chunks == 1:
            return rows(jnp.arange(size))
        indices = jnp.arange(chunks * math.ceil(size / chunks)).reshape(chunks, -1)
        return jax.lax.map(rows, indices).reshape(-1, size)[:size]

    def _product_bytes(self, x: Vector) -> int:
        """Roughly what one Hessian-vector product holds in memory."""
        size = vectors.dimension(x)
        copies = size if self.mode is _Mode.FORWARD_ONLY else 1
        return (self.intermediates + size) * copies * vectors.scalar_dtype(x).itemsize


def trace_objective(
    fun: Callable[..., Any], x: PyTree, args: tuple = (), has_aux: bool = False
) -> Objective:
    """``fun(x, *args)`` as an objective over ``variables_of(x)``."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")

    def checked(variables: Vector) -> tuple[jax.Array, Any]:
        output = fun(with_variables(x, variables), *args)
        if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
        value, aux = output if has_aux else (output, None)
        return _real_scalar(value), pack(aux)

    variables = variables_of(x)
    try:
        traced, shapes = jax.make_jaxpr(checked, return_shape=True)(variables)
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            "JAX cannot trace `fun`: it passes `x` or `args` to NumPy, `math`, `float`, an `if` or "
            "a shape. Use `jax.numpy` and `jnp.where`, and close over sizes with "
            "`functools.partial`, since `args` are traced."
        ) from error

    def evaluate(variables: Vector, data: list[Any]) -> tuple:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(variables))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    objective = Objective(
        list(traced.consts),
        evaluate,
        _Mode.FORWARD_OVER_REVERSE,
        _count_intermediates(traced.jaxpr),
        max(vectors.epsilon(variables), vectors.epsilon(shapes[0])),
        may_have_kinks=any(_has_kink(equation) for equation, _ in _equations(traced.jaxpr)),
    )
    if _primitives(traced.jaxpr) & {"while", "custom_vjp_call"}:
        return _in_workable_mode(objective, variables)
    return objective


def _real_scalar(value: Any) -> jax.Array:
    if isinstance(value, tuple | list):
        raise TypeError(
            f"`fun` returned a {type(value).__name__}, not a scalar. "
            "If it returns `(value, aux)`, pass `has_aux=True`."
        )
    if not (is_array(value) or is_number(value)):
        raise TypeError(f"`fun` must return a real scalar, got {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"`fun` must return a scalar, got shape {value.shape}. "
            "Reduce it, for example with `jnp.sum(residuals**2)`."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("`fun` must return a real value, not a complex one. Use `abs` or `.real`.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`fun` must return a floating-point value, got {value.dtype}.")
    return value.reshape(())


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, with the number of times that scans repeat it."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * length)


def _primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation, _ in _equations(jaxpr)}


def _has_kink(equation: Any) -> bool:
    """At zero, ``abs(z) ** 2`` and ``x ** 1.5`` have a gradient, but no finite Hessian."""
    name = equation.primitive.name
    return name == "pow" or (name == "abs" and equation.invars[0].aval.dtype.kind == "c")


def _count_intermediates(jaxpr: Any) -> int:
    return sum(
        repeats * getattr(output.aval, "size", 0)
        for equation, repeats in _equations(jaxpr)
        for output in equation.outvars
    )


def _in_workable_mode(objective: Objective, x: Vector) -> Objective:
    failure = None
    for mode in _Mode:
        candidate = dataclasses.replace(objective, mode=mode)
        try:
            traced = jax.make_jaxpr(lambda x, f=candidate: f.hessian_operator(x)(x))(x)
        except (TypeError, ValueError, NotImplementedError) as error:
            failure = failure or error
            continue
        # The forward mode of a custom_vjp traces to this placeholder, and fails only when run.
        if "custom_lin" not in _primitives(traced.jaxpr):
            return candidate
    raise TypeError(
        "JAX cannot differentiate `fun` twice in any mode. Replace a `while_loop` by a `scan`, or "
        "a `custom_vjp` by a `custom_jvp`."
    ) from failure
