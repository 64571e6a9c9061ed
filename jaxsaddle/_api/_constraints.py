"""``Constraint``, and SciPy's three ways to write one."""

import copy
import dataclasses
import math
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import Subject, checked_limits, is_known
from jaxsaddle._checks import MAX_HESSIAN_BYTES, require_memory
from jaxsaddle._constraints._loop import WarmStart
from jaxsaddle._engine._settings import exact_products, lenient
from jaxsaddle._function._box import Box
from jaxsaddle._function._building import traced_function
from jaxsaddle._function._call import Call
from jaxsaddle._function._constraints import Constraints
from jaxsaddle._function._numpy._calls import Calls, Derivatives
from jaxsaddle._function._numpy._function import NumPyFunction
from jaxsaddle._function._numpy._rows import NumPyRows
from jaxsaddle._function._numpy._with_jac import WithJac
from jaxsaddle._function._numpy._without_jac import WithoutJac
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, as_arrays, variables_of, with_variables
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle._results._solution import Solution

_AS_ROWS = Reading(loss="linear")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """Limits on a function of the variables: ``lower ≤ fun(x) ≤ upper``.

    ``fun`` returns any pytree of real numbers, and closes over its data. Each limit is a number, or
    a pytree or prefix of that output. Equal limits make an equality.

    Example:
        >>> on_circle = js.Constraint(lambda x: x @ x, 1, 1)
        >>> solution = js.minimize(lambda x: 3 * x[0] + 4 * x[1], [0, 0], constraints=on_circle)
        >>> [round(float(entry), 4) for entry in (*solution.x, solution.multipliers)]
        [-0.6, -0.8, -2.5]
    """

    fun: Callable[[PyTree], PyTree] = dataclasses.field(metadata={"static": True})
    lower: PyTree = -math.inf
    upper: PyTree = math.inf


class _Given(NamedTuple):
    """Only a function in NumPy needs its ``jac``."""

    name: str
    constraint: Constraint
    jac: Callable[[PyTree], Any] | None = None
    is_linear: bool = False


def are_given(constraints: Any) -> bool:
    return not (constraints is None or (isinstance(constraints, tuple | list) and not constraints))


def subject_to(call: Call, constraints: Any) -> Call:
    if not are_given(constraints):
        return call
    is_list = isinstance(constraints, tuple | list)
    names = [f"constraints[{index}]" for index in range(len(constraints))] if is_list else []
    given = list(map(_read, constraints, names) if is_list else [_read(constraints, "constraints")])
    with jax.enable_x64(jax.enable_x64.value or not call.is_traced):
        function, outputs = (_traced if call.is_traced else _in_numpy)(call, given)
        if function is None:
            return call
        limits = _limits(given, outputs)
    leaves, structure = jax.tree.flatten(outputs if is_list else outputs[0])
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves), is_joined=True)
    objective = dataclasses.replace(
        call.objective, constraints=Constraints(function, limits, layout)
    )
    return call._replace(objective=objective)


def warm_start(earlier: Solution, call: Call) -> WarmStart | None:
    """Its multipliers, if they are shaped like the values of this call's constraints."""
    constraints, leaves = call.objective.constraints, jax.tree.leaves(earlier.multipliers)
    if constraints is None or tuple(map(np.shape, leaves)) != constraints.layout.shapes:
        return None
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return WarmStart(_joined(leaves, jnp if is_traced else np), earlier.success)


