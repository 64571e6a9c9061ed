"""One update's loss, as the probe, the rays and the review see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._engine import xp
from jaxsaddle._function import Objective
from jaxsaddle._function._tracing._layout import joined
from jaxsaddle._transforms._replicas import Replicas
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_SHORTEST = 2.0**-10  # Of the largest parameter, or of 1.


class Batch(NamedTuple):
    """All vectors but ``params`` and ``grads`` have the form that ``joined`` gives.

    Attributes:
        split: The way back from that form.
        stride: The length of the inner optimiser's update.
        shortest: The first length of a ray that has no scale of its own.
    """

    loss: Objective
    params: Vector
    grads: Vector
    split: Callable[[Vector], Vector]
    movable: Vector
    stride: jax.Array
    params_norm: jax.Array
    shortest: jax.Array
    seed: jax.Array
    replicas: Replicas

    @staticmethod
    def of(
        loss: Objective,
        params: Vector,
        grads: Vector,
        planned: Vector,
        movable: Vector,
        seed: jax.Array,
        axes: tuple[Any, ...],
    ) -> "Batch":
        x, split = joined(params)
        stride, norm = (jnp.sqrt(vectors.dot(vector, vector)) for vector in (planned, x))
        shortest, replicas = _SHORTEST * vectors.size_of(x), Replicas.of((x, planned), seed, axes)
        return Batch(loss, params, grads, split, movable, stride, norm, shortest, seed, replicas)

    def slopes(self) -> Vector:
        return vectors.masked(self.movable, joined(self.grads)[0])

    def value(self, multiple: jax.Array, direction: Vector) -> jax.Array:
        moved = vectors.add_scaled(self.params, 1, self.split(vectors.scale(multiple, direction)))
        return self.replicas.mean(self.loss.value(moved))

    def hessian_product(self, vector: Vector) -> Vector:
        # Else XLA moves the forward pass out of the loop, and keeps its results in memory.
        params, vector = xp.barrier((self.params, vector))
        product = self.loss.hessian_operator(params)(self.split(vector))
        return vectors.masked(self.movable, self.replicas.mean(joined(product)[0]))
