"""A minimum as a plain stationary point, for as long as the same bounds and constraints hold."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle._function._box import Box
from jaxsaddle._function._function import Function
from jaxsaddle._function._modes import in_workable_mode
from jaxsaddle._function._objective import Objective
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


def as_lagrangian(objective: Objective, x: Vector, multipliers: jax.Array) -> Objective:
    """``f − yᵀ(c − limits)`` of the pair ``(x, y)``. A spring holds an inactive row's y at zero."""
    assert objective.constraints is not None
    function, rows = objective.function, objective.constraints.function
    own, of_rows, count = function.evaluate, rows.evaluate, len(function.data)
    lower, upper = objective.constraints.limits
    is_active = (multipliers != 0) | (lower == upper)
    limits = jnp.where(is_active, jnp.where(multipliers < 0, upper, lower), 0)

    def evaluate(both: tuple[Vector, jax.Array], data: list[Any]) -> tuple:
        (x, y), (is_active, limits) = both, data[-2:]
        value = own(x, data[:count])[0]
        gaps = jnp.where(is_active, of_rows(x, data[count:-2])[2].entries - limits, -y / 2)
        return value - vectors.dot(y, gaps).astype(value.dtype), None, None

    traits = function.traits._replace(residuals=None, residual_count=0, is_indefinite=True)
    joint = Function([*function.data, *rows.data, is_active, limits], evaluate, traits)
    box = objective.box and Box(
        *(
            (side, jnp.full_like(multipliers, way * jnp.inf))
            for side, way in zip(objective.box, (-1, 1), strict=True)
        )
    )
    return Objective(in_workable_mode(joint, (x, multipliers))[0], box)
