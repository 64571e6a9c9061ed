"""Bring an inner optimiser's state along when a wrapper moves the parameters elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._engine import when
from jaxsaddle._transforms._wrapping import is_masked, loss_of
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_SEARCHES = optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState
_TIED_TO_A_POINT = _SEARCHES | optax.ScaleByLBFGSState | optax.contrib.ScheduleFreeState


def following_jump(
    state: optax.OptState,
    has_jumped: jax.Array,
    params: Any,
    planned: Vector,
    taken: Vector,
    extra_args: dict[str, Any],
) -> optax.OptState:
    """``state`` expects the update ``planned``, and the parameters get ``taken``."""

    def follow(node: Any) -> Any:
        if isinstance(node, optax.contrib.ScheduleFreeState):
            shift = vectors.difference(taken, planned)
            return node._replace(z=_map_unmasked(jnp.add, node.z, shift))
        if isinstance(node, optax.ScaleByLBFGSState):
            # A pair across negative curvature would make the next direction point uphill.
            return jax.tree.map(jnp.zeros_like, node)
        loss = loss_of("A line search", params, extra_args)
        assert loss is not None
        value, grad = loss.value_and_grad(vectors.add_scaled(params, 1, taken))
        grad = _map_unmasked(lambda _, new: jnp.conj(new), node.grad, grad)
        return node._replace(value=value.astype(node.value.dtype), grad=grad)

    def visit(node: Any) -> Any:
        is_tied = isinstance(node, _TIED_TO_A_POINT) and jax.tree.leaves(planned)
        return when(has_jumped, lambda: follow(node), node) if is_tied else node

    return jax.tree.map(visit, state, is_leaf=lambda node: isinstance(node, _TIED_TO_A_POINT))


def _map_unmasked(function: Callable[[Any, Any], Any], stored: Any, whole: Vector) -> Any:
    def apply(old: Any, new: Any) -> Any:
        return old if old is None or is_masked(old) else function(old, new).astype(old.dtype)

    return jax.tree.map(apply, stored, whole, is_leaf=lambda node: node is None or is_masked(node))
