"""A pytree's leaves as one vector, since each leaf would repeat every operation of a solve."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._engine import tree_leaves, xp
from jaxsaddle._engine._sharding import is_sharded
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_MOST_ENTRIES = 2**22  # Beyond this, the copies cost more than the leaves.


def _is_worth_joining(vector: Vector) -> bool:
    has_shards = any(map(is_sharded, tree_leaves(vector)))
    return 0 < vectors.dimension(vector) <= _MOST_ENTRIES and not has_shards


def joined(vector: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
    """The widened vector, as one array if that is worth it, and the way back."""
    if _is_worth_joining(vector):
        return vectors.flatten(vector)
    return vectors.widen(vector), lambda leaves: leaves


def joined_mask(mask: Vector, vector: Vector) -> Vector:
    """A mask of the vector's entries, in the form of ``joined(vector)``."""
    return vectors.flatten_parts(mask, vector) > 0 if _is_worth_joining(vector) else mask


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree. Unless it ``is_joined``, its leaves stay apart."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_joined: bool

    @staticmethod
    def of(tree: Vector, may_join: bool) -> "Layout":
        """One vector cannot hold mixed precisions, nor complex entries beside real ones."""
        leaves, structure = jax.tree.flatten(tree)
        is_joined = may_join and len({xp.canonical_dtype(leaf.dtype) for leaf in leaves}) == 1
        is_joined = is_joined and not xp.iscomplexobj(leaves[0]) and _is_worth_joining(tree)
        return Layout(structure, tuple(leaf.shape for leaf in leaves), is_joined)

    def join(self, tree: Vector) -> Vector:
        """Each leaf may also be one that broadcasts to its shape."""
        if not self.is_joined or tree is None:
            return tree
        leaves = map(xp.broadcast_to, tree_leaves(tree), self.shapes)
        return xp.concatenate([leaf.ravel() for leaf in leaves])

    def split(self, vector: Vector) -> Vector:
        """Leading axes, as in a history, are kept."""
        if not self.is_joined or vector is None:
            return vector
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = xp.split(vector, ends[:-1], axis=-1) if len(ends) > 1 else [vector]
        return self.structure.unflatten(
            part.reshape(part.shape[:-1] + shape)
            for part, shape in zip(parts, self.shapes, strict=True)
        )
