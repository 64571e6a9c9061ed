"""Trace a user's function, anew in each call, so that it is never stale.

Equal programs come back as one objective, so they share a compilation whatever function gave them.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from jaxsaddle._basics._jaxprs import with_constants_as_inputs
from jaxsaddle._basics._settings import lenient
from jaxsaddle._objective import _modes
from jaxsaddle._objective._arguments import argument_forms, untouched_form
from jaxsaddle._objective._fingerprint import WITH_RULES, fingerprint
from jaxsaddle._objective._inputs import (
    Packed,
    PyTree,
    is_array,
    is_number,
    pack,
    variables_of,
    with_variables,
)
from jaxsaddle._objective._misfit import Misfit
from jaxsaddle._objective._objective import Mode, Objective
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

KEPT_PROGRAMS = 64

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class _Program(NamedTuple):
    """Its inputs are the closed-over arrays, those of ``args``, and the variables."""

    jaxpr: Jaxpr
    variables: Any
    outputs: Any


@dataclasses.dataclass(frozen=True)
class _Keyed:
    key: Hashable
    value: Any = dataclasses.field(compare=False)


def trace_objective(
    fun: Callable[..., Any], x: PyTree, args: tuple = (), has_aux: bool = False
) -> Objective:
    """``fun(x, *args)`` as an objective over ``variables_of(x)``."""
    _require_callable(fun)
    program, data = _trace_in_some_form(fun, x, args, has_aux)
    key = fingerprint(program.jaxpr, rules=True), program.variables, program.outputs
    return dataclasses.replace(_objective_of(_Keyed(key, program)), data=data)


def mapping_output(
    fun: Callable[..., Any], finish: Callable[[Any, Any], Any], has_aux: bool
) -> Callable[..., Any]:
    """``finish(fun(x, *args), setting)`` as a function of ``(x, setting, *args)``, keeping aux."""
    _require_callable(fun)

    def finished(x: PyTree, setting: Any, *args: Any) -> Any:
        output, aux = _with_aux(fun(x, *args), has_aux)
        return (finish(output, setting), aux) if has_aux else finish(output, setting)

    return finished


def _require_callable(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")


def _with_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
    return tuple(output) if has_aux else (output, None)


def _trace_in_some_form(
    fun: Callable[..., Any], x: PyTree, args: tuple, has_aux: bool
) -> tuple[_Program, list[Any]]:
    for form in argument_forms(args, variables_of(x), has_aux):
        try:
            return _trace(fun, x, form, has_aux)
        except Exception as error:  # A traced int or a stand-in can fail in any way.
            failure = error
    if untouched := untouched_form(args):
        with contextlib.suppress(Exception):
            return _trace(fun, x, untouched, has_aux)
    if isinstance(failure, _NEEDS_VALUES):
        raise TypeError(
            "JAX cannot trace `fun`: it passes `x`, or a JAX array, to NumPy, pandas, SciPy, "
            "`math`, `float`, an `if` or a shape. Use `jax.numpy` and `jnp.where`, and pass pandas "
            "objects and sparse matrices directly in `args`."
        ) from failure
    raise failure


def _trace(
    fun: Callable[..., Any], x: PyTree, args: Packed, has_aux: bool
) -> tuple[_Program, list[Any]]:
    def checked(arrays: list[Any], variables: Vector) -> tuple:
        arguments = dataclasses.replace(args, arrays=arrays).unpack()
        output = fun(with_variables(x, variables), *arguments)
        value, aux = _with_aux(output, has_aux)
        value, residuals = value if isinstance(value, Misfit) else (value, None)
        return _real_scalar(value), pack(aux), residuals

    variables = variables_of(x)
    traced, shapes = jax.make_jaxpr(checked, return_shape=True)(args.arrays, variables)
    # The program outlives this call, and must not keep its data alive.
    jaxpr = with_constants_as_inputs(traced)
    program = _Program(jaxpr, jax.tree.structure(variables), jax.tree.structure(shapes))
    return program, [*traced.consts, *args.arrays]


@functools.lru_cache(KEPT_PROGRAMS)
@lenient()
def _objective_of(keyed: _Keyed) -> Objective:
    """The objective of a program, without its data."""
    jaxpr, variables, outputs = keyed.value

    def evaluate(x: Vector, data: list[Any]) -> tuple:
        return outputs.unflatten(jax.core.eval_jaxpr(jaxpr, [], *data, *jax.tree.leaves(x)))

    inputs, count = [var.aval for var in jaxpr.invars], variables.num_leaves
    data, x = inputs[:-count], variables.unflatten(inputs[-count:])
    residuals = outputs.unflatten([var.aval for var in jaxpr.outvars])[2]
    objective = Objective(
        data,
        evaluate,
        Mode.FORWARD_OVER_REVERSE,
        _modes.count_intermediates(jaxpr),
        max(vectors.epsilon(x), vectors.epsilon(jaxpr.outvars[0].aval)),
        _modes.may_have_kinks(jaxpr),
        "while" in _modes.primitives(jaxpr),
        vectors.dimension(residuals.entries) if residuals else 0,
    )
    if not _modes.primitives(jaxpr) & WITH_RULES:
        return _modes.in_workable_mode(objective, x)[0]
    # A custom rule is known only by the derivatives that it gives.
    outline = fingerprint(jaxpr, rules=False), variables, outputs
    objective, derivatives = _modes.in_workable_mode(objective, x)
    key = outline, fingerprint(derivatives, rules=False), objective.mode
    return _first_with(_Keyed(key, objective))


@functools.lru_cache(KEPT_PROGRAMS)
def _first_with(keyed: _Keyed) -> Objective:
    return keyed.value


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
            "Reduce it, for example with `jnp.sum(residuals**2)`, or use `least_squares`."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("`fun` must return a real value, not a complex one. Use `abs` or `.real`.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`fun` must return a floating-point value, got {value.dtype}.")
    return value.reshape(())
