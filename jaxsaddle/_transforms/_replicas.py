"""Devices under ``pmap`` or ``shard_map`` that train one model, each on a batch of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsaddle._engine import select
from jaxsaddle._engine._sharding import varying, varying_axes
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

T = TypeVar("T")


def averaged(value_fn: Callable[[Any], jax.Array], params: Any) -> Callable[[Any], jax.Array]:
    """The mean loss over the axes along which the types show that only the batch varies."""

    def mean_loss(x: Any) -> jax.Array:
        value = value_fn(x)
        axes = varying_axes(value) - varying_axes(params)
        return jax.lax.pmean(value, tuple(sorted(axes))) if axes else value

    return mean_loss


def axes_in_doubt(params: Any) -> tuple[Any, ...]:
    """Those along which devices may hold replicas or separate models. ``pmap`` has no types."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    is_typed = all(varying_axes(jax.lax.axis_index(axis)) for axis in manual)
    return tuple(axis for axis in manual if not is_typed or axis in varying_axes(params))


def on_any_device(flag: jax.Array, axes: tuple[Any, ...]) -> jax.Array:
    """All devices must take a branch, or a turn of a loop, that holds a mean over them."""
    if not axes:
        return flag
    typed = varying_axes(*map(jax.lax.axis_index, axes))
    return jax.lax.pmax(varying(flag.astype(jnp.int32), typed), axes) > 0


class Replicas(NamedTuple):
    """For each axis in doubt, whether the devices along it are replicas."""

    axes: tuple[Any, ...]
    are_equal: tuple[jax.Array, ...]

    @staticmethod
    def of(shared: Vector, seed: jax.Array, axes: tuple[Any, ...]) -> "Replicas":
        """Replicas agree on all that is ``shared``, and on the seed."""
        if not axes:
            return Replicas((), ())
        checksum = vectors.dot(shared, draws.scattered_like(seed, shared))
        words = jnp.stack([checksum, (seed % 2**24).astype(checksum.dtype)])
        agree = (jax.lax.pmax(words, axis) == jax.lax.pmin(words, axis) for axis in axes)
        return Replicas(axes, tuple(map(jnp.all, agree)))

    def mean(self, tree: T) -> T:
        for axis, is_equal in zip(self.axes, self.are_equal, strict=True):
            tree = select(is_equal, jax.lax.pmean(tree, axis), tree)
        return tree
