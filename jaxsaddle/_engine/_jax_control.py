"""Loops and branches on JAX, which stay cheap under ``vmap`` and work inside ``shard_map``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine._packing import packer
from jaxsaddle._engine._sharding import is_manual, varying, varying_axes

__all__ = [
    "ask_host",
    "barrier",
    "blank_like",
    "branch",
    "either",
    "loop",
    "map",
    "once",
    "packed_loop",
    "repeat",
    "select_tree",
    "stop_gradient",
    "switch",
    "tell_host",
    "when",
    "when_usual",
]

T = TypeVar("T")


barrier = once = jax.lax.optimization_barrier
map = jax.lax.map
stop_gradient = jax.lax.stop_gradient
switch = jax.lax.switch
tell_host = jax.debug.callback


def select_tree(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def either(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    return select_tree(condition, compute(), otherwise)


@jax.custom_batching.custom_vmap
def anywhere_in_batch(flag: jax.Array) -> jax.Array:
    return flag


@anywhere_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return anywhere_in_batch(jnp.any(flag)), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    return when_else(condition, compute, lambda: otherwise)


def when_usual(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    return (when_else if is_manual() else branch)(condition, compute, lambda: otherwise)


def branch(condition: jax.Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond``, of which a batch that runs together computes both sides."""
    return jax.lax.cond(condition, if_true, if_false)


def when_else(condition: jax.Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """``when``, for an alternative that should take no memory while ``compute`` runs."""
    axes = _axes((condition, otherwise()), compute)

    def alternative() -> T:
        return varying(otherwise(), axes)

    return jax.lax.cond(
        anywhere_in_batch(condition),
        lambda: select_tree(condition, compute(), alternative()),
        alternative,
    )


def loop(proceed: Callable[[T], jax.Array], advance: Callable[[T], T], first: T) -> T:
    axes = _axes(first, lambda: (proceed(first), advance(first)))
    return jax.lax.while_loop(
        proceed, lambda state: varying(advance(state), axes), varying(first, axes)
    )


def packed_loop(proceed: Callable[[T], jax.Array], advance: Callable[[T], T], first: T) -> T:
    """``loop``, which starts sooner and compiles more slowly."""
    pack, unpack = packer(first)
    return unpack(
        loop(
            lambda last: proceed(unpack(last)),
            lambda last: pack(advance(unpack(last))),
            pack(first),
        )
    )


def repeat(start: Any, stop: Any, advance: Callable[[jax.Array, T], T], first: T) -> T:
    axes = _axes((stop, first), lambda: advance(jnp.int32(0), first))
    return jax.lax.fori_loop(start, stop, advance, varying(first, axes))


def _axes(known: Any, compute: Callable[[], Any]) -> frozenset[str]:
    """A loop or a branch must give the types that it takes, so all its state varies alike."""
    if not is_manual():
        return frozenset()
    return varying_axes(known) or varying_axes(jax.make_jaxpr(compute)().out_avals)


def blank_like(tree: T) -> T:
    """Constants in place of a pytree whose values will not be read."""
    return jax.tree.map(jnp.zeros_like, tree)


def ask_host(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """A Python function's yes or no. Unlike a callback with effects, it works in a batched loop."""
    answer = jax.ShapeDtypeStruct((), np.bool_)
    return jax.pure_callback(function, answer, *arguments, vmap_method="sequential")
