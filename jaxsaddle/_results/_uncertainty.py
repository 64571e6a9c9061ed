"""Error bars, and the table that shows them."""

import dataclasses

import jax
import numpy as np

from jaxsaddle._tracing._inputs import PyTree

_MOST_ROWS = 40


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty:
    """The result of :func:`uncertainty`. Leaves that are not optimised are ``None``.

    Attributes:
        x: The parameters.
        standard_errors: Shaped like ``x``. A complex one holds those of the two parts.
        covariance: One matrix, with rows in the order of :func:`hessian`.
    """

    x: PyTree
    standard_errors: PyTree
    covariance: jax.Array

    def __repr__(self) -> str:
        if isinstance(self.covariance, jax.core.Tracer) or np.ndim(self.covariance) != 2:
            return f"Uncertainty(x={self.x!r}, standard_errors={self.standard_errors!r})"
        rows = [("parameter", "value", "error")]
        errors = jax.tree.leaves(self.standard_errors)
        for (path, leaf), error in zip(jax.tree.leaves_with_path(self.x), errors, strict=True):
            values, error = np.asarray(leaf), np.asarray(error)
            for index in np.ndindex(values.shape):
                name = "x" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
                rows.append((name, *_rounded(values[index].item(), error[index].item())))
        hidden = len(rows) - 1 - _MOST_ROWS
        rows = rows[: _MOST_ROWS + 1]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}"
            for name, value, error in rows
        ]
        return "\n".join(lines + [f"and {hidden} more"] * (hidden > 0))


def _rounded(value: complex, error: complex) -> tuple[str, str]:
    """Three digits of the error, and the value down to the same place."""
    if np.isnan(error):
        return f"{value:.6g}", "nan"
    if not (0 < abs(error) < np.inf and 0 < abs(value) < np.inf):
        return f"{value:.6g}", f"{error:.3g}"
    digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(abs(error))), 0, 14))
    return f"{value:#.{digits + 3}g}".rstrip("."), f"{error:#.3g}".rstrip(".")
