"""Trace ``fun(x, *args)`` as the user wrote it, anew in each call, so that it is never stale.

``fun`` gets ``args`` as they are. Only where JAX cannot trace that does it get stand-ins.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsaddle._function._tracing import _stand_ins as stand_ins
from jaxsaddle._function._tracing._inputs import PyTree, variables_of, with_variables
from jaxsaddle._function._tracing._meaning import require_same_meaning
from jaxsaddle._function._tracing._precision import (
    has_wrapped_round,
    unrounded_data,
    warn_if_unresolved,
)
from jaxsaddle._function._tracing._program import Program, program_of

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_CANNOT_TRACE = (
    "JAX cannot trace `fun`: it passes `x`, or a JAX array, to NumPy, pandas, SciPy, `math`, "
    "`float`, an `if` or a shape. Either write it with `jax.numpy` and `jnp.where`, with pandas "
    "objects and sparse matrices directly in `args`; or leave it in NumPy, and pass its derivative "
    "as `jac=` to `minimize`, `least_squares` or `certify`."
)


def trace(
    fun: Callable[..., Any], x: PyTree, args: tuple, finish: Callable[[Any], Any]
) -> tuple[Program, list[Any]]:
    """``finish(fun(x, *args))`` as a program of ``variables_of(x)``, and its data."""
    variables, leaves = variables_of(x), stand_ins.leaves_of(args)

    def call(variables: Any, args: tuple) -> Any:
        return fun(with_variables(x, variables), *args)

    failure: Exception = TypeError(_CANNOT_TRACE)
    for form in _forms(args, leaves):
        try:
            program, data = program_of(lambda v, form=form: finish(call(v, form)), variables)  # type: ignore[misc]
        except Exception as error:  # A library can refuse a tracer in any way.
            failure = error
            continue
        wide = unrounded_data(lambda v, form=form: call(v, form), variables, data, leaves)  # type: ignore[misc]
        if has_wrapped_round(wide, data):
            failure = OverflowError(
                "`fun` gives JAX an integer that int32 cannot hold. Convert it to float, or turn "
                'on 64 bits with `jax.config.update("jax_enable_x64", True)`.'
            )
            continue
        if form is not args and any(map(stand_ins.has_own_arithmetic, leaves)):
            require_same_meaning(call, variables, args)
        warn_if_unresolved(wide)
        return program, data
    if isinstance(failure, _NEEDS_VALUES):
        raise TypeError(_CANNOT_TRACE) from failure
    if "__jax_array__" in str(failure):
        raise TypeError(
            "`fun` uses a pandas object where JAX takes only an array, such as an index. Call "
            "`.to_numpy()` on it."
        ) from failure
    raise failure


def _forms(args: tuple, leaves: list[Any]) -> Iterator[tuple]:
    """Each differs more from ``args`` than the one before."""
    if not any(isinstance(leaf, np.matrix) for leaf in leaves):  # JAX would take it for an array.
        yield args
    if any(stand_ins.of_array(leaf) is not leaf for leaf in leaves):
        yield stand_ins.replaced(args, stand_ins.of_array)
    if any(stand_ins.of_number(leaf) is not leaf for leaf in leaves):
        yield stand_ins.replaced(args, lambda leaf: stand_ins.of_array(stand_ins.of_number(leaf)))