def _read(constraint: Any, name: str) -> _Given:
    if isinstance(constraint, Mapping):
        return _from_dict(constraint, name)
    if isinstance(constraint, Constraint):
        return _Given(name, constraint)
    if type(constraint).__name__ == "Bounds" and hasattr(constraint, "lb"):
        constraint = types.SimpleNamespace(lb=constraint.lb, ub=constraint.ub, fun=_flat, jac=None)
    if not (hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun"))):
        raise TypeError(
            f"`{name}` must be a `js.Constraint(fun, lower, upper)`, or one of SciPy's dicts, "
            f"`LinearConstraint` or `NonlinearConstraint`, got {type(constraint).__name__}."
        )
    sides = (constraint.lb, constraint.ub)
    limits = (np.ravel(side)[0] if np.shape(side) == (1,) else side for side in sides)
    if hasattr(constraint, "A"):
        return _Given(
            name, Constraint(_product(constraint.A, name), *limits), lambda _: constraint.A, True
        )
    return _Given(name, Constraint(constraint.fun, *limits), constraint.jac)


def _from_dict(entries: Mapping[str, Any], name: str) -> _Given:
    kind, args = str(entries.get("type")).lower(), entries.get("args", ())
    if kind not in ("eq", "ineq") or "fun" not in entries:
        raise ValueError(f'`{name}` needs a "fun", and a "type" that is "eq" or "ineq".')

    def with_args(function: Any) -> Any:
        return (lambda x: function(x, *args)) if callable(function) else function

    constraint = Constraint(with_args(entries["fun"]), 0.0, 0.0 if kind == "eq" else math.inf)
    return _Given(name, constraint, with_args(entries.get("jac")))


def _flat(x: PyTree) -> Any:
    leaves = jax.tree.leaves(variables_of(x))
    return _joined(leaves, jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np)


def _product(matrix: Any, name: str) -> Callable[[PyTree], Any]:
    def product(x: PyTree) -> Any:
        flat = _flat(x)
        if matrix.shape[1] != flat.size:
            raise ValueError(f"`{name}` has {matrix.shape[1]} columns, for {flat.size} variables.")
        if isinstance(flat, np.ndarray):
            return matrix @ flat
        if not hasattr(matrix, "tocoo"):
            return jnp.matmul(np.asarray(matrix, flat.dtype), flat, precision="highest")
        sparse = matrix.tocoo()
        terms = sparse.data.astype(flat.dtype) * flat[sparse.col]
        return jax.ops.segment_sum(terms, sparse.row, matrix.shape[0])

    return product


def _values(given: _Given, x: PyTree, library: Any) -> PyTree:
    name, fun = given.name, given.constraint.fun
    if not callable(fun):
        raise TypeError(f"The function of `{name}` must be callable, got {type(fun).__name__}.")
    try:
        output = as_arrays(fun(x))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` and `jnp.where`. Or pass `jac=` "
            "for `fun`, and then all constraints run on NumPy too."
        ) from error
    output = jax.tree.map(library.asarray, output)
    output = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind in "iu" else a, output)
    for leaf in jax.tree.leaves(output):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"`{name}` must return real numbers, got {leaf.dtype}. Give it `lower` and `upper` "
                "instead of a comparison, and real and imaginary parts apart."
            )
    return output


def _has_values(outputs: PyTree) -> bool:
    return any(leaf.size for leaf in jax.tree.leaves(outputs))


def _joined(outputs: list[PyTree], library: Any) -> Any:
    leaves = [library.ravel(leaf) for leaf in jax.tree.leaves(outputs)]
    return library.concatenate(leaves)


@exact_products()
def _traced(call: Call, given: list[_Given]) -> tuple[Any, list[PyTree]]:
    """The rows as one function, if there are any, and the type of each constraint's output."""
    shapes: list[PyTree] = []

    def rows(x: PyTree) -> Any:
        outputs = [_values(each, x, jnp) for each in given]
        shapes[:] = jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), outputs)
        with lenient():
            return _joined(outputs, jnp) if _has_values(outputs) else jnp.zeros(1)

    function = traced_function(rows, call.x, (), _AS_ROWS, call.objective.traits.layout.is_joined)
    return function if _has_values(shapes) else None, shapes


def _in_numpy(call: Call, given: list[_Given]) -> tuple[Any, list[PyTree]]:
    def begun(objective: Any, x: np.ndarray) -> tuple[Any, list[PyTree]]:
        x, box = objective.inside(x), objective.function.box
        start = with_variables(call.x, objective.traits.layout.split(x.copy()))
        outputs = [_values(each, jax.tree.map(copy.copy, start), np) for each in given]
        rows = sum(leaf.size for leaf in jax.tree.leaves(outputs))
        require_memory(
            f"On NumPy, `constraints` with a Jacobian of {rows} × {len(x)}",
            rows * x.nbytes,
            MAX_HESSIAN_BYTES,
            "Write `fun` with `jax.numpy` and leave out `jac`, and the solve uses the sparsity.",
        )
        parts = [
            _numpy_part(each, start, first)
            for each, first in zip(given, outputs, strict=True)
            if _has_values(first)
        ]
        for part in parts:
            part.begin(x, box)
        return NumPyRows(parts) if parts else None, outputs

    return call.run(begun, ())


def _numpy_part(given: _Given, start: PyTree, first: PyTree) -> NumPyFunction:
    """Its ``first`` output is known. Without a ``jac``, it gets differences."""
    known = [first]

    def rows(x: PyTree) -> np.ndarray:
        with jax.enable_x64(True):
            output = known.pop() if known else _values(given, x, np)
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(output)])

    derivatives = Derivatives(given.jac if callable(given.jac) else "3-point")
    calls = Calls(rows, derivatives, start, (), _AS_ROWS, given.name)
    if callable(given.jac):
        return WithJac(calls, is_rows=True, is_linear=given.is_linear)
    return WithoutJac(calls, is_rows=True)


@lenient()
def _limits(given: list[_Given], outputs: list[PyTree]) -> Box:
    sides: tuple[list[Any], list[Any]] = [], []
    for (name, constraint, *_), output in zip(given, outputs, strict=True):
        subject = Subject("(lower, upper)", name)
        found = checked_limits(constraint.lower, constraint.upper, output, subject)
        for side, limits, way in zip(sides, found, (1, -1), strict=True):
            if any(is_known(limit) and np.any(limit == way * math.inf) for limit in limits):
                raise ValueError(
                    f"{subject} has a limit of {way * math.inf}, which no number meets."
                )
            side.extend(zip(limits, jax.tree.leaves(output), strict=True))
    is_traced = any(isinstance(limit, jax.Array) for side in sides for limit, _ in side)
    library: Any = jnp if is_traced else np
    spread = ([library.broadcast_to(limit, leaf.shape) for limit, leaf in side] for side in sides)
    return Box(*(_joined(side, library).astype(float) for side in spread))
