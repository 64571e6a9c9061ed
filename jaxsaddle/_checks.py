"""Errors for settings that are known while tracing, and the library's memory limits."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

GIB = 2**30
MAX_HESSIAN_BYTES = 2 * GIB
MAX_FACTOR_BYTES = 8 * GIB
MAX_BASIS_BYTES = 16 * GIB
MAX_HISTORY_BYTES = 2 * GIB


def known_value(number: Any) -> float | None:
    """The value of a concrete real scalar; ``None`` for a tracer, a schedule or a batch."""
    if isinstance(number, jax.core.Tracer):
        return None
    if isinstance(number, int | float | np.number | np.ndarray | jax.Array) and not np.ndim(number):
        return float(number)
    return None


def _require(name: str, number: Any, holds: Callable[[float], bool], rule: str) -> None:
    if isinstance(number, str):
        raise TypeError(f"`{name}` must be a number, got {number!r}.")
    value = known_value(number)
    if value is not None and not holds(value):
        raise ValueError(f"`{name}` must be {rule}, got {number}.")


def require_non_negative(**settings: Any) -> None:
    for name, number in settings.items():
        _require(name, number, lambda value: value >= 0, "zero or more")


def require_positive(**settings: Any) -> None:
    for name, number in settings.items():
        _require(name, number, lambda value: 0 < value < math.inf, "positive and finite")


def require_fraction(*, below: float = 1, **settings: Any) -> None:
    for name, number in settings.items():
        _require(name, number, lambda value: 0 < value < below, f"between 0 and {below}")


def require_scalar(**settings: Any) -> None:
    for name, number in settings.items():
        if np.ndim(number):
            raise ValueError(
                f"`{name}` must be a scalar, got shape {np.shape(number)}. Use `vmap`."
            )


def require_size(name: str, size: Any) -> None:
    """``size`` sets the shape of an array, so it cannot be traced."""
    if not isinstance(size, int | np.integer):
        raise TypeError(f"`{name}` sets the size of an array, so it must be a Python int.")
    require_positive(**{name: size})


def require_jit_choice(jit: Any) -> None:
    if not (jit is None or isinstance(jit, bool | np.bool_)):
        raise TypeError(f"`jit` must be None, True or False, got {jit!r}.")


def require_memory(what: str, needed: int, limit: int, remedy: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{what} would need {needed / 1e9:.1f} GB of memory, and the limit is "
            f"{limit / 1e9:.1f} GB. {remedy}"
        )
