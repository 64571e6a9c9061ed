"""A bounded minimum as an unbounded one, for as long as the same bounds hold."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle._objective._box import Box
from jaxsaddle._objective._objective import Objective
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def with_active_bounds(box: Box, active: Vector, x: Vector) -> Vector:
    """``x`` with the bound itself in place of each active variable."""

    def entry(side: jax.Array, lower: jax.Array, upper: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(side < 0, lower, jnp.where(side > 0, upper, x)).astype(x.dtype)

    return jax.tree.map(entry, active, *box, box.clip(x))


def on_active_set(objective: Objective, active: Vector, minimum: Vector) -> Objective:
    """The function sees the active bounds, and a spring holds their variables at the ``minimum``.

    The bounds become data, so they have derivatives as any data do.
    """
    function = objective.function
    program, count = function.evaluate, len(function.data)
    extra, structure = jax.tree.flatten((objective.box, active, minimum))

    def evaluate(x: Vector, data: list[Any]) -> tuple:
        box, active, minimum = jax.tree.unflatten(structure, data[count:])
        value, *others = program(with_active_bounds(box, active, x), data[:count])
        stretch = vectors.masked(active, vectors.difference(x, minimum))
        return value + (vectors.dot(stretch, stretch) / 2).astype(value.dtype), *others

    data = [*function.data, *extra]
    return Objective(dataclasses.replace(function, data=data, evaluate=evaluate))
