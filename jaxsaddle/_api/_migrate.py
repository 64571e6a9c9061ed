"""``migrate``."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._function._tracing._inputs import bare_key, is_array
from jaxsaddle._transforms._escape_saddles import EscapeSaddlesState

T = TypeVar("T")


def migrate(stored: Any, like: T) -> T:
    """A checkpoint of any release, in the types of ``like``.

    Fields that its release lacked keep their values from ``like``. Anything else that is missing,
    left over or of another shape is an error.

    Args:
        stored: What orbax restores when it is given no target, what Flax's ``msgpack_restore``
            gives, or what was pickled.
        like: The same pytree as it is built today, with fresh states from ``init``. Its arrays give
            the dtypes and the sharding. The result of ``jax.eval_shape`` also serves.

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
        _require_unused(stored, name)
        return like
    if stored is None:
        raise ValueError(f"The checkpoint lacks `{name}`.")
    is_leaf = jax.tree_util.all_leaves([like])
    if is_leaf and not _has_shape(like):
        return stored
    if isinstance(stored, bytes | bytearray | memoryview | str | os.PathLike):
        raise TypeError(
            f"`{name}` must hold arrays, got {type(stored).__name__}. Restore it first: with "
            "`flax.serialization.msgpack_restore`, `pickle.loads` or orbax's `restore`."
        )
    if is_leaf:
        return _array(stored, like, name)
    children, structure = _children(like)
    parts = _parts(stored)
    newer = like._field_defaults if isinstance(like, EscapeSaddlesState) else {}

    def child(key: Any, fresh: Any) -> Any:
        part = parts.pop(str(bare_key(key)), None)
        if part is None and bare_key(key) in newer:
            return jax.tree.map(_first_value, fresh)
        return _filled(part, fresh, f"{name}{key}")

    filled = [child(key, fresh) for key, fresh in children]
    for key, part in parts.items():
        _require_unused(part, f"{name}[{key!r}]")
    return structure.unflatten(filled)


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda part: part is not node)
    return [(path[0], child) for path, child in children], structure


def _parts(stored: Any) -> dict[str, Any]:
    """Checkpoints hold an object as a dict, and an index as a string."""
    if isinstance(stored, Mapping):
        return {str(key): part for key, part in stored.items()}
    if jax.tree_util.all_leaves([stored]):
        return dict(getattr(stored, "__dict__", {}))
    return {str(bare_key(key)): part for key, part in _children(stored)[0]}


def _require_unused(stored: Any, name: str) -> None:
    if jax.tree.leaves(stored):
        raise ValueError(
            f"`like` has no place for `{name}`. Build it as the checkpoint was built, or remove "
            "that part of `stored`."
        )


def _has_shape(like: Any) -> bool:
    return is_array(like) or isinstance(like, jax.ShapeDtypeStruct)


def _first_value(like: Any) -> Any:
    """Each field that an older release lacked starts at zero."""
    if isinstance(like, jax.ShapeDtypeStruct):
        return jnp.zeros(like.shape, like.dtype, device=like.sharding)
    return like


def _array(stored: Any, like: Any, name: str) -> Any:
    if not jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key):
        stored = stored if is_array(stored) else np.asarray(stored)
    elif stored.dtype == np.uint32:
        stored = jax.random.wrap_key_data(stored, impl=_key_kind(like))
    if stored.shape != like.shape:
        raise ValueError(f"`{name}` has shape {stored.shape}, and not {like.shape}.")
    array = stored if stored.dtype == like.dtype else stored.astype(like.dtype)
    if isinstance(like, jax.ShapeDtypeStruct):
        return jax.device_put(array, like.sharding)
    if not isinstance(like, jax.Array):
        return np.asarray(array)
    return jax.device_put(array, like.sharding if like.committed else None)


def _key_kind(like: Any) -> Any:
    """``key_impl`` takes no mere shape."""
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), like)
    return kinds[0]
