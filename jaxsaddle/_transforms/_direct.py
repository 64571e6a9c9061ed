"""Updates outside ``jit``, where JAX would compile each branch and each loop anew."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsaddle._engine._jax_control import when_else
from jaxsaddle._engine._traces import is_tracing
from jaxsaddle._function import Objective
from jaxsaddle._function._tracing._cache import compilation_of

T = TypeVar("T")


def branch(condition: jax.Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """``when``, or Python's own ``if`` where the condition is known."""
    if isinstance(condition, jax.core.Tracer):
        return when_else(condition, compute, otherwise)
    return compute() if condition else otherwise()


def compiled(function: Callable[..., T], settings: tuple, loss: Objective, *arguments: Any) -> T:
    """``function(*settings, loss, *arguments)``, compiled once for all batches."""
    if is_tracing():
        return function(*settings, loss, *arguments)
    program = loss.function.evaluate
    compilation, arrays = compilation_of(program, function, settings, (loss, *arguments))
    return compilation(arrays, are_constants=True)
