"""One probe of a batch's loss: its lowest curvature, and a step if that shows a saddle.

Every batch has negative curvature of its own, and a step along it only fits that batch. So Lanczos
starts either from the inner optimiser's update, whose Krylov space holds mostly what the batches
share, or from a random vector, whose step must gain more than the batch's gradient offers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._engine import loop, select
from jaxsaddle._function import Objective
from jaxsaddle._function._tracing._layout import joined, joined_mask
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import zero_curvature
from jaxsaddle._transforms._direct import branch
from jaxsaddle._transforms._replicas import Replicas, on_any_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._short_lanczos import ritz_ends
from jaxsaddle.linalg._vectors import Scalar, Vector

# A step must be as long as this many inner updates. If not, the optimiser is leaving by itself.
_LEAST_UPDATES = 16
_LEAST_RANDOM = 256  # From a random start, which more often finds the batch's own curvature.
_SHORTEST = 2.0**-10  # Of the largest parameter, for a ray without a scale.
_DOUBLINGS = 24
_FLAT_RAYS = 24  # A quartic saddle can fall along only half of all directions.
_UNTOUCHED_SHARE = 1 / 16


class Outcome(NamedTuple):
    """A step and its length, which count only if it ``escaped``, and the extreme Ritz values."""

    step: Vector
    length: jax.Array
    lowest: jax.Array
    highest: jax.Array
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
    movable: Vector,
    is_random: jax.Array,
    seed: jax.Array,
    budget: int,
    max_norm: Scalar,
    replicas: Replicas,
) -> Outcome:
    (x, split), planned = joined(params), joined(update)[0]
    movable, stride = joined_mask(movable, params), jnp.sqrt(vectors.dot(planned, planned))
    value, grad = replicas.mean(loss.value_and_grad(params))
    grad, hessian = vectors.masked(movable, joined(grad)[0]), loss.hessian_operator(params)
    slope_squared = vectors.dot(grad, grad)
    is_stationary = ~(stride > 0) | (slope_squared == 0)
    is_random |= is_stationary

    def start(factor: jax.Array) -> Vector:
        # A draw that did not depend on the factor would leave the loop, and XLA would store it.
        draw = draws.scattered_like(seed + (factor == 0), x)
        return vectors.masked(
            movable, select(is_random, *(vectors.scale(factor, v) for v in (draw, planned)))
        )

    curvature, highest, direction, norm = ritz_ends(
        lambda v: vectors.masked(movable, replicas.mean(joined(hessian(split(v)))[0])),
        start,
        budget,
    )
    is_negative = curvature < -zero_curvature(params) * norm

    shortest = _SHORTEST * vectors.size_of(x)
    first = jnp.where(is_random, shortest, _LEAST_UPDATES * stride / 2)
    worthwhile = jnp.where(is_random, _LEAST_RANDOM, _LEAST_UPDATES) * stride
    downhill = jnp.where(vectors.dot(planned, direction) < 0, -1, 1)
    offered = jnp.where(is_random, slope_squared / norm, 0)

    untouched, may_look = branch(
        is_random & jnp.isfinite(norm),
        lambda: _untouched(x, planned, movable, is_stationary),
        lambda: (vectors.full_mask(x, False), jnp.bool_(False)),
    )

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
    step = step_of(ray.number, length)
    length = jnp.sqrt(vectors.dot(step, step))
    share = jnp.fmin(max_norm / length, 1).astype(length.dtype)
    return Outcome(
        split(vectors.scale(share, step)), share * length, curvature, highest, ray.escaped
    )


def _untouched(
    x: Vector, planned: Vector, movable: Vector, is_stationary: jax.Array
) -> tuple[Vector, jax.Array]:
    """Variables that rest at zero hold nothing learnt, so any real gain may move them.

    Also whether they are many enough to be worth a look.
    """

    def rests(may_move: jax.Array, change: jax.Array, entry: jax.Array) -> jax.Array:
        return may_move & (change == 0) & ((entry == 0) | is_stationary)

    untouched = jax.tree.map(rests, movable, planned, x)
    excess = jax.tree.map(
        lambda *masks: masks[0] - jnp.float32(_UNTOUCHED_SHARE) * masks[1], untouched, movable
    )
    return untouched, vectors.total(excess) >= 0
