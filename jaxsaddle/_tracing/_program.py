"""Trace a user's function, anew in each call, so that it is never stale."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsaddle._engine._jaxprs import with_constants_as_inputs
from jaxsaddle._tracing._arguments import argument_forms, untouched_form
from jaxsaddle._tracing._inputs import Packed, PyTree, variables_of, with_variables
from jaxsaddle.linalg._vectors import Vector

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Program(NamedTuple):
    """Its inputs are the data, then the variables."""

    jaxpr: Any
    outputs: Any


def trace(
    fun: Callable[..., Any], x: PyTree, args: tuple, has_aux: bool
) -> tuple[Program, list[Any]]:
    for form in argument_forms(args, variables_of(x), has_aux):
        try:
            return _trace(fun, x, form)
        except Exception as error:  # A traced int or a stand-in can fail in any way.
            failure = error
    if untouched := untouched_form(args):
        with contextlib.suppress(Exception):
            return _trace(fun, x, untouched)
    if isinstance(failure, _NEEDS_VALUES):
        raise TypeError(
            "JAX cannot trace `fun`: it passes `x`, or a JAX array, to NumPy, pandas, SciPy, "
            "`math`, `float`, an `if` or a shape. Use `jax.numpy` and `jnp.where`, and pass pandas "
            "objects and sparse matrices directly in `args`."
        ) from failure
    raise failure


def _trace(fun: Callable[..., Any], x: PyTree, args: Packed) -> tuple[Program, list[Any]]:
    def call(arrays: list[Any], variables: Vector) -> tuple:
        return fun(with_variables(x, variables), *dataclasses.replace(args, arrays=arrays).unpack())

    traced, shapes = jax.make_jaxpr(call, return_shape=True)(args.arrays, variables_of(x))
    # The program outlives this call, and must not keep its data alive.
    program = Program(with_constants_as_inputs(traced), jax.tree.structure(shapes))
    return program, [*traced.consts, *args.arrays]
