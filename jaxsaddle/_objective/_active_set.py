"""A bounded minimum as an unbounded one, for as long as the same bounds hold."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle._objective._objective import Objective
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def on_active_set(objective: Objective, active: Vector) -> Objective:
    """The function sees the bound in place of an active variable, which a spring ties to it.

    The bounds become data, so they have derivatives as any data do.
    """
    function = objective.function
    program, count = function.evaluate, len(function.data)
    extra, structure = jax.tree.flatten((objective.box, active))

    def evaluate(x: Vector, data: list[Any]) -> tuple:
        box, active = jax.tree.unflatten(structure, data[count:])

        def seen(side: jax.Array, lower: jax.Array, upper: jax.Array, x: jax.Array) -> jax.Array:
            return jnp.where(side < 0, lower, jnp.where(side > 0, upper, x)).astype(x.dtype)

        on_bounds = jax.tree.map(seen, active, *box, box.clip(x))
        value, *others = program(on_bounds, data[:count])
        stretch = vectors.masked(active, vectors.difference(x, on_bounds))
        return value + (vectors.dot(stretch, stretch) / 2).astype(value.dtype), *others

    return Objective(
        dataclasses.replace(function, data=[*function.data, *extra], evaluate=evaluate)
    )
