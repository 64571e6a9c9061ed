"""Bring an inner optimiser's state along when a wrapper moves the parameters elsewhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._engine import select
from jaxsaddle._function._tracing._inputs import variables_of
from jaxsaddle._transforms._direct import branch
from jaxsaddle._transforms._inner import map_states
from jaxsaddle._transforms._wrapping import is_masked, loss_of, require_loss
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_SEARCHES = {"ScaleByZoomLinesearchState", "ScaleByBacktrackingLinesearchState"}
# These optimisers measure the parameters from a point in their state, and would undo a jump.
_ANCHORS = {
    "COCOBState": "init_particles",
    "DoGState": "init_params",
    "DoWGState": "init_params",
    "MadgradState": "x0",
    "MechanicState": "x0",
    "ProdigyState": "params0",
    "SAMState": "cache",
    "ScheduleFreeState": "z",
}
_TIED_TO_A_POINT = {*_SEARCHES, *_ANCHORS, "ScaleByLBFGSState"}
# These would later divide by a gradient that is exactly zero. The last is also `acprop`'s.
_SPOILT_BY_ZERO = {"DAdaptAdamWState", "ProdigyState", "ScaleByBeliefState"}


class Step(NamedTuple):
    """The inner optimiser expects the update ``planned``, and the parameters get ``taken``."""

    grads: optax.Updates
    params: Any
    planned: Vector
    taken: Vector
    extra_args: dict[str, Any]


def without_nan(planned: Vector) -> Vector:
    """An optimiser that normalises answers a zero gradient with NaN."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), planned)


def following_jump(
    state: optax.OptState, state_before: optax.OptState, has_jumped: jax.Array, step: Step
) -> optax.OptState:
    def unspoilt(node: Any, before: Any) -> Any:
        has_slope = vectors.anywhere(jax.tree.map(lambda g: g != 0, variables_of(step.grads)))
        return select(has_slope, node, before)

    def follow(node: Any) -> Any:
        if anchor := _ANCHORS.get(type(node).__name__):
            shift = vectors.difference(step.taken, without_nan(step.planned))
            return node._replace(**{anchor: _map_unmasked(jnp.add, getattr(node, anchor), shift)})
        if isinstance(node, optax.ScaleByLBFGSState):
            # A pair across negative curvature would make the next direction point uphill.
            return jax.tree.map(jnp.zeros_like, node)
        require_loss("A line search", step.params, step.extra_args)
        there = vectors.add_scaled(variables_of(step.params), 1, step.taken)
        value, grad = loss_of(step.params, step.extra_args).value_and_grad(there)
        grad = _map_unmasked(lambda _, new: jnp.conj(new), node.grad, grad)
        return node._replace(value=value.astype(node.value.dtype), grad=grad)

    def after_a_jump(change: Callable[..., Any]) -> Callable[..., Any]:
        return lambda node, *like: branch(has_jumped, lambda: change(node, *like), lambda: node)

    state = map_states(after_a_jump(unspoilt), _SPOILT_BY_ZERO, state, state_before)
    return map_states(after_a_jump(follow), _TIED_TO_A_POINT, state)


def _map_unmasked(function: Callable[[Any, Any], Any], stored: Any, whole: Vector) -> Any:
    def apply(old: Any, new: Any) -> Any:
        return old if old is None or is_masked(old) else function(old, new).astype(old.dtype)

    return jax.tree.map(apply, stored, whole, is_leaf=lambda node: node is None or is_masked(node))
