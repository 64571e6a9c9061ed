"""A hashable key that two traced programs share only if they compute the same thing."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxsaddle._tracing._inputs import Static

# These hold their derivative rules as Python functions, which are new in every trace.
WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


def fingerprint(program: Any, *, rules: bool) -> Hashable:
    """Without ``rules``, two programs can share a key and still differ in their derivatives."""
    jaxpr = getattr(program, "jaxpr", program)
    numbers = {var: number for number, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def atoms(variables: list[Any]) -> tuple:
        return tuple(
            (var.aval, _constant(var.val)) if isinstance(var, Literal) else numbers[var]
            for var in variables
        )

    parts: list[Hashable] = [tuple(var.aval for var in numbers)]
    for equation in jaxpr.eqns:
        params = equation.params
        if not rules and equation.primitive.name in WITH_RULES:
            params = params["call_jaxpr"]
        parts.append(
            (equation.primitive, equation.ctx, atoms(equation.invars), _setting(params, rules))
        )
        numbers.update({var: (len(parts), index) for index, var in enumerate(equation.outvars)})  # type: ignore[misc]
    return tuple(parts), atoms(jaxpr.outvars), tuple(map(_constant, getattr(program, "consts", ())))


def _constant(value: Any) -> Hashable:
    """By its bits, which tell 0.0 from −0.0, and let NaN equal itself."""
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        jax.typeof(value).dtype, jax.dtypes.extended
    ):
        return Static(value)
    if not getattr(value, "is_fully_addressable", True):
        return Static(value)
    with jax.transfer_guard("allow"):
        array = np.asarray(value)
    bits = array.tobytes()
    return array.dtype, array.shape, bits if array.ndim == 0 else hashlib.sha256(bits).digest()


def _setting(value: Any, rules: bool) -> Hashable:
    """A parameter of an equation."""
    if value is None or isinstance(value, int | str | np.dtype):
        return value
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return fingerprint(value, rules=rules)
    if isinstance(value, dict):
        return tuple((name, _setting(entry, rules)) for name, entry in value.items())
    if isinstance(value, tuple | list):
        return tuple(_setting(entry, rules) for entry in value)
    return _constant(value) if isinstance(value, np.ndarray) else _host_object(value)


def _host_object(value: Any) -> Any:
    """A callback is defined anew in each trace, but is the same if it reads the same variables."""
    if isinstance(value, types.FunctionType):
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        scope = value.__globals__, *(value.__closure__ or ())
        return value.__code__, tuple(map(Static, (*scope, *defaults)))
    if isinstance(value, functools.partial):
        parts = value.func, *value.args, *value.keywords, *value.keywords.values()
        return len(value.args), tuple(map(_host_object, parts))
    if getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
        fields = (getattr(value, field.name, None) for field in dataclasses.fields(value))
        return type(value), tuple(map(_host_object, fields))
    return Static(value)
