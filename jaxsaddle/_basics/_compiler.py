"""``jit``, with the options that compile a solve soonest."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state


def quickly_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX 0.10 still has its older code generator for the CPU, which takes half the time."""
    nested = jax.jit(function)
    if jax.__version_info__ >= (0, 11):
        return nested
    outermost = jax.jit(nested, compiler_options={"xla_cpu_use_fusion_emitters": False})
    return lambda *arguments: (nested if _is_tracing() else outermost)(*arguments)


def _is_tracing() -> bool:
    """JAX refuses options for a ``jit`` that ends up inside another."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()
