"""The NumPy arrays that a traced program closes over.

While JAX's float32 form of such an array lives, JAX reuses it, even if the array has changed or
float64 is now on. So a program that is kept holds copies, and converts those that are too narrow.
"""

import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Var,
    check_jaxpr,
    jaxprs_in_params,
)

from jaxsaddle._function._tracing._jaxprs import alone, is_program

# An inner jit that JAX has cached gives one copy, so that JAX can also cache its derivatives.
_COPIES: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def copied(constant: Any) -> Any:
    return constant.copy() if isinstance(constant, np.ndarray) else constant


def with_copied_constants(value: Any) -> Any:
    """A program, or a setting of an equation, that is safe to keep. What holds no array stays."""
    if type(value) is tuple:
        parts = tuple(map(with_copied_constants, value))
        return parts if _rebuilt(value, parts) else value
    if isinstance(value, Literal):
        is_array = isinstance(value.val, np.ndarray)
        return Literal(copied(value.val), value.aval) if is_array else value
    if not is_program(value):
        return value
    if value not in _COPIES:
        _COPIES[value] = _copy_of(value)
    return _COPIES[value] or value


def _rebuilt(old: Any, new: Any) -> bool:
    return len(old) != len(new) or any(a is not b for a, b in zip(old, new, strict=True))


def _copy_of(value: Any) -> Any:
    """``None`` if the program needs none."""
    jaxpr, constants = getattr(value, "jaxpr", value), getattr(value, "consts", ())

    def copy(equation: Any) -> Any:
        old = tuple(equation.invars), tuple(equation.params.values())
        if (new := with_copied_constants(old)) is old:
            return equation
        params = dict(zip(equation.params, new[1], strict=True))
        return equation.replace(invars=list(new[0]), params=params)

    equations = list(map(copy, jaxpr.eqns))
    if jax.enable_x64.value:
        equations = [each for equation in equations for each in _well_typed(equation, jaxpr)]
    outputs = with_copied_constants(tuple(jaxpr.outvars))
    if not (len(constants) or _rebuilt(jaxpr.eqns, equations) or _rebuilt(jaxpr.outvars, outputs)):
        return None
    bare = Jaxpr(jaxpr.constvars, jaxpr.invars, outputs, equations, jaxpr.effects, jaxpr.debug_info)
    return ClosedJaxpr(bare, list(map(copied, constants))) if hasattr(value, "consts") else bare


def _holds(var: Any, dtype: type) -> bool:
    return getattr(var.aval, "dtype", None) == dtype


def _well_typed(equation: Any, jaxpr: Any) -> Iterator[Any]:
    """The equation, after a conversion of each operand that is too narrow for it."""
    places, operands = _too_narrow(equation, jaxpr), list(equation.invars)
    for place in places:
        narrow = operands[place]
        like = jax.ShapeDtypeStruct(narrow.aval.shape, np.float32)
        (conversion,) = jax.make_jaxpr(lambda array: array.astype(np.float64))(like).eqns
        operands[place] = Var(narrow.aval.update(dtype=np.dtype(np.float64)))
        yield conversion.replace(invars=[narrow], outvars=[operands[place]])
    yield equation.replace(invars=operands) if places else equation


def _too_narrow(equation: Any, jaxpr: Any) -> list[int]:
    """The places of the float32 operands that the equation was traced to take in float64."""
    places = [place for place, var in enumerate(equation.invars) if _holds(var, np.float32)]
    if not places or not any(_holds(v, np.float64) for v in (*equation.invars, *equation.outvars)):
        return []
    for inner in jaxprs_in_params(equation.params):
        if len(inner.invars) == len(equation.invars):
            return [place for place in places if _holds(inner.invars[place], np.float64)]
    try:
        check_jaxpr(alone(equation, jaxpr))
    except TypeError:
        return places
    return []
