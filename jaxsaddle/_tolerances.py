"""The default tolerances. Both follow the curvature at the point, and never the value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._checks import require_non_negative, require_scalar
from jaxsaddle._control import when
from jaxsaddle._objective import Objective, Point
from jaxsaddle._unbounded import has_left
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate import conjugate_gradients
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
    require_scalar(gtol=gtol, ctol=ctol)
    return Tolerances(_as_traced_number(gtol), _as_traced_number(ctol))


def _as_traced_number(number: Scalar | None) -> jax.Array:
    """One dtype for ``None``, ints and floats, since each dtype would compile anew."""
    if isinstance(number, jax.Array):
        return number.astype(jnp.result_type(float))
    return np.asarray(np.nan if number is None else number, float)  # type: ignore[return-value]


def _relative_step(dtype: np.dtype) -> float:
    """The share of a variable's size that counts as no distance."""
    return _RELATIVE_STEP[jnp.finfo(dtype).nmant]


def is_short(step: Vector, x: Vector, reach: jax.Array) -> jax.Array:
    """Whether a Newton step after this one would be no distance."""

    def is_long(change: jax.Array, leaf: jax.Array) -> jax.Array:
        size = jnp.maximum(jnp.abs(leaf), jnp.minimum(reach, 1))
        return jnp.any(jnp.abs(change) > _relative_step(leaf.dtype) ** 0.5 * size)

    return ~jax.tree.reduce(jnp.logical_or, jax.tree.map(is_long, step, x))


def _default_gtol(point: Point, hessian: Operator) -> jax.Array:
    """How much the gradient changes over a negligible step along itself.

    Measuring along the gradient keeps a stiff direction from excusing a slope in a flat one.
    """
    # A zero gradient has no direction, and any will do.
    along = jax.tree.map(lambda leaf: jnp.where(point.grad_norm > 0, leaf, 1), point.grad)
    step = jax.tree.map(
        lambda x, unit: _relative_step(x.dtype) * jnp.maximum(jnp.abs(x), 1) * unit,
        point.x,
        vectors.normalize(along),
    )
    gtol = vectors.norm(hessian(step))
    return jnp.where(jnp.isfinite(gtol), gtol, 0)


class Target(NamedTuple):
    """The gradient norm that passes, the one to aim for while steps help, and their cost."""

    gtol: jax.Array
    goal: jax.Array
    products: jax.Array


class Journey(NamedTuple):
    """What a solve knows beyond its point. ``reach`` is its largest variable so far."""

    start: Point
    reach: jax.Array
    has_moved: jax.Array
    takes_newton_steps: bool


def gradient_target(
    objective: Objective, point: Point, gtol: jax.Array, journey: Journey | None = None
) -> Target:
    """``gtol`` as given, or else the default."""

    def default() -> Target:
        hessian = objective.hessian_operator(point.x)
        gtol = _default_gtol(point, hessian)
        if journey is None:
            return Target(gtol, gtol, jnp.int32(1))
        return _tightened(gtol, hessian, point, journey, objective.epsilon)

    given = gtol.astype(point.grad_norm.dtype)
    return when(jnp.isnan(given), default, Target(given, given, jnp.int32(0)))


def _tightened(
    gtol: jax.Array, hessian: Operator, point: Point, journey: Journey, epsilon: float
) -> Target:
    """The default target within a solve."""
    start, reach, has_moved, takes_newton_steps = journey

    # Far down an endless slope, rounding excuses any gradient. At a minimum, the gradient is much
    # smaller than it was on the way there.
    fallen = jnp.abs(start.value - point.value) + epsilon * jnp.abs(point.value)
    cap = (1e-3 * fallen / vectors.max_abs(point.x)).astype(gtol.dtype)
    gtol = jnp.where(has_left(start, point), jnp.minimum(gtol, cap), gtol)

    # With no step to show that x has settled, only a gradient at rounding level will do.
    negligible = _relative_step(vectors.coarsest_dtype(point.x))
    at_rounding = gtol * min(8 * epsilon / negligible, 1)
    target = Target(
        gtol, jnp.minimum(reach, 1) * jnp.where(has_moved, gtol, at_rounding), jnp.int32(1)
    )
    if takes_newton_steps:
        return target

    def unless_newton_goes_further() -> Target:
        """Other short steps prove little: a stiff part of the gradient can hide a flat one."""
        damping = at_rounding / (negligible**0.5 * vectors.size_of(point.x))
        newton = conjugate_gradients(
            vectors.shifted(hessian, damping),
            vectors.normalize(point.grad),
            rtol=1e-3,
            max_products=30,
        )
        near = is_short(vectors.scale(point.grad_norm, newton.solution), point.x, reach)
        return Target(gtol, jnp.where(near, target.goal, point.grad_norm / 10), 1 + newton.products)

    return when(point.grad_norm <= target.goal, unless_newton_goes_further, target)


def rounding_curvature(x: Vector, hessian_norm: jax.Array) -> jax.Array:
    """The negative curvature that rounding in the Hessian can account for."""
    return _RELATIVE_CURVATURE[jnp.finfo(vectors.coarsest_dtype(x)).nmant] * hessian_norm


def curvature_tolerance(tolerances: Tolerances, point: Point, hessian_norm: jax.Array) -> jax.Array:
    """``ctol`` as given, or else what rounding and the remaining gradient can account for.

    Near a ring of minima of radius r, the flat direction has curvature down to ``−‖g‖ / r``.
    """
    remaining = jnp.where(point.grad_norm <= tolerances.gtol, point.grad_norm, 0)
    from_symmetry = 2 * remaining / vectors.length_of(point.x)
    default = rounding_curvature(point.x, hessian_norm) + from_symmetry
    return jnp.where(jnp.isnan(tolerances.ctol), default, tolerances.ctol).astype(default.dtype)
