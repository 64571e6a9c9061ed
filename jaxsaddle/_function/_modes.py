"""In which mode JAX can differentiate a function, and what its custom rules give."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle._function._function import Function, Mode
from jaxsaddle._function._tracing._fingerprint import fingerprint
from jaxsaddle._function._tracing._jaxprs import can_run, functions_with_rules
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_BY_AUTODIFF = Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_ONLY, Mode.FORWARD_ONLY, Mode.DIFFERENCES
_HIGHEST_ORDER = 4


def in_workable_mode(
    function: Function, x: Vector, first: Callable[[Function, Vector], Any] = Function.grad
) -> tuple[Function, Any]:
    """The function in the first mode that works, and the program of its derivatives.

    A mode works if it can differentiate ``first``.
    """

    def derivatives(function: Function, x: Vector) -> Any:
        if function.traits.mode is Mode.DIFFERENCES:
            return function.value_and_grad(x)
        return function.linearize(lambda x: first(function, x), x)(x)

    for mode in _BY_AUTODIFF:
        candidate = function.in_mode(mode)
        try:
            traced = jax.make_jaxpr(derivatives)(candidate, x)
        except Exception as error:  # Libraries refuse a mode with errors of their own.
            failure = error
            continue
        if can_run(traced):
            return candidate, traced
    cause = str(failure).strip().partition("\n")[0]
    raise TypeError(
        f"JAX cannot take the gradient of `fun`: {cause}\nMend that operation, for example by "
        "giving it floats for integers, or give it a gradient with `jax.custom_vjp`. Or leave "
        "`fun` to NumPy, and pass `jac=`."
    ) from failure


def rules_in_data(function: Function, x: Vector, traced: list[int]) -> Hashable:
    """A solve may be differentiated in its ``traced`` data, through rules that ``x`` never meets.

    A rule can call other functions with rules, so the order rises until no new one appears.
    """
    moving = [i for i in traced if jnp.issubdtype(function.data[i].dtype, jnp.inexact)]

    def value(inputs: tuple, data: list[Any]) -> Any:
        replaced = dict(zip(moving, inputs[1], strict=True))
        data = [replaced.get(index, array) for index, array in enumerate(data)]
        return dataclasses.replace(function, data=data).value(inputs[0])

    inputs, derivative = (x, [function.data[index] for index in moving]), value
    keys: list[Hashable] = []
    seen: set[Hashable] = set()
    program = jax.make_jaxpr(value)(inputs, function.data) if moving else None
    while program is not None and len(keys) < _HIGHEST_ORDER:
        met = set(map(fingerprint, functions_with_rules(program.jaxpr)))
        if met <= seen:
            break
        seen |= met
        derivative, program = _differentiated(derivative, inputs, function.data)
        keys.append(program and fingerprint(program))
    return tuple(keys)


def _differentiated(scalar: Callable[..., Any], inputs: tuple, data: list[Any]) -> tuple[Any, Any]:
    """Its slope along the inputs themselves, and that program, in the first mode that works."""

    def in_reverse(inputs: tuple, data: list[Any]) -> Any:
        return vectors.dot(jax.grad(scalar)(inputs, data), inputs)

    def forward(inputs: tuple, data: list[Any]) -> Any:
        return jax.jvp(lambda inputs: scalar(inputs, data), (inputs,), (inputs,))[1]

    for derivative in (in_reverse, forward):
        with contextlib.suppress(Exception):
            return derivative, jax.make_jaxpr(derivative)(inputs, data)
    return None, None
