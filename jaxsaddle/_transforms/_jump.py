"""Bring an inner optimiser's state along when a wrapper moves the parameters elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._function._tracing._inputs import variables_of
from jaxsaddle._transforms._direct import branch
from jaxsaddle._transforms._wrapping import is_masked, loss_of, require_loss
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_SEARCHES = optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState
# These optimisers measure the parameters from a point in their state, and would undo a jump.
_ANCHORS = {
    "COCOBState": "init_particles",
    "DoGState": "init_params",
    "DoWGState": "init_params",
    "MadgradState": "x0",
    "MechanicState": "x0",
    "ProdigyState": "params0",
    "ScheduleFreeState": "z",
}


def _is_tied_to_a_point(node: Any) -> bool:
    return isinstance(node, _SEARCHES | optax.ScaleByLBFGSState) or type(node).__name__ in _ANCHORS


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
        if anchor := _ANCHORS.get(type(node).__name__):
            shift = vectors.difference(taken, planned)
            return node._replace(**{anchor: _map_unmasked(jnp.add, getattr(node, anchor), shift)})
        if isinstance(node, optax.ScaleByLBFGSState):
            # A pair across negative curvature would make the next direction point uphill.
            return jax.tree.map(jnp.zeros_like, node)
        require_loss("A line search", params, extra_args)
        there = vectors.add_scaled(variables_of(params), 1, taken)
        value, grad = loss_of(params, extra_args).value_and_grad(there)
        grad = _map_unmasked(lambda _, new: jnp.conj(new), node.grad, grad)
        return node._replace(value=value.astype(node.value.dtype), grad=grad)

    def visit(node: Any) -> Any:
        if not _is_tied_to_a_point(node):
            return node
        node = type(node)(*map(visit_all, node))  # It may hold another optimiser's state.
        return branch(has_jumped, lambda: follow(node), lambda: node)

    def visit_all(tree: Any) -> Any:
        return jax.tree.map(visit, tree, is_leaf=_is_tied_to_a_point)

    return visit_all(state)


def _map_unmasked(function: Callable[[Any, Any], Any], stored: Any, whole: Vector) -> Any:
    def apply(old: Any, new: Any) -> Any:
        return old if old is None or is_masked(old) else function(old, new).astype(old.dtype)

    return jax.tree.map(apply, stored, whole, is_leaf=lambda node: node is None or is_masked(node))
