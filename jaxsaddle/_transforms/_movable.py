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

from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_LEAST_SLOPE = 2.0**-10  # No learning rate makes it underflow, and no limit on norms rejects it.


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

    def allowing(self, is_movable: PyTree) -> Vector:
        """The chosen leaves of this mask, false also where the user's is."""
        flags = self.of(self._flags)
        return jax.tree.map(
            lambda flag, leaf: leaf if flag is True else leaf & flag, flags, self.of(is_movable)
        )


def merged(part: Vector, whole: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: old if new is None else new, part, whole, is_leaf=_is_none)


def movable_entries(
    inner: optax.GradientTransformationExtraArgs,
    grads: optax.Updates,
    state: optax.OptState,
    params: Any,
    extra_args: dict[str, Any],
) -> PyTree:
    """All of them for an optimiser without a state that moves nothing: it asks for jumps alone."""
    question = merged(_without_zeros(variables_of(grads)), grads)
    answer, _ = inner.update(question, state, params, **extra_args)
    return _moved(variables_of(answer), has_state=bool(jax.tree.leaves(state)))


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
    return jax.tree.map(lambda g: jnp.where(jnp.abs(g) < _LEAST_SLOPE, _LEAST_SLOPE, g), grads)


@functools.partial(jax.jit, static_argnames="has_state")
def _moved(answer: Vector, has_state: bool) -> Vector:
    moves = jax.tree.map(lambda leaf: leaf != 0, answer)
    is_idle = False if has_state else ~vectors.anywhere(moves)
    return jax.tree.map(lambda leaf: leaf | is_idle, moves)
