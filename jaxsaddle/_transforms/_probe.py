"""One probe of a batch's loss: its extreme curvatures, and a ray along the lowest.

Every batch has negative curvature of its own, and a step along it only fits that batch. So Lanczos
starts either from the inner optimiser's update, whose Krylov space holds mostly what the batches
share, or from a random vector, whose jump must gain more than the batch's gradient offers.
"""

import jax
import jax.numpy as jnp

from jaxsaddle._engine import select
from jaxsaddle._model._tolerances import zero_curvature
from jaxsaddle._transforms._batch import Batch
from jaxsaddle._transforms._rays import Ray, doubled
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._short_lanczos import RitzEnds, ritz_ends
from jaxsaddle.linalg._vectors import Vector

# The loss must fall for as far as this many inner updates. If not, they are leaving by themselves.
_LEAST_UPDATES = 16
_LEAST_RANDOM = 256  # From a random start, which more often finds the batch's own curvature.


def probe(batch: Batch, planned: Vector, is_random: jax.Array, budget: int) -> RitzEnds:
    def start(factor: jax.Array) -> Vector:
        # A draw that did not depend on the factor would leave the loop, and XLA would store it.
        draw = draws.scattered_like(batch.seed + (factor == 0), planned)
        return vectors.masked(
            batch.movable, select(is_random, *(vectors.scale(factor, v) for v in (draw, planned)))
        )

    return ritz_ends(batch.hessian_product, start, budget)


def is_negative(batch: Batch, found: RitzEnds) -> jax.Array:
    return found.lowest < -zero_curvature(batch.params) * found.operator_norm


def curved_ray(batch: Batch, found: RitzEnds, is_random: jax.Array) -> Ray:
    slopes = batch.slopes()
    downhill = jnp.where(vectors.dot(slopes, found.direction) > 0, -1, 1)
    multiples = doubled(
        jnp.where(is_random, downhill * batch.shortest, _LEAST_UPDATES * batch.stride / 2)
    )
    is_far = abs(multiples) >= jnp.where(is_random, _LEAST_RANDOM, _LEAST_UPDATES) * batch.stride
    offered = jnp.where(is_random, vectors.dot(slopes, slopes) / found.operator_norm, 0)
    return Ray(found.direction, multiples, jnp.where(is_far, offered, jnp.inf))
