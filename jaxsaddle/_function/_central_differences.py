"""The Jacobian of a function in NumPy, from its values alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._function._box import Box

_EPSILON = float(np.finfo(float).eps)
_SHARE = _EPSILON ** (1 / 3)
_WIDENINGS = 16
DIFFERENCE_ERROR = _EPSILON ** (2 / 3)


def central_differences(
    evaluate: Callable[[np.ndarray], Any], x: np.ndarray, limits: Box
) -> np.ndarray:
    """A column for each variable. The step widens while rounding would blur its effect."""

    def outputs(point: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(evaluate(point))])

    centre, columns = outputs(x), []
    # An output that cancels to zero, as an active constraint does, still has its terms' rounding.
    nudged = np.clip(x * (1 + _SHARE * np.cos(np.arange(len(x)))), *limits)
    terms = np.nan_to_num(np.abs(outputs(nudged) - centre) / _SHARE)
    visible = np.maximum(_EPSILON**0.75 * np.max(np.abs(centre)), _SHARE / 100 * terms)
    for index, axis in enumerate(np.eye(len(x))):
        step = _SHARE * (abs(x[index]) or 1)
        for _ in range(_WIDENINGS):
            ends = [np.clip(x + sign * step * axis, *limits) for sign in (1, -1)]
            ahead, behind = map(outputs, ends)
            effects = np.abs(ahead - centre) + np.abs(behind - centre)
            if not np.all((effects < visible) | (effects == 0)) or step > _SHARE:
                break
            step *= 100
        columns.append((ahead - behind) / ((ends[0] - ends[1])[index] or 1))
    return np.stack(columns, axis=1)
