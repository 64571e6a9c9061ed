"""The test for a second-order stationary point."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxsaddle._checks import require_fraction, require_size
from jaxsaddle._control import when
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solution import Certificate
from jaxsaddle._tolerances import Tolerances, curvature_tolerance, default_gtol
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._lanczos import affordable_size
from jaxsaddle.linalg._spectrum import Bottom, dense_bottom, lanczos_bottom
from jaxsaddle.linalg._vectors import Scalar, Vector

DENSE_SIZE = 200
FAILURE_PROBABILITY = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Probe:
    """How to look for negative curvature. A ``budget`` of products selects Lanczos."""

    failure_probability: Scalar = FAILURE_PROBABILITY
    budget: int | None = dataclasses.field(default=None, metadata={"static": True})


def checked_probe(budget: int | None, failure_probability: Scalar) -> Probe:
    require_fraction(failure_probability=failure_probability)
    if budget is not None:
        require_size("budget", budget)
    return Probe(failure_probability, budget)


def gradient_tolerance(objective: Objective, point: Point, gtol: jax.Array) -> jax.Array:
    """``gtol`` as given, or else the default, at the cost of one product."""
    return when(
        jnp.isnan(gtol),
        lambda: default_gtol(point, objective.hessian_operator(point.x)),
        gtol.astype(point.grad_norm.dtype),
    )


def lowest_curvature(
    objective: Objective,
    point: Point,
    tolerances: Tolerances,
    probe: Probe,
    key: jax.Array,
    *,
    refine: bool,
    dense: bool = False,
) -> Bottom:
    size = vectors.dimension(point.x)
    if probe.budget is None and (dense or size <= DENSE_SIZE):
        bottom = dense_bottom(objective.hessian(point.x))
        direction = vectors.flatten(point.x)[1](bottom.direction)
        return bottom._replace(direction=direction, products=jnp.int32(size))
    return lanczos_bottom(
        objective.hessian_operator(point.x),
        point.x,
        key,
        tolerance=lambda hessian_norm: curvature_tolerance(tolerances, point, hessian_norm),
        budget=probe.budget or affordable_size(point.x, least=32, most=500),
        failure_probability=probe.failure_probability,
        refine=refine,
    )


def unknown_curvature(x: Vector) -> Bottom:
    nan = jnp.full((), jnp.nan, vectors.scalar_dtype(x))
    return Bottom(nan, nan, vectors.zeros_like(x), nan, jnp.int32(0))


def judge(point: Point, tolerances: Tolerances, bottom: Bottom) -> Certificate:
    """The certificate of a point, given a ``gtol`` that is no longer left to the default."""
    ctol = curvature_tolerance(tolerances, point, bottom.operator_norm)
    is_stationary = point.is_finite & (point.grad_norm <= tolerances.gtol)
    return Certificate(
        grad_norm=point.grad_norm,
        min_eigenvalue=bottom.eigenvalue,
        lower_bound=bottom.lower_bound,
        direction=vectors.cast_like(bottom.direction, point.x),
        is_stationary=is_stationary,
        is_saddle=is_stationary & (bottom.eigenvalue < -ctol),
        gtol=tolerances.gtol,
        ctol=ctol,
    )
