"""Whether JAX is tracing, and a trace in the form that a branch or a batch can keep."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, get_opaque_trace_state

from jaxsaddle._engine._jax_control import anywhere_in_batch
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._sharding import is_manual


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


def is_eager_transformation() -> bool:
    """Whether one is under way that runs each operation at once, as a bare ``vmap`` does."""
    return is_tracing() and not is_staging() and not is_manual()


def holds_in_whole_batch(flag: Any) -> bool:
    """Whether the flag is known to be true, in every member if it is batched."""
    with lenient():
        fails = anywhere_in_batch(~flag) if isinstance(flag, jax.core.Tracer) else ~flag
    return not isinstance(fails, jax.core.Tracer) and not jax.device_get(fails)
