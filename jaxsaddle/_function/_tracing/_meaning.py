"""The check that stand-ins compute what pandas, a sparse matrix or ``np.matrix`` would."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._function._tracing import _stand_ins as stand_ins


def require_same_meaning(call: Callable[[Any, tuple], Any], variables: Any, args: tuple) -> None:
    """Compare the stand-ins with the real objects, in float64, at one point near the start."""
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.transfer_guard("allow"),
        warnings.catch_warnings(action="ignore"),
    ):
        point = jax.tree.map(_near, variables)
        args = stand_ins.replaced(args, lambda a: _near(a) if isinstance(a, jax.core.Tracer) else a)
        met: list[Any] = []
        adapted = stand_ins.replaced(args, lambda leaf: stand_ins.of_array(leaf, met))
        ours = _outputs(call, jax.tree.map(jnp.asarray, point), adapted)
        is_reordered = _has_reordered_labels(met)
        # On NumPy's x, the stand-ins leave the arithmetic to the objects, and also suit `jnp`.
        theirs = _outputs(call, point, args) or _outputs(call, point, adapted)
    if is_reordered or (ours and theirs and not _agree(ours, theirs, _tolerance(args))):
        raise TypeError(_refusal(args))


def _near(leaf: Any) -> Any:
    """A start of zeros, or of equal entries, would hide most differences."""
    is_known = not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf.dtype, np.dtype) else leaf
    start = np.asarray(leaf) if is_known else np.ones(leaf.shape, leaf.dtype)
    shares = np.random.default_rng(leaf.size).uniform(0.01, 0.1, leaf.shape)
    return np.where(start == 0, shares, start * (1 - shares))[()]


def _outputs(call: Callable[[Any, tuple], Any], point: Any, args: tuple) -> list[np.ndarray]:
    """Its numbers, or none if the call fails."""
    with contextlib.suppress(Exception):
        leaves = map(np.asarray, jax.tree.leaves(call(point, args)))
        return [leaf.ravel() for leaf in leaves if leaf.dtype.kind in "fc"]
    return []


def _has_reordered_labels(tables: list[Any]) -> bool:
    """pandas would align these, which JAX cannot."""
    indexes = {id(table.index): table.index for table in tables if hasattr(table, "index")}
    first: dict[frozenset, Any] = {}
    return len(indexes) > 1 and any(
        not first.setdefault(frozenset(index), index).equals(index)
        for index in indexes.values()
        if index.is_unique
    )


def _tolerance(args: tuple) -> float:
    dtypes = (
        np.ravel(getattr(a, "dtypes", getattr(a, "dtype", []))) for a in stand_ins.leaves_of(args)
    )
    is_single = any(
        str(dtype).lower() in ("float32", "complex64") for row in dtypes for dtype in row
    )
    return 1e-3 if is_single else 1e-7


def _agree(ours: list[np.ndarray], theirs: list[np.ndarray], tolerance: float) -> bool:
    def is_close(a: np.ndarray, b: np.ndarray) -> bool:
        size = np.max(np.abs(b), where=np.isfinite(b), initial=0)
        return a.shape == b.shape and np.allclose(a, b, 0, tolerance * size, equal_nan=True)

    return len(ours) == len(theirs) and all(map(is_close, ours, theirs))


def _refusal(args: tuple) -> str:
    names = ", ".join(
        f"args{jax.tree_util.keystr(path)} ({type(leaf).__name__})"
        for path, leaf in jax.tree.leaves_with_path(args)
        if stand_ins.has_own_arithmetic(leaf)
    )
    return (
        f"JAX cannot keep the meaning of what `fun` does with {names}. It does not align labels, "
        "skip NaN, or use pandas' `ddof`, and its `*` is entry by entry. Pass arrays: align and "
        "drop rows first and use `.to_numpy()`; for a matrix, use `np.asarray` or `csr_array`, "
        "and write `@`."
    )
