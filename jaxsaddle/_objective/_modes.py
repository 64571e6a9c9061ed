"""What a traced program holds, and in which mode JAX can differentiate it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core

from jaxsaddle._objective._function import Function, Mode
from jaxsaddle.linalg._vectors import Vector


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, with the number of times that scans repeat it."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * length)


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation, _ in _equations(jaxpr)}


def may_have_kinks(jaxpr: Any) -> bool:
    """At zero, ``abs(z) ** 2`` and ``x ** 1.5`` have a gradient, but no finite Hessian."""

    def has_kink(equation: Any) -> bool:
        name = equation.primitive.name
        return name == "pow" or (name == "abs" and equation.invars[0].aval.dtype.kind == "c")

    return any(has_kink(equation) for equation, _ in _equations(jaxpr))


def count_equations(jaxpr: Any) -> int:
    return sum(1 for _ in _equations(jaxpr))


def count_intermediates(jaxpr: Any) -> int:
    return sum(
        repeats * getattr(output.aval, "size", 0)
        for equation, repeats in _equations(jaxpr)
        for output in equation.outvars
    )


def in_workable_mode(
    function: Function, x: Vector, first: Callable[[Function, Vector], Any] = Function.grad
) -> tuple[Function, Any]:
    """The function in the first mode that works, and the program of its derivatives.

    A mode works if it can differentiate ``first``.
    """

    def derivatives(function: Function, x: Vector) -> Any:
        if function.traits.mode is Mode.DIFFERENCES:
            return function.value_and_grad(x)
        return function.value_and_grad(x), function.linearize(lambda x: first(function, x), x)(x)

    for mode in Mode:
        candidate = function.in_mode(mode)
        try:
            traced = jax.make_jaxpr(derivatives)(candidate, x)
        except Exception as error:  # Libraries refuse a mode with errors of their own.
            failure = error
            continue
        # The forward mode of a custom_vjp traces to this placeholder, and fails only when run.
        if "custom_lin" not in primitives(traced.jaxpr):
            return candidate, traced
    raise TypeError(
        "JAX cannot take the gradient of `fun`. Give the part that it cannot differentiate, such "
        "as a `pure_callback`, a gradient with `jax.custom_vjp`."
    ) from failure
