"""Inside ``shard_map``, each array's type says along which mesh axes it varies."""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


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
