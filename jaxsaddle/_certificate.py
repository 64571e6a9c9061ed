"""The test for a second-order stationary point."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxsaddle._checks import require_fraction, require_size
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solution import Certificate
from jaxsaddle._tolerances import Tolerances, curvature_tolerance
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


def dense_curvature(objective: Objective, x: Vector) -> Bottom:
    bottom = dense_bottom(objective.hessian(x))
    return bottom._replace(direction=vectors.flatten(x)[1](bottom.direction))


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
    if probe.budget is None and (dense or vectors.dimension(point.x) <= DENSE_SIZE):
        return dense_curvature(objective, point.x)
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
