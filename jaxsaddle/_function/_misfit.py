"""Residuals as a function to minimise: half their sum of squares, or a robust loss of them."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

from jaxsaddle._checks import require_positive, require_scalar
from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function._tracing._inputs import PyTree, is_array, is_number
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector


class Loss(NamedTuple):
    """ρ and its slope, of a squared residual in units of f_scale, as in SciPy.

    The tails take a residual's size and f_scale, whose ratio could overflow, and ``tail`` gives ρ
    times f_scale. ``curvature`` is the second derivative in the residual, from the slope.
    """

    rho: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    tail: Callable[[Array, Array], Array]
    tail_weight: Callable[[Array, Array], Array]
    curvature: Callable[[Array], Array]


def _huber_root(square: Array) -> Array:
    return xp.sqrt(xp.where(square <= 1, 1, square))


LossName: TypeAlias = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]

_TAIL = 2.0**27  # From here, each loss equals its tail even in float64.
LOSSES = {
    "linear": None,
    "soft_l1": Loss(
        lambda z: 2 * z / (1 + xp.sqrt(1 + z)),
        lambda z: xp.rsqrt(1 + z),
        lambda size, unit: 2 * (size - unit),
        lambda size, unit: xp.sqrt(unit) * xp.rsqrt(size),
        lambda slope: slope**3,
    ),
    "huber": Loss(
        lambda z: xp.where(z <= 1, z, 2 * _huber_root(z) - 1),
        lambda z: 1 / _huber_root(z),
        lambda size, unit: 2 * size - unit,
        lambda size, unit: xp.sqrt(unit) * xp.rsqrt(size),
        lambda slope: xp.where(slope < 1, 0, slope),
    ),
    "cauchy": Loss(
        lambda z: xp.log1p(z),
        lambda z: 1 / (1 + z),
        lambda size, unit: 2 * unit * (xp.log(size) - xp.log(unit)),
        lambda size, unit: unit / size,
        lambda slope: slope * (2 * slope - 1),
    ),
    "arctan": Loss(
        lambda z: xp.arctan(z),
        lambda z: 1 / (1 + z * z),
        lambda size, unit: unit * xp.full_like(size, math.pi / 2),
        lambda size, unit: (unit / size) ** 2,
        lambda slope: slope * (4 * slope - 3),
    ),
}


def require_loss(loss: Any, f_scale: Scalar) -> None:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {', '.join(map(repr, LOSSES))}, got {loss!r}.")
    require_positive(f_scale=f_scale)
    require_scalar(f_scale=f_scale)


class Residuals(NamedTuple):
    """Gauss-Newton's model multiplies each row by its weight, the root of the loss's slope."""

    entries: Vector
    weights: Vector | None

    def weighted(self, rows: Vector) -> Vector:
        return rows if self.weights is None else vectors.multiply(self.weights, rows)

    def flat(self, rows: Vector) -> Array:
        return vectors.flatten(self.weighted(rows))[0]

    def flat_weights(self) -> Array:
        weights = (
            vectors.full_like(vectors.real(self.entries), 1)
            if self.weights is None
            else self.weights
        )
        return vectors.flatten_parts(weights, self.entries)


def loss_curvatures(residuals: Residuals, loss: str) -> Array:
    """For each real row. A complex residual has the mean of those along it and across it."""
    robust = LOSSES[loss]
    if robust is None:
        return residuals.flat_weights()

    def curvature(entry: Array, weight: Array) -> Array:
        along = robust.curvature(weight**2)
        return (along + weight**2) / 2 if xp.iscomplexobj(entry) else along

    return vectors.flatten_parts(tree_map(curvature, *residuals), residuals.entries)


class Misfit(NamedTuple):
    value: Array
    residuals: Residuals


def misfit_of(output: PyTree, loss: str = "linear", f_scale: Scalar = 1.0) -> Misfit:
    """A complex residual enters the loss by its modulus."""
    entries = tree_map(_as_residual, output)
    if not vectors.dimension(entries):
        raise ValueError("`fun` returned no residuals. Check that the data are not empty.")
    robust, wide = LOSSES[loss], vectors.widen(entries)
    if robust is None:
        return Misfit(vectors.total(tree_map(_square, wide)) / 2, Residuals(entries, None))
    unit = xp.asarray(f_scale, vectors.scalar_dtype(entries))

    def piecewise(
        near: Callable[[Array], Array],
        far: Callable[[Array, Array], Array],
        unit: Array,
        leaf: Array,
    ) -> Array:
        is_far = xp.abs(leaf) > _TAIL * unit
        size = xp.abs(xp.where(is_far, leaf, unit))
        return xp.where(is_far, far(size, unit), near(_square(xp.where(is_far, 0, leaf) / unit)))

    term = functools.partial(piecewise, lambda z: unit * robust.rho(z), robust.tail, unit)
    weight = functools.partial(
        piecewise, lambda z: xp.sqrt(robust.slope(z)), robust.tail_weight, xp.stop_gradient(unit)
    )
    weights = tree_map(weight, xp.stop_gradient(wide))
    return Misfit(unit / 2 * vectors.total(tree_map(term, wide)), Residuals(entries, weights))


def _square(leaf: Array) -> Array:
    return (leaf.conj() * leaf).real


def _as_residual(leaf: Any) -> Array:
    if not (is_array(leaf) or is_number(leaf)):
        raise TypeError(
            f"`fun` must return numbers as residuals, got {type(leaf).__name__}. "
            "If it returns `(residuals, aux)`, pass `has_aux=True`."
        )
    leaf = xp.asarray(leaf)
    return leaf.astype(
        xp.canonical_dtype(leaf.dtype if xp.issubdtype(leaf.dtype, xp.inexact) else float)
    )


def first_non_finite(entries: Vector) -> Vector:
    """For each leaf, 1 and the index of its first NaN or inf, or zeros if it has none."""

    def locate(leaf: Array) -> Array:
        first = vectors.first_index(~xp.isfinite(leaf))
        index = xp.unravel_index(first % leaf.size, leaf.shape) if leaf.size else (0,) * leaf.ndim
        return xp.stack([first < leaf.size, *index]).astype(xp.int32)

    return tree_map(locate, entries)
