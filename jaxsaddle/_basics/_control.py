"""Loops that compile quickly, and branches that stay cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxsaddle._basics._bundle import bundler

T = TypeVar("T")


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _anywhere_in_batch(flag: jax.Array) -> jax.Array:
    return flag


@_anywhere_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere_in_batch(jnp.any(flag)), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """``compute() if condition else otherwise``; a batch computes only if a member needs it."""
    bundle, unbundle = bundler(otherwise)
    bundled = bundle(otherwise)
    return unbundle(
        jax.lax.cond(
            _anywhere_in_batch(condition),
            lambda: select(condition, bundle(compute()), bundled),
            lambda: bundled,
        )
    )


def loop(proceed: Callable[[T], jax.Array], advance: Callable[[T], T], first: T) -> T:
    """``lax.while_loop``, with the scalars of its state bundled."""
    bundle, unbundle = bundler(first)
    last = jax.lax.while_loop(
        lambda state: proceed(unbundle(state)),
        lambda state: bundle(advance(unbundle(state))),
        bundle(first),
    )
    return unbundle(last)


def once(tree: T) -> T:
    """``tree``, computed once. XLA would repeat cheap arithmetic in each kernel that uses it."""
    bundle, unbundle = bundler(tree)
    return unbundle(jax.lax.optimization_barrier(bundle(tree)))
