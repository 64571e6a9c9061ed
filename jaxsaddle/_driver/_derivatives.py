"""Derivatives of a solve, by the implicit function theorem: ``dx = −H⁺ ∂g/∂θ dθ``."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsaddle._objective import Objective
from jaxsaddle._verdict._tolerances import DENSE_SIZE
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import conjugate_pseudo_solve
from jaxsaddle.linalg._pt_inverse import pseudo_solve
from jaxsaddle.linalg._vectors import Operator, Vector


@jax.custom_jvp
def as_minimum(objective: Objective, x: Vector, value: jax.Array) -> tuple[Vector, jax.Array]:
    """``x`` and ``value``, with the derivatives that they have as a minimum of ``objective``."""
    return x, value


def _tangents(primals: tuple, tangents: tuple) -> tuple:
    objective = primals[0]
    # Going through the rule again is what makes higher derivatives right.
    x, value = as_minimum(*primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(tangents[0].data)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def value_and_grad(replaced: dict[int, Any]) -> tuple[jax.Array, Vector]:
        data = [replaced.get(index, array) for index, array in enumerate(objective.data)]
        return dataclasses.replace(objective, data=data).value_and_grad(x)

    current = {index: objective.data[index] for index in moving}
    # The gradient is zero, so moving x does not change the value.
    value_change, grad_change = objective.linearize(value_and_grad, current)(moving)
    x_change = vectors.scale(-1, _solve_with_hessian(objective, x, grad_change))
    return (x, value), (vectors.cast_like(x_change, x), value_change)


as_minimum.defjvp(_tangents, symbolic_zeros=True)


def _solve_with_hessian(objective: Objective, x: Vector, vector: Vector) -> Vector:
    """``H⁺ vector``: the shortest solution, which does not move along flat directions."""
    product = objective.hessian_operator(x)
    objective, x = jax.lax.stop_gradient((objective, x))
    # A symmetry's eigenvalue is zero only at the exact minimum; nearby it is about ‖g‖ / ‖x‖.
    flat = 4 * objective.at(x).grad_norm / vectors.length_of(x)
    rounding = 8 * objective.epsilon

    def solve(operator: Operator, vector: Vector) -> Vector:
        if vectors.dimension(x) > DENSE_SIZE:
            return conjugate_pseudo_solve(operator, vector, flat, rounding)
        right_side, unflatten = vectors.flatten(vector)
        return unflatten(pseudo_solve(objective.hessian(x), right_side, flat, rounding))

    if not any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return jax.lax.custom_linear_solve(product, vector, solve, symmetric=True)

    # JAX transposes without conjugating, so over complex leaves the Hessian is not symmetric.
    def solve_transposed(_: Operator, vector: Vector) -> Vector:
        return jax.tree.map(
            jnp.conj, solve(objective.hessian_operator(x), jax.tree.map(jnp.conj, vector))
        )

    return jax.lax.custom_linear_solve(product, vector, solve, solve_transposed)
