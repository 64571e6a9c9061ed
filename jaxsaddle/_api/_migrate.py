"""``migrate``."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import bare_key, is_array
from jaxsaddle._transforms._escape_saddles import EscapeSaddlesState

T = TypeVar("T")


def migrate(stored: Any, like: T) -> T:
    """A checkpoint of any release, in the types of ``like``.

    Fields that its release lacked keep their values from ``like``. Anything else that is missing,
    or of another shape, is an error.

    Args:
        stored: What orbax restores when it is given no target, what Flax's ``msgpack_restore``
            gives, or what was pickled.
        like: The same pytree as it is built today, with fresh states from ``init``. Its arrays give
            the dtypes and the sharding.

    Example:
        >>> fresh = js.escape_saddles(optax.sgd(0.1), key=0).init(jnp.zeros(2))
        >>> stored = dict(
        ...     key=fresh.key, age=5, probes=2, escapes=1, min_eigenvalue=-2.0, escaped=True
        ... )
        >>> state = js.migrate(stored, fresh)
        >>> int(state.probes), float(state.jump_length)
        (2, 0.0)
    """
    return _filled(stored, like, "stored")


def _filled(stored: Any, like: Any, name: str) -> Any:
    if not jax.tree.leaves(like):
        return like
    if stored is None:
        raise ValueError(f"The checkpoint lacks `{name}`.")
    if jax.tree_util.all_leaves([like]):
        return _leaf(stored, like, name)
    structure: Any
    children, structure = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    newer = like._field_defaults if isinstance(like, EscapeSaddlesState) else {}

    def child(key: Any, fresh: Any) -> Any:
        part = _part(stored, bare_key(key))
        is_newer = part is None and bare_key(key) in newer
        return fresh if is_newer else _filled(part, fresh, f"{name}{key}")

    return structure.unflatten(child(path[0], fresh) for path, fresh in children)


def _part(stored: Any, key: Any) -> Any:
    """Checkpoints hold an object as a dict, and an index as a string."""
    if isinstance(stored, Mapping):
        return stored.get(key, stored.get(str(key)))
    if isinstance(stored, Sequence) and isinstance(key, int):
        return stored[key] if key < len(stored) else None
    return getattr(stored, str(key), None)


def _leaf(stored: Any, like: Any, name: str) -> Any:
    if not is_array(like):
        return stored
    if isinstance(like, jax.Array) and jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        is_raw = stored.dtype == np.uint32
        return (
            jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like)) if is_raw else stored
        )
    if np.shape(stored) != like.shape:
        raise ValueError(f"`{name}` has shape {np.shape(stored)}, and not {like.shape}.")
    array = (stored if is_array(stored) else np.asarray(stored)).astype(like.dtype)
    if not isinstance(like, jax.Array):
        return np.asarray(array)
    return jax.device_put(array, like.sharding if like.committed else None)
