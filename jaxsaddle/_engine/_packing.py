"""The scalars of a pytree as one short vector for each dtype.

On a CPU, XLA hands work to another thread once many kernels are ready at once, and that can take
longer than a small solve. Each scalar that a loop starts or a map stores is such a kernel.
"""

import collections
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def packer(like: T) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """The functions that pack and unpack pytrees like this one. Unpacking allows a leading axis."""
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    dtypes = [leaf.dtype for leaf in leaves]
    rows = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        if not leaf.shape:
            rows[jnp.dtype("int32") if leaf.dtype == bool else leaf.dtype].append(place)

    def pack(tree: T) -> Any:
        leaves = structure.flatten_up_to(tree)
        scalars = [
            jnp.stack([leaves[place].astype(dtype) for place in places])
            for dtype, places in rows.items()
        ]
        return [leaf if leaf.shape else None for leaf in leaves], scalars

    def unpack(packed: Any) -> T:
        leaves = list(packed[0])
        for places, scalars in zip(rows.values(), packed[1], strict=True):
            for column, place in enumerate(places):
                leaves[place] = jax.lax.index_in_dim(scalars, column, -1, keepdims=False).astype(
                    dtypes[place]
                )
        return structure.unflatten(leaves)

    return pack, unpack
