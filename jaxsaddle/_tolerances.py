"""The default tolerances. Both follow the curvature at the point, and never the value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._checks import require_non_negative
from jaxsaddle._objective import Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector

# By significand bits: float64, float32, float16, bfloat16.
_RELATIVE_STEP = {52: 1e-8, 23: 3e-5, 10: 2e-3, 7: 1.6e-2}
_RELATIVE_CURVATURE = {52: 1e-8, 23: 1e-5, 10: 2e-3, 7: 1.6e-2}


class Tolerances(NamedTuple):
    """Absolute tolerances. NaN asks for the default, so that both cases share one compilation."""

    gtol: jax.Array
    ctol: jax.Array


def requested(gtol: Scalar | None, ctol: Scalar | None) -> Tolerances:
    require_non_negative(gtol=gtol, ctol=ctol)
    return Tolerances(as_traced_number(gtol), as_traced_number(ctol))


def as_traced_number(number: Scalar | None) -> jax.Array:
    """One dtype for ``None``, ints and floats, since each dtype would compile anew."""
    if isinstance(number, jax.Array):
        return number.astype(jnp.result_type(float))
    return np.asarray(np.nan if number is None else number, float)  # type: ignore[return-value]


def relative_step(dtype: np.dtype) -> float:
    """The share of a variable's size that counts as no distance."""
    return _RELATIVE_STEP[jnp.finfo(dtype).nmant]


def default_gtol(point: Point, hessian: Operator) -> jax.Array:
    """How much the gradient changes over a negligible step along itself.

    Measuring along the gradient keeps a stiff direction from excusing a slope in a flat one.
    """
    # A zero gradient has no direction, and any will do.
    along = jax.tree.map(lambda leaf: jnp.where(point.grad_norm > 0, leaf, 1), point.grad)
    step = jax.tree.map(
        lambda x, unit: relative_step(x.dtype) * jnp.maximum(jnp.abs(x), 1) * unit,
        point.x,
        vectors.normalize(along),
    )
    return vectors.norm(hessian(step))


def rounding_curvature(x: Vector, hessian_norm: jax.Array) -> jax.Array:
    """The negative curvature that rounding in the Hessian can account for."""
    return _RELATIVE_CURVATURE[jnp.finfo(vectors.coarsest_dtype(x)).nmant] * hessian_norm


def curvature_tolerance(tolerances: Tolerances, point: Point, hessian_norm: jax.Array) -> jax.Array:
    """``ctol`` as given, or else what rounding and the remaining gradient can account for.

    Near a ring of minima of radius r, the flat direction has curvature down to ``−‖g‖ / r``.
    """
    remaining = jnp.where(point.grad_norm <= tolerances.gtol, point.grad_norm, 0)
    from_symmetry = 2 * remaining / jnp.maximum(vectors.norm(point.x), 1)
    default = rounding_curvature(point.x, hessian_norm) + from_symmetry
    return jnp.where(jnp.isnan(tolerances.ctol), default, tolerances.ctol).astype(default.dtype)
