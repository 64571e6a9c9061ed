"""Traced programs that can outlive their trace."""

from typing import Any

from jax.extend.core import Jaxpr


def with_constants_as_inputs(traced: Any) -> Jaxpr:
    """The constants come first. From JAX 0.12, ``traced.jaxpr`` would keep them alive."""
    own = traced.jaxpr
    inputs, debug_info = [*own.constvars, *own.invars], own.debug_info.with_unknown_names()
    return Jaxpr([], inputs, own.outvars, own.eqns, own.effects, debug_info)
