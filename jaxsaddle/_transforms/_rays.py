"""The loss along rays from the parameters: where to jump, or what the last jump gained.

Both questions share one loop, so that a compiled step holds the loss only once for them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import loop, select, when, xp
from jaxsaddle._function._tracing._layout import joined
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._transforms._batch import Batch
from jaxsaddle._transforms._replicas import on_any_device
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

TRIALS = 27
_FLAT_RAYS = 48  # A quartic saddle can fall along only half of all directions.
_UNTOUCHED_SHARE = 1 / 16


class Ray(NamedTuple):
    """The loss is tried at ``multiples`` of the direction, until it rises or one of them is NaN.

    Attributes:
        least_gains: For each, the gain over the first that justifies a jump.
    """

    direction: Vector
    multiples: jax.Array
    least_gains: jax.Array


class Search(NamedTuple):
    """The last ray, the number of those that were followed, and the loss along it.

    Attributes:
        multiple: That of the direction to jump by, or zero.
    """

    ray: Ray
    count: jax.Array  # type: ignore[assignment]
    values: jax.Array
    multiple: jax.Array
    goes_on: jax.Array


def doubled(first: jax.Array) -> jax.Array:
    return first * np.r_[0, 2.0 ** np.arange(TRIALS - 2), np.nan].astype(first.dtype)


def search(batch: Batch, first: Ray, tries_flat: jax.Array) -> Search:
    """Follow the first ray. If that gives no jump, flat rays may follow, in opposite pairs."""
    axes = batch.replicas.axes

    def follow(last: Search) -> Search:
        is_flat = last.count > 0
        ray = when(is_flat, lambda: _flat_ray(batch, last.count), last.ray)
        values, has_risen = _values_along(batch, ray)
        best, rounding = jnp.argmin(values), value_rounding(batch.loss, values[0])
        escapes = values[0] - values[best] > rounding + ray.least_gains[best]
        # The far half of the way to this batch's lowest point is what other batches dispute.
        multiple = jnp.where(escapes, ray.multiples[best] * jnp.where(is_flat, 1, 0.5), 0)
        goes_on = tries_flat & ~escapes & (last.count < _FLAT_RAYS) & (has_risen | ~is_flat)
        following = Search(ray, last.count + 1, values, multiple, goes_on)
        return select(last.goes_on, following, last) if axes else following

    zero = jnp.zeros((), first.multiples.dtype)
    start = Search(first, jnp.int32(0), _untried(batch), zero, jnp.bool_(True))
    return loop(lambda last: on_any_device(last.goes_on, axes), follow, start)


def _untried(batch: Batch) -> jax.Array:
    return jnp.full(TRIALS, jnp.inf, batch.loss.traits.value_dtype)


def _values_along(batch: Batch, ray: Ray) -> tuple[jax.Array, jax.Array]:
    """They are infinite where they are not tried, or not finite. Also whether the last one rose."""
    axes = batch.replicas.axes

    def has_risen(count: jax.Array, values: jax.Array) -> jax.Array:
        before, last = values[jnp.maximum(count - 2, 0)], values[jnp.maximum(count - 1, 0)]
        return last > before + value_rounding(batch.loss, before)

    def goes_on(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        return ~has_risen(*carry) & ~jnp.isnan(ray.multiples[carry[0]])

    def try_next(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, values = carry
        value = batch.value(ray.multiples[count], ray.direction)
        following = (
            count + 1,
            xp.with_row(values, count, jnp.where(jnp.isfinite(value), value, jnp.inf)),
        )
        return select(goes_on(carry), following, carry) if axes else following

    first = jnp.int32(0), _untried(batch)
    count, values = loop(lambda carry: on_any_device(goes_on(carry), axes), try_next, first)
    return values, has_risen(count, values)


def _flat_ray(batch: Batch, number: jax.Array) -> Ray:
    """Variables that rest at zero hold nothing learnt, so any real gain may move them.

    The ray is empty unless they are many enough to be worth a look.
    """
    x, slopes = joined(batch.params)[0], batch.slopes()
    is_stationary = vectors.dot(slopes, slopes) == 0

    def rests(may_move: jax.Array, slope: jax.Array, entry: jax.Array) -> jax.Array:
        return may_move & (slope == 0) & ((entry == 0) | is_stationary)

    untouched = jax.tree.map(rests, batch.movable, slopes, x)
    excess = jax.tree.map(
        lambda *masks: masks[0] - jnp.float32(_UNTOUCHED_SHARE) * masks[1], untouched, batch.movable
    )
    first = batch.shortest * (1 - 2 * (number % 2))
    multiples = doubled(jnp.where(vectors.total(excess) >= 0, first, jnp.nan))
    draw = draws.scattered_like(batch.seed + ((number + 1) // 2).astype(jnp.uint32), x)
    return Ray(vectors.masked(untouched, draw), multiples, jnp.zeros_like(multiples))
