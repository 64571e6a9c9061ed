"""``jax.tree``, with a short cut for one NumPy array, on which it would outweigh the arithmetic."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if type(tree) is np.ndarray:
        return function(tree, *others)
    return jax.tree.map(function, tree, *others)


def tree_leaves(tree: Any) -> list[Any]:
    return [tree] if type(tree) is np.ndarray else jax.tree.leaves(tree)
