"""Whether JAX is tracing, and a trace in the form that a branch or a batch can keep."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, get_opaque_trace_state


def is_tracing() -> bool:
    """Whether a JAX transformation is under way, even if it has given us no tracer."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_staging() -> bool:
    """Whether operations go into a larger program, as under ``jit`` but not a bare ``vmap``."""
    return is_tracing() and isinstance(jax.device_put(np.int8(0)), jax.core.Tracer)


def with_constants_as_inputs(traced: Any) -> Jaxpr:
    """The constants come first. From JAX 0.12, ``traced.jaxpr`` would keep them alive."""
    own = traced.jaxpr
    inputs, debug_info = [*own.constvars, *own.invars], own.debug_info.with_unknown_names()
    return Jaxpr([], inputs, own.outvars, own.eqns, own.effects, debug_info)
