"""Trace a user's function once: check its output, and see how it can be differentiated."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from jaxsaddle._objective._inputs import (
    PyTree,
    is_array,
    is_number,
    pack,
    variables_of,
    with_variables,
)
from jaxsaddle._objective._objective import Mode, Objective
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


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
        Mode.FORWARD_OVER_REVERSE,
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
    for mode in Mode:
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
