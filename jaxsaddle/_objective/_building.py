"""From a user's function to a ``Function``.

Equal programs give equal functions, so they share their compilations whatever Python gave them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle._engine._settings import lenient
from jaxsaddle._objective import _modes
from jaxsaddle._objective._function import Function, Mode, Traits
from jaxsaddle._objective._misfit import Misfit
from jaxsaddle._tracing._cache import KEPT_PROGRAMS, Cache
from jaxsaddle._tracing._fingerprint import WITH_RULES, fingerprint
from jaxsaddle._tracing._inputs import PyTree, is_array, is_number, pack, variables_of
from jaxsaddle._tracing._layout import Layout
from jaxsaddle._tracing._program import Program, trace
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_FUNCTIONS: Cache[Function] = Cache(KEPT_PROGRAMS)


def traced_function(
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple = (),
    has_aux: bool = False,
    may_join: bool = False,
) -> Function:
    """``fun(x, *args)`` as a function of ``variables_of(x)``, joined where that is allowed."""
    _require_callable(fun)

    def checked(x: PyTree, *args: Any) -> tuple:
        value, aux = _with_aux(fun(x, *args), has_aux)
        value, residuals = value if isinstance(value, Misfit) else (value, None)
        return _real_scalar(value), pack(aux), residuals

    program, data = trace(checked, x, args, has_aux)
    layout = Layout.of(variables_of(x), may_join)
    key = fingerprint(program.jaxpr, rules=True), layout, program.outputs
    return dataclasses.replace(
        _FUNCTIONS.get(key, lambda: _function_of(program, layout)), data=data
    )


def mapping_output(
    fun: Callable[..., Any], finish: Callable[[Any, Any], Any], has_aux: bool
) -> Callable[..., Any]:
    """``finish(fun(x, *args), setting)`` as a function of ``(x, setting, *args)``, keeping aux."""
    _require_callable(fun)

    def finished(x: PyTree, setting: Any, *args: Any) -> Any:
        output, aux = _with_aux(fun(x, *args), has_aux)
        return (finish(output, setting), aux) if has_aux else finish(output, setting)

    return finished


@lenient()
def _function_of(program: Program, layout: Layout) -> Function:
    """With the types of its data in place of the data."""
    jaxpr, outputs = program

    def evaluate(x: Vector, data: list[Any]) -> tuple:
        leaves = jax.tree.leaves(layout.split(x))
        return outputs.unflatten(jax.core.eval_jaxpr(jaxpr, [], *data, *leaves))

    inputs, count = [var.aval for var in jaxpr.invars], len(layout.shapes)
    data, x = inputs[:-count], layout.structure.unflatten(inputs[-count:])
    if layout.is_joined:
        x = inputs[-1].update(shape=(vectors.dimension(x),), sharding=None)
    value, _, residuals = outputs.unflatten([var.aval for var in jaxpr.outvars])
    traits = Traits(
        Mode.FORWARD_OVER_REVERSE,
        layout,
        residuals and Layout.of(residuals.entries, may_join=False),
        vectors.dimension(residuals.entries) if residuals else 0,
        jnp.promote_types(value.dtype, vectors.scalar_dtype(x)),
        max(vectors.epsilon(x), vectors.epsilon(value)),
        _modes.count_equations(jaxpr),
        _modes.count_intermediates(jaxpr),
        _modes.may_have_kinks(jaxpr),
        "while" in _modes.primitives(jaxpr),
    )
    function, derivatives = _modes.in_workable_mode(Function(data, evaluate, traits), x)
    if not _modes.primitives(jaxpr) & WITH_RULES:
        return function
    # A custom rule is known only by the derivatives that it gives.
    key = fingerprint(jaxpr, rules=False), fingerprint(derivatives, rules=False), outputs
    return _FUNCTIONS.get((key, function.traits), lambda: function)


def _require_callable(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")


def _with_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
    return tuple(output) if has_aux else (output, None)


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
