"""One probe of a batch's loss: its lowest curvature, and a step if that shows a saddle.

Every batch has negative curvature of its own, and a step along it only fits that batch. So Lanczos
starts either from the inner optimiser's update, whose Krylov space holds mostly what the batches
share, or from a random vector, whose step must gain more than the batch's gradient offers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._engine import loop, repeat, select
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import zero_curvature
from jaxsaddle._objective import Objective
from jaxsaddle._tracing._layout import joined
from jaxsaddle._transforms._replicas import Replicas, on_any_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

# A step must be as long as this many inner updates. If not, the optimiser is leaving by itself.
_LEAST_UPDATES = 16
_LEAST_RANDOM = 256  # From a random start, which more often finds the batch's own curvature.
_SHORTEST = 2.0**-10  # Of the largest parameter, for a ray without a scale.
_DOUBLINGS = 24
_FLAT_RAYS = 24  # A quartic saddle can fall along only half of all directions.
_UNTOUCHED_SHARE = 1 / 16


class Outcome(NamedTuple):
    step: Vector
    curvature: jax.Array
    escaped: jax.Array


class _Ray(NamedTuple):
    """Ray 0 follows the lowest curvature, and the others flat directions, in opposite pairs."""

    number: jax.Array
    length: jax.Array
    doublings: jax.Array
    best_length: jax.Array
    best_value: jax.Array
    escaped: jax.Array
    finished: jax.Array


def probe(
    loss: Objective,
    params: Vector,
    update: Vector,
    is_random: jax.Array,
    seed: jax.Array,
    budget: int,
    replicas: Replicas,
) -> Outcome:
    (x, split), update = joined(params), joined(update)[0]
    value, grad = replicas.mean(loss.value_and_grad(params))
    grad, stride = joined(grad)[0], jnp.sqrt(vectors.dot(update, update))
    hessian = loss.hessian_operator(params)
    is_random |= ~(stride > 0)
    start = select(is_random, draws.scattered_like(seed, x), update)
    curvature, direction, norm = _lowest_ritz_pair(
        lambda v: replicas.mean(joined(hessian(split(v)))[0]), start, budget
    )
    is_negative = curvature < -zero_curvature(params) * norm

    shortest = _SHORTEST * vectors.size_of(x)
    first = jnp.where(is_random, shortest, _LEAST_UPDATES * stride / 2)
    worthwhile = jnp.where(is_random, _LEAST_RANDOM, _LEAST_UPDATES) * stride
    downhill = jnp.where(vectors.dot(grad, direction) > 0, -1, 1)
    slope_squared = vectors.dot(grad, grad)
    offered = jnp.where(is_random, slope_squared / norm, 0)

    # Variables that rest at zero hold nothing learnt, so any real gain may move them.
    untouched = jax.tree.map(lambda x, g: (g == 0) & ((x == 0) | (slope_squared == 0)), x, grad)
    may_look = is_random & (vectors.count(untouched) >= _UNTOUCHED_SHARE * vectors.dimension(x))

    def step_of(number: jax.Array, length: jax.Array) -> Vector:
        draw = draws.scattered_like(seed + ((number + 1) // 2).astype(jnp.uint32), x)
        way = select(number == 0, direction, vectors.masked(untouched, draw))
        return vectors.scale(length * jnp.where(number == 0, downhill, 1 - 2 * (number % 2)), way)

    def try_length(ray: _Ray) -> _Ray:
        moved = split(vectors.add_scaled(x, 1, step_of(ray.number, ray.length)))
        trial = replicas.mean(loss.value(vectors.cast_like(moved, params)))
        rounding, is_curved = value_rounding(loss, value), ray.number == 0
        is_best = (trial < ray.best_value) & (trial > -jnp.inf)
        best_length, best_value = select(
            is_best, (ray.length, trial), (ray.best_length, ray.best_value)
        )
        has_risen = ~(trial <= best_value + rounding)
        has_ended = has_risen | (ray.doublings >= _DOUBLINGS)
        gains = value - best_value > rounding + jnp.where(is_curved, offered, 0)
        escaped = has_ended & gains & (~is_curved | (best_length >= worthwhile))
        looks_on = may_look & (ray.number < 2 * _FLAT_RAYS) & (has_risen | is_curved)
        is_next = has_ended & ~escaped
        same = _Ray(
            ray.number, 2 * ray.length, ray.doublings + 1, best_length, best_value, escaped, escaped
        )
        following = select(is_next, begin(ray.number + 1, shortest, ~looks_on), same)
        return select(ray.finished, ray, following)

    def begin(number: jax.Array, length: jax.Array, finished: jax.Array) -> _Ray:
        return _Ray(number, length, 0 * number, 0 * length, value, jnp.bool_(False), finished)

    ray = loop(
        lambda ray: on_any_device(~ray.finished, replicas.axes),
        try_length,
        begin(
            jnp.int32(~is_negative),
            jnp.where(is_negative, first, shortest),
            ~(is_negative | may_look),
        ),
    )
    # The far half of the way to this batch's lowest point is the part that other batches dispute.
    length = jnp.where(ray.number == 0, ray.best_length / 2, ray.best_length)
    return Outcome(split(step_of(ray.number, length)), curvature, ray.escaped)


def _lowest_ritz_pair(
    hessian: Operator, start: Vector, budget: int
) -> tuple[jax.Array, Vector, jax.Array]:
    """Also the largest curvature seen. The number of products is the same on every device."""

    def extend(_: jax.Array, lanczos: tridiagonalization.Lanczos) -> tridiagonalization.Lanczos:
        return tridiagonalization.record(
            lanczos, tridiagonalization.recur(hessian, lanczos.recurrence)
        )

    lanczos = repeat(0, budget, extend, tridiagonalization.begin(vectors.normalize(start), budget))
    # After a breakdown, the rest of the basis is zero.
    lanczos = lanczos._replace(size=1 + jnp.sum(lanczos.betas[:-1] > 0, dtype=jnp.int32))
    curvature, coefficients = tridiagonalization.with_ritz_pairs(
        lanczos, lambda values, columns: (values[0], columns[:, 0])
    )
    coefficients *= jnp.where(coefficients[0] < 0, -1, 1)  # Else rounding would choose the sense.
    direction = vectors.normalize(tridiagonalization.combine(lanczos, coefficients))
    return curvature, direction, tridiagonalization.norm_estimate(lanczos)
