"""Residuals as a function to minimise: half their sum of squares, or a robust loss of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._tracing._inputs import PyTree, is_array, is_number
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector


def _huber_root(square: Array) -> Array:
    return xp.sqrt(xp.where(square <= 1, 1, square))


# ρ and its slope. Each takes a squared residual in units of f_scale, as in SciPy.
LOSSES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]] | None] = {
    "linear": None,
    "soft_l1": (lambda z: 2 * z / (1 + xp.sqrt(1 + z)), lambda z: xp.rsqrt(1 + z)),
    "huber": (lambda z: xp.where(z <= 1, z, 2 * _huber_root(z) - 1), lambda z: 1 / _huber_root(z)),
    "cauchy": (lambda z: xp.log1p(z), lambda z: 1 / (1 + z)),
    "arctan": (lambda z: xp.arctan(z), lambda z: 1 / (1 + z * z)),
}


class Residuals(NamedTuple):
    """Gauss-Newton's model multiplies each row by its weight, the root of the loss's slope."""

    entries: Vector
    weights: Vector | None

    def weighted(self, rows: Vector) -> Vector:
        return rows if self.weights is None else vectors.multiply(self.weights, rows)

    def flat(self, rows: Vector) -> Array:
        return vectors.flatten(self.weighted(rows))[0]


class Misfit(NamedTuple):
    value: Array
    residuals: Residuals


def misfit_of(output: PyTree, loss: str = "linear", f_scale: Scalar = 1.0) -> Misfit:
    """A complex residual enters the loss by its modulus."""
    entries = tree_map(_as_residual, output)
    if not vectors.dimension(entries):
        raise ValueError("`fun` returned no residuals. Check that the data are not empty.")
    dtype, robust = vectors.scalar_dtype(entries), LOSSES[loss]
    squares = tree_map(lambda leaf: (leaf.conj() * leaf).real, vectors.widen(entries))
    if robust is None:
        return Misfit(vectors.total(squares) / 2, Residuals(entries, None))
    (rho, slope), unit = robust, xp.asarray(f_scale, dtype) ** 2
    squares = vectors.scale(1 / unit, squares)
    weights = tree_map(lambda square: xp.sqrt(slope(square)), xp.stop_gradient(squares))
    return Misfit(unit * vectors.total(tree_map(rho, squares)) / 2, Residuals(entries, weights))


def _as_residual(leaf: Any) -> Array:
    if not (is_array(leaf) or is_number(leaf)):
        raise TypeError(
            f"`fun` must return numbers as residuals, got {type(leaf).__name__}. "
            "If it returns `(residuals, aux)`, pass `has_aux=True`."
        )
    leaf = xp.asarray(leaf)
    return leaf if xp.issubdtype(leaf.dtype, xp.inexact) else leaf.astype(float)


def first_non_finite(entries: Vector) -> Vector:
    """For each leaf, 1 and the index of its first NaN or inf, or zeros if it has none."""

    def locate(leaf: Array) -> Array:
        first = vectors.first_index(~xp.isfinite(leaf))
        index = xp.unravel_index(first % leaf.size, leaf.shape) if leaf.size else (0,) * leaf.ndim
        return xp.stack([first < leaf.size, *index]).astype(xp.int32)

    return tree_map(locate, entries)
