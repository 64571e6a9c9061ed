"""Data that lose their meaning on the way to JAX's 32 bits, as Julian dates do."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._function._tracing._program import program_of

_LARGE_OFFSET = 100  # Times the range of a column.
_LOST_SHARE = 0.05  # Of the typical step from one entry to the next.


def unrounded_data(
    function: Callable[[Any], Any], variables: Any, data: list[Any], arguments: list[Any]
) -> list[np.ndarray]:
    """What ``function`` hands to JAX, before it is rounded to ``data``, if any might suffer.

    Only that counts, since ``t - t[0]`` in NumPy loses nothing.
    """
    if jax.enable_x64.value or any(array.dtype == np.float64 for array in _on_host(data)):
        return []
    is_at_risk = any(is_beyond_int32(array) or _lost_step(array) for array in _on_host(arguments))
    if is_at_risk or any(map(_may_have_collapsed, _on_host(data))):
        with jax.enable_x64(True), contextlib.suppress(Exception):  # It may insist on float32.
            return _on_host(program_of(lambda x: _arrays_in(function(x)), variables)[1])
    return []


def has_wrapped_round(unrounded: list[np.ndarray], data: list[Any]) -> bool:
    """Whether JAX has cut an integer down to 32 bits."""

    def count_large(arrays: list[np.ndarray]) -> int:
        sizes = [np.abs(array.astype(np.complex64)) for array in arrays]
        return len({size for each in sizes for size in each[each > 2**31].tolist()})

    with np.errstate(all="ignore"):
        return bool(unrounded) and count_large(unrounded) > count_large(_on_host(data))


def _arrays_in(output: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(output) if isinstance(leaf, jax.Array)]


def _on_host(leaves: list[Any]) -> list[np.ndarray]:
    arrays = (
        leaf for leaf in leaves if hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
    )
    return [array for array in map(np.asarray, arrays) if array.dtype.kind in "fciu"]


def is_beyond_int32(array: Any) -> bool:
    is_wide = array.dtype.kind in "iu" and array.dtype.itemsize == 8 and array.size > 0
    return is_wide and not -(2**31) <= array.min() <= array.max() < 2**31


def _offset_columns(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "f" or array.ndim == 0 or len(array) < 2 or not array.size:
        return np.zeros((2, 0))
    columns = array.reshape(len(array), -1)
    low, high = np.fmin.reduce(columns), np.fmax.reduce(columns)
    with np.errstate(all="ignore"):
        return columns[:, np.abs(high) > _LARGE_OFFSET * (high - low)]


def _may_have_collapsed(array: np.ndarray) -> bool:
    """A constant column of modest size, such as an intercept's, is taken at its word."""
    columns = _offset_columns(array)
    return bool(np.any(columns != columns[0]) or np.any(np.abs(columns[0]) > 2**10))


def _lost_step(array: np.ndarray) -> tuple[float, float] | None:
    """The size and the typical step of the first column whose steps float32 blurs."""
    if array.dtype != np.float64:
        return None
    with np.errstate(all="ignore"):
        columns = _offset_columns(array)
        for column in columns[:, np.any(columns != columns[0], axis=0)].T:
            steps = np.abs(np.diff(column))
            steps = steps[steps > 64 * np.abs(np.spacing(column[0]))]  # Smaller ones are rounding.
            error = np.fmax.reduce(np.abs(column.astype(np.float32) - column))
            if len(steps) and error > _LOST_SHARE * np.median(steps):
                return float(np.nanmax(column)), float(np.median(steps))
    return None


def warn_if_unresolved(constants: list[np.ndarray]) -> None:
    if lost := next(filter(None, map(_lost_step, constants)), None):
        size, step = lost
        warnings.warn(
            f"float32 cannot resolve the data of `fun`: values near {size:.9g} differ by about "
            f"{step:.2g}, and JAX rounds them to steps of {abs(np.spacing(np.float32(size))):.2g}. "
            "Subtract an offset in NumPy first, or turn on float64 with "
            '`jax.config.update("jax_enable_x64", True)`.',
            stacklevel=caller_level(),
        )


def caller_level() -> int:
    """The ``stacklevel`` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    inside = "jaxsaddle.", "contextlib"  # The second runs our decorators.
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    return level
