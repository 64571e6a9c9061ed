"""Derivatives of a solve, by the implicit function theorem: ``dx = −H⁺ ∂g/∂θ dθ``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsaddle._engine import is_on_numpy
from jaxsaddle._engine._settings import exact_products, lenient
from jaxsaddle._engine._sharding import varying, varying_axes
from jaxsaddle._function import Objective
from jaxsaddle._function._active_set import as_lagrangian, on_active_set, with_active_bounds
from jaxsaddle._function._differences import differenced
from jaxsaddle._function._function import Function, Mode
from jaxsaddle._function._modes import in_workable_mode
from jaxsaddle._implicit._inverse_hessian import Ending, Minimum, inverse_hessian
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

Data = dict[int, Any]

_MOST_FORWARD_INPUTS = 1000


def as_minimum(
    objective: Objective,
    x: Vector,
    value: jax.Array,
    outcome: tuple,
    active: Vector | None,
    only_strict: bool = False,
) -> tuple[Vector, jax.Array]:
    """``x`` and ``value``, with the derivatives that they have as a minimum of ``objective``.

    ``outcome`` is the solution's ``is_strict``, ``success`` and finding. With ``only_strict``,
    any other point has NaN for its derivatives.
    """
    if is_on_numpy():  # Nothing that runs there is differentiated.
        return x, value
    is_strict, success, finding = outcome
    ending = Ending(is_strict, None if only_strict else success | (finding == Finding.AT_FLOOR))
    if objective.box is None:
        return _implicit(objective, x, value, ending)
    x, value = _implicit(on_active_set(objective, active, x), x, value, ending)
    return with_active_bounds(objective.box, active, x), value


def as_constrained_minimum(
    objective: Objective,
    x: Vector,
    multipliers: jax.Array,
    value: jax.Array,
    outcome: tuple,
    active: Vector | None,
) -> tuple[tuple[Vector, jax.Array], jax.Array]:
    """The same for ``x`` and its multipliers, which are a stationary point of the Lagrangian."""
    if is_on_numpy():
        return (x, multipliers), value
    outcome = jnp.bool_(False), *outcome[1:]  # Even at a strict minimum, rows may be dependent.
    both, active = (x, multipliers), (active, jnp.zeros(multipliers.shape, jnp.int8))
    return as_minimum(as_lagrangian(objective, *both), both, value, outcome, active)


@jax.custom_jvp
def _implicit(
    objective: Objective, x: Vector, value: jax.Array, ending: Ending
) -> tuple[Vector, jax.Array]:
    return x, value


@lenient()
@exact_products()
def _tangents(primals: tuple, tangents: tuple) -> tuple:
    objective, ending = primals[0], primals[-1]
    # Going through the rule again is what makes higher derivatives right.
    x, value = _implicit(*primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(tangents[0].function.data)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    function = objective.function
    current = {index: function.data[index] for index in moving}
    mode = _joint_mode(function, x, current)
    given, change = (
        functools.partial(_given, function.in_mode(mode)),
        _CHANGES.get(mode, _linearized),
    )
    # The gradient is zero, so moving x does not change the value.
    value_change, grad_change = change(given, current, x, moving)

    def sample_change() -> Vector:
        fixed, at = jax.lax.stop_gradient((function, x))
        data = {index: fixed.data[index] for index in moving}
        draw = vectors.cast_like(draws.scattered_like(jnp.uint32(0), data), data)
        draw = jax.tree.map(lambda leaf, like: varying(leaf, varying_axes(like)), draw, data)
        return change(functools.partial(_given, fixed.in_mode(mode)), data, at, draw)[1]

    x_change = _solve_with_hessian(
        objective, x, ending, grad_change, sample_change if moving else None
    )
    x_change = vectors.scale(-1, x_change)
    return (x, value), (vectors.cast_like(x_change, x), value_change)


_implicit.defjvp(_tangents, symbolic_zeros=True)


def _given(function: Function, replaced: Data) -> Function:
    return dataclasses.replace(function, data=_replaced(function.data, replaced))


def _replaced(arrays: list[Any], replaced: Data) -> list[Any]:
    return [replaced.get(index, array) for index, array in enumerate(arrays)]


def _joint_mode(function: Function, x: Vector, data: Data) -> Mode:
    """The data may pass through a loop or a custom rule that the variables do not."""
    program = function.evaluate  # JAX's caches keep `evaluate`, so it must hold no tracer.

    def evaluate(both: tuple[Vector, Data], arrays: list[Any]) -> tuple:
        return program(both[0], _replaced(arrays, both[1]))

    joint = dataclasses.replace(function, evaluate=evaluate)
    return in_workable_mode(joint, (x, data), Function.value_and_grad)[0].traits.mode


def _linearized(given: Callable[[Data], Function], data: Data, x: Vector, change: Data) -> Any:
    """How the value and the gradient at ``x`` change with the data."""
    return given(data).linearize(lambda data: given(data).value_and_grad(x), data)(change)


def _by_columns(given: Callable[[Data], Function], data: Data, x: Vector, change: Data) -> Any:
    """Reverse mode cannot pass a ``while_loop``, but it can pass the Jacobian of one."""
    if not 0 < vectors.dimension(data) <= _MOST_FORWARD_INPUTS:
        return _linearized(given, data, x, change)
    entries, unflatten = vectors.flatten(change)
    columns = jax.vmap(
        lambda axis: _linearized(given, data, x, vectors.cast_like(unflatten(axis), change))
    )(jnp.eye(len(entries), dtype=entries.dtype))
    return jax.tree.map(lambda leaf: _combination(entries, leaf), columns)


def _by_differences(given: Callable[[Data], Function], data: Data, x: Vector, change: Data) -> Any:
    """Each variable gives a row: how the gradient with respect to the data changes with it."""

    def gradients(x: Vector) -> tuple[Vector, Data]:
        both = jax.grad(lambda x, data: given(data).value(x), (0, 1))(x, data)
        return jax.tree.map(jnp.conj, vectors.widen(both))

    at_x, (entries, unflatten) = gradients(x), vectors.flatten(x)

    def row(index: jax.Array) -> Data:
        axis = unflatten(jax.nn.one_hot(index, len(entries), dtype=entries.dtype))
        return differenced(gradients, x, at_x, axis, given(data).traits.epsilon)[1]

    rows = jax.lax.map(row, jnp.arange(len(entries)))
    grad_change = jax.vmap(vectors.dot, (0, None))(rows, change) if change else 0 * entries
    value_dtype = jax.eval_shape(given(data).value, x).dtype
    value_change = vectors.dot(at_x[1], change).astype(value_dtype)
    return value_change, unflatten(grad_change.astype(entries.dtype))


_CHANGES = {Mode.FORWARD_ONLY: _by_columns, Mode.DIFFERENCES: _by_differences}


def _combination(factors: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.tensordot(factors.astype(rows.dtype), rows, 1, precision="highest")


def _solve_with_hessian(
    objective: Objective,
    x: Vector,
    ending: Ending,
    vector: Vector,
    sample: Callable[[], Vector] | None,
) -> Vector:
    product = objective.hessian_operator(x)
    objective, x = jax.lax.stop_gradient((objective, x))
    inverse = inverse_hessian(Minimum(objective, objective.at(x), ending), sample)

    def solve(_: Operator, vector: Vector) -> Vector:
        # A member of a batch that the user has masked out must not spread its NaN.
        is_zero = vectors.max_abs(vector) == 0
        return jax.tree.map(lambda leaf: jnp.where(is_zero, 0, leaf), inverse(vector))

    if len(jax.tree.leaves(vector)) > 1:  # JAX transposes the solve only if every leaf moves.
        nothing = 0 * vectors.total(vectors.real(vector))
        vector = jax.tree.map(lambda leaf: leaf + nothing.astype(leaf.dtype), vector)
    if not any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return jax.lax.custom_linear_solve(product, vector, solve, symmetric=True)

    # JAX transposes without conjugating, so over complex leaves the Hessian is not symmetric.
    def solve_transposed(operator: Operator, vector: Vector) -> Vector:
        return jax.tree.map(jnp.conj, solve(operator, jax.tree.map(jnp.conj, vector)))

    return jax.lax.custom_linear_solve(product, vector, solve, solve_transposed)
