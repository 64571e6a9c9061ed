"""Which entries a wrapper may move: those that its mask chooses and the inner optimiser would move.

One question covers frozen leaves, accumulation, rejected steps and a warm-up. The inner optimiser
gets this update's gradient once more, with no entry zero, and its new state is dropped.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsaddle._engine import xp
from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle._function._tracing._layout import joined, joined_mask
from jaxsaddle._transforms._inner import holds, map_states
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_LEAST_SLOPE = 2.0**-10  # No learning rate makes it underflow, and no limit on norms rejects it.
_DELAYED = {"ScaleByRpropState"}  # It answers with its last step, so it is asked twice.


def _is_none(node: Any) -> bool:
    return node is None


class Selection:
    """The leaves that a ``mask``, as in ``optax.masked``, does not leave out altogether."""

    def __init__(self, mask: Any, params: PyTree) -> None:
        if callable(mask) and all(map(callable, jax.tree.leaves(mask))):  # A model is callable too.
            mask = mask(params)
        if any(np.result_type(leaf).kind != "b" for leaf in jax.tree.leaves(mask)):
            raise TypeError("`mask` must hold booleans: true where the wrapper may move.")
        try:
            self._flags = jax.tree.map(
                lambda flag, part: jax.tree.map(lambda _: flag, variables_of(part)),
                True if mask is None else mask,
                params,
            )
        except ValueError as error:
            raise ValueError("`mask` must be a pytree or a prefix of the parameters.") from error

    def of(self, tree: PyTree) -> Vector:
        """With ``None`` for the other leaves, which then take no memory."""

        def chosen(flag: Any, leaf: Any) -> Any:
            return None if flag is None or flag is False else leaf

        return jax.tree.map(chosen, self._flags, tree, is_leaf=_is_none)

    def movable(
        self,
        inner: optax.GradientTransformationExtraArgs,
        grads: optax.Updates,
        state: optax.OptState,
        params: Any,
        extra_args: dict[str, Any],
    ) -> Vector:
        """A mask of the chosen leaves, in the form that ``joined`` gives them."""
        question = merged(_without_zeros(variables_of(grads)), grads)

        def ask(state: optax.OptState) -> tuple:
            return inner.update(question, state, params, **extra_args)

        if holds(state, _DELAYED):
            cleared = map_states(_without_last_step, _DELAYED, state)
            state = map_states(lambda _, primed: primed, _DELAYED, state, ask(cleared)[1])
        answer = variables_of(ask(state)[0])
        others = jax.tree.map(_unless_chosen, self.of(answer), answer, is_leaf=_is_none)
        flags = self.of(self._flags)
        if all(flag is True for flag in jax.tree.leaves(flags)):
            flags = None
        return _moved(self.of(answer), others, flags, has_state=bool(jax.tree.leaves(state)))


def _unless_chosen(chosen: Any, leaf: Any) -> Any:
    return leaf if chosen is None else None


def _without_last_step(state: optax.ScaleByRpropState) -> optax.ScaleByRpropState:
    return state._replace(prev_updates=optax.tree.zeros_like(state.prev_updates))


def merged(part: Vector, whole: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: old if new is None else new, part, whole, is_leaf=_is_none)


def after_asking(grads: optax.Updates, was_asked: jax.Array, agreed: jax.Array) -> optax.Updates:
    """``grads`` unchanged, since only an optimiser that ``was_asked`` can have ``agreed``.

    This makes the real update wait for the question. Else XLA copies the state in every update.
    """
    if not isinstance(agreed, jax.core.Tracer):
        return grads
    never = agreed & ~was_asked
    return merged(jax.tree.map(lambda g: jnp.where(never, 0, g), variables_of(grads)), grads)


@jax.jit
def _without_zeros(grads: Vector) -> Vector:
    """NaN stays, so that an update which is rejected for it is rejected here too."""

    def filled(leaf: jax.Array) -> jax.Array:
        # Two values in turn, since centring would make equal ones zero again.
        is_odd = xp.sharded_like((jnp.arange(leaf.size) & 1).reshape(leaf.shape), leaf)
        least = (_LEAST_SLOPE * (1 + is_odd)).astype(leaf.dtype)
        return jnp.where(jnp.abs(leaf) < _LEAST_SLOPE, least, leaf)

    return jax.tree.map(filled, grads)


@functools.partial(jax.jit, static_argnames="has_state")
def _moved(answer: Vector, others: Vector, flags: Vector | None, has_state: bool) -> Vector:
    """An optimiser without a state that moves nothing asks for jumps alone, of all entries."""
    moves, others = jax.tree.map(lambda leaf: leaf != 0, (joined(answer)[0], others))
    if not has_state:
        is_idle = ~vectors.anywhere((moves, others))
        moves = jax.tree.map(lambda leaf: leaf | is_idle, moves)
    if flags is None:
        return moves
    flags = jax.tree.map(lambda flag, leaf: jnp.broadcast_to(flag, leaf.shape), flags, answer)
    return jax.tree.map(jnp.logical_and, moves, joined_mask(flags, answer))
