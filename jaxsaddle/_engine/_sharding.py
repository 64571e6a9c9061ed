"""How arrays lie on devices.

Inside ``shard_map``, each array's type says along which mesh axes it varies.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding

T = TypeVar("T")


def is_sharded(leaf: Any) -> bool:
    """Whether it lies on several devices. A tracer shows only the mesh that it belongs to."""
    if isinstance(leaf, jax.core.Tracer):
        mesh = jax.typeof(leaf).sharding.mesh
        return any(size > 1 for axis, size in mesh.shape.items() if axis not in mesh.manual_axes)
    return isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1


def entries_per_device(leaf: Any) -> int:
    """On automatic axes a tracer does not show its layout, and is taken to be spread evenly."""
    if not is_sharded(leaf):
        return leaf.size
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    entries = math.prod(sharding.shard_shape(leaf.shape))
    if not isinstance(leaf, jax.core.Tracer):
        return entries
    return -(-entries // math.prod(sharding.mesh.shape[axis] for axis in sharding.mesh.auto_axes))


def explicit_sharding(leaf: jax.Array) -> NamedSharding | None:
    """The sharding in the leaf's type, which only a mesh with explicit axes puts there."""
    sharding = jax.typeof(leaf).sharding
    return sharding if any(sharding.spec) else None


def keeping_sharding(function: Callable[..., T], tree: T, *others: Any) -> T:
    """``function(tree, *others)``, sharded like ``tree``; the compiler shards the inside."""
    sharding = next(filter(None, map(explicit_sharding, jax.tree.leaves(tree))), None)
    if sharding is None:
        return function(tree, *others)
    out = jax.tree.map(lambda leaf: sharding.update(spec=jax.typeof(leaf).sharding.spec), tree)
    return jax.sharding.auto_axes(function, out_sharding=out)(tree, *others)


def is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(*trees: Any) -> frozenset[str]:
    """Those of any array, or type of an array, in the trees."""
    leaves = jax.tree.leaves(trees) if is_manual() else []
    types = (jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
    manual = (each.manual_axis_type for each in types if isinstance(each, jax.core.ShapedArray))
    return frozenset().union(*(each.varying for each in manual))


def varying(tree: T, axes: frozenset[str]) -> T:
    """``tree``, with every leaf varying along at least these axes."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree
