"""Branches that stay cheap under ``vmap``, where ``lax.cond`` runs both sides."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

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
    return jax.lax.cond(
        _anywhere_in_batch(condition),
        lambda: select(condition, compute(), otherwise),
        lambda: otherwise,
    )
