"""``fixed`` and ``only``: Booleans in a pytree, or a prefix of one, that pick some variables."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import Subject, is_known, limits_by_leaf
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._box import Box
from jaxsaddle._function._tracing._inputs import PyTree, is_variable, variables_of


def _masks(mask: PyTree, x: PyTree, argument: str) -> list[Any]:
    """One for each leaf that is optimised. A key that a dict leaves out is false."""
    for leaf in jax.tree.leaves(mask):
        if getattr(leaf, "dtype", type(leaf)) != bool:  # noqa: E721
            raise TypeError(
                f"`{argument}` must hold Booleans in the shape of x, not indices or names. "
                f"Got {leaf!r}."
            )
    return [part != 0 for _, part in limits_by_leaf(mask, x, Subject(argument, "x"), 0)]


@lenient()
def with_fixed(box: Box | None, fixed: PyTree, x: PyTree) -> Box | None:
    """The box, with both bounds of each fixed variable at its start."""
    if fixed is None:
        return box
    leaves, structure = jax.tree.flatten(variables_of(x))
    sides = (
        map(jax.tree.leaves, box) if box else ([way * math.inf] * len(leaves) for way in (-1, 1))
    )

    def limits(is_fixed: Any, start: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
        library: Any = np if all(map(is_known, (is_fixed, start, lower, upper))) else jnp
        start = library.asarray(start).real
        lower, upper = (library.asarray(side, start.dtype) for side in (lower, upper))
        # Bounds that exclude the start come out crossed, which a traced solve reports.
        lower = library.where(is_fixed & (start >= lower), start, lower)
        upper = library.where(is_fixed & (start <= upper), start, upper)
        if library is np and np.any(is_fixed & (lower > upper)):
            raise ValueError("`fixed` holds a variable at a start that is outside its `bounds`.")
        return lower, upper

    pairs = map(limits, _masks(fixed, x, "fixed"), leaves, *sides)
    return Box(*(jax.tree.unflatten(structure, side) for side in zip(*pairs, strict=True)))


def wanted_rows(only: PyTree, x: PyTree) -> np.ndarray | None:
    """The coordinates of ``vectors.flatten`` that ``only`` picks, in order."""
    if only is None:
        return None
    if not all(map(is_known, jax.tree.leaves(only))):
        raise TypeError("`only` sets the size of the result and cannot be traced. Use NumPy.")
    real_parts = jax.tree.map(lambda leaf: leaf.real if is_variable(leaf) else leaf, x)
    masks = _masks(jax.tree.map(np.asarray, only), real_parts, "only")
    parts = [
        np.tile(np.broadcast_to(mask, leaf.shape).ravel(), 1 + np.iscomplexobj(leaf))
        for mask, leaf in zip(masks, jax.tree.leaves(variables_of(x)), strict=True)
    ]
    rows = np.flatnonzero(np.concatenate(parts)).astype(np.int32)
    if not len(rows):
        raise ValueError("`only` picks no parameter.")
    return rows
