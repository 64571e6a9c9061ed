"""Random keys of any kind, kept as raw words."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import xp

Key: TypeAlias = int | jax.Array


def key_data(key: Key | None) -> Any:
    """Any kind of key as two raw words, which every checkpoint format can store."""
    if key is None or isinstance(key, int | np.integer):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            data = jax.random.key_data(key)
            return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if key.dtype == jnp.uint32 and key.shape == (2,):
            return key
        if key.dtype == jnp.uint32 and key.shape == (4,):
            return key_data(jax.random.wrap_key_data(key, impl="rbg"))
    raise TypeError(f"`key` must be an int, or one typed or legacy JAX key, got {key!r}.")


def seed_of(data: jax.Array) -> jax.Array:
    """One word, from which the draws are hashed."""
    return data[0] * np.uint32(0x9E3779B1) + data[1]


def seed_at(key: Key, count: Any) -> jax.Array:
    """The word for the draw numbered ``count``. A user may have put any kind of key in a state."""
    return seed_of(xp.asarray(key_data(key))) * np.uint32(0x85EBCA77) + (
        count.astype(np.uint32) * np.uint32(0xC2B2AE3D)
    )
