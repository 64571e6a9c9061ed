"""Many scalars as a few short vectors.

XLA compiles a kernel for each array that a loop carries, and repeats in each the arithmetic that
they share. Bundled, a loop's bookkeeping is one kernel for each dtype.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def _kind(leaf: Any) -> str | None:
    """The dtype of the vector that holds this leaf, if any does."""
    dtype = jax.typeof(leaf).dtype
    if jnp.ndim(leaf) or dtype not in (np.bool_, np.int32, np.float32, np.float64):
        return None
    return "int32" if dtype == np.bool_ else dtype.name


def _joined(scalars: list[jax.Array], dtype: str) -> jax.Array:
    """Unlike ``stack``, a chain of selections fuses with the arithmetic before it."""
    position = np.arange(len(scalars))
    vector: Any = np.zeros(len(scalars), dtype)
    for index, scalar in enumerate(scalars):
        entry = jax.lax.broadcast(jax.lax.convert_element_type(scalar, dtype), vector.shape)
        vector = jax.lax.select(position == index, entry, vector)
    return vector


def bundler(like: T) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """The functions that bundle and unbundle pytrees with the structure and dtypes of ``like``."""
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    kinds, dtypes = list(map(_kind, leaves)), [jax.typeof(leaf).dtype for leaf in leaves]

    def bundle(tree: T) -> Any:
        groups: dict[str | None, list] = {None: []}
        for kind, leaf in zip(kinds, structure.flatten_up_to(tree), strict=True):
            groups.setdefault(kind, []).append(leaf)
        return groups.pop(None), {
            kind: _joined(group, kind) for kind, group in groups.items() if kind
        }

    def unbundle(bundled: Any) -> T:
        others, vectors = iter(bundled[0]), bundled[1]
        used, leaves = dict.fromkeys(vectors, 0), []
        for kind, dtype in zip(kinds, dtypes, strict=True):
            if kind is None:
                leaves.append(next(others))
                continue
            entry = jax.lax.index_in_dim(vectors[kind], used[kind], keepdims=False)
            leaves.append(jax.lax.convert_element_type(entry, dtype))
            used[kind] += 1
        return structure.unflatten(leaves)

    return bundle, unbundle
