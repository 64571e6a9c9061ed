"""Parameters as the rows of a printed table."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree

T = TypeVar("T")

_MOST_ROWS = 40


def names_of(x: PyTree, batch_axes: int = 0) -> list[str]:
    """One for each real coordinate. A complex leaf gives its real parts, then the others."""
    return [
        "x" + jax.tree_util.keystr(path) + (str(list(index)) if index else "") + part
        for path, leaf in jax.tree.leaves_with_path(x)
        for part in ((".real", ".imag") if np.iscomplexobj(leaf) else ("",))
        for index in np.ndindex(np.shape(leaf)[batch_axes:])
    ]


def values_of(x: PyTree) -> list[float]:
    """In the order of the names."""
    arrays = map(np.asarray, jax.tree.leaves(x))
    parts = (np.stack([a.real, a.imag]) if np.iscomplexobj(a) else a for a in arrays)
    return [float(entry) for part in parts for entry in part.ravel()]


def wanted_of(entries: list[T], details: dict[str, Any] | None) -> list[T]:
    """Those of the coordinates that ``only`` picked. The members of a batch share them."""
    rows = (details or {}).get("wanted")
    if rows is None:
        return entries
    return [entries[row] for row in np.reshape(rows, (-1, np.shape(rows)[-1]))[0]]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    shown, hidden = [header, *rows[:_MOST_ROWS]], len(rows) - _MOST_ROWS
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in shown
    ]
    return lines + [f"and {hidden} more"] * (hidden > 0)


def rounded(value: float, error: float) -> tuple[str, str]:
    """Three digits of the error, and the value down to the same place."""
    if not (0 < abs(error) < np.inf and 0 < abs(value) < np.inf):
        return f"{value:.6g}", f"{error:.3g}"
    digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(abs(error))), 0, 14))
    return f"{value:#.{digits + 3}g}".rstrip("."), f"{error:#.3g}".rstrip(".")
