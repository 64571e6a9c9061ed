"""A user's call as an objective and a point, ready to run in either engine."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import is_on_numpy, on_numpy
from jaxsaddle._engine._settings import exact_products
from jaxsaddle._engine._sharding import varying, varying_axes
from jaxsaddle._function._box import Box
from jaxsaddle._function._building import traced_function
from jaxsaddle._function._numpy._calls import Calls, Derivatives
from jaxsaddle._function._numpy._function import NumPyFunction
from jaxsaddle._function._numpy._objective import NumPyObjective
from jaxsaddle._function._objective import Objective
from jaxsaddle._function._output import AS_VALUE, Reading
from jaxsaddle._function._sparse_objective import SparseObjective, Sparsity
from jaxsaddle._function._tracing import _dispatch
from jaxsaddle._function._tracing._inputs import (
    PyTree,
    as_arguments,
    holds_numbers,
    is_array,
    variables_of,
    with_variables,
)
from jaxsaddle._function._tracing._stand_ins import is_multiplied
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_DEARER_WITH_CONSTRAINTS = 6  # To compile, for each call of a derivative that it saves.


class Call(NamedTuple):
    """``fun(x, *args)``, with ``x`` in the form that ``fun`` took."""

    objective: Objective
    x: PyTree
    is_constant: bool = False  # Nothing that it runs is differentiated.
    sparsity: Sparsity | None = None

    @staticmethod
    @exact_products()
    def of(
        fun: Callable[..., Any],
        x: PyTree,
        args: Any,
        reading: Reading = AS_VALUE,
        settings: Any = (),
        derivatives: Derivatives | None = None,
        may_join: bool = True,
    ) -> "Call":
        """Inside ``shard_map``, ``x`` comes to vary wherever the value or the ``settings`` do."""
        if not callable(fun):
            raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")
        args, is_tuple = as_arguments(args, fun), holds_numbers(x, tuple, list)
        if derivatives is not None:
            x = np.array(x) if is_tuple else x
            return Call(NumPyObjective.of(Calls(fun, derivatives, x, args, reading)), x)

        def at(x: PyTree) -> Call:
            function, variables = traced_function(fun, x, args, reading, may_join), variables_of(x)
            if varying_axes(function, variables, settings):
                value = function.value(function.traits.layout.join(variables))
                x = with_variables(x, varying(variables, varying_axes(value, variables, settings)))
                function = traced_function(fun, x, args, reading, may_join)
            return Call(Objective(function), x)

        if is_tuple and not isinstance(x, list):
            if not is_multiplied(lambda x: fun(x, *args), x):
                with contextlib.suppress(Exception):  # A tuple stays one if `fun` can use it.
                    return at(x)
            x = jnp.asarray(x)
        return at(x)

    @property
    def size(self) -> int:
        return vectors.dimension(variables_of(self.x))

    @property
    def is_traced(self) -> bool:
        return not isinstance(self.objective.function, NumPyFunction)

    def within(self, box: Box | None) -> "Call":
        call = self._replace(objective=dataclasses.replace(self.objective, box=box))
        if not self.is_traced:
            call.run(_begin, ())
        return call

    def as_constants(self) -> "Call":
        objective, variables = _constants((self.objective, variables_of(self.x)))
        return Call(objective, with_variables(self.x, variables), True, self.sparsity)

    @exact_products()  # A custom rule is traced only when it is needed.
    def run(
        self, task: Callable[..., Any], settings: tuple, *traced: Any, jit: bool | None = None
    ) -> Any:
        """``task(objective, variables, *settings, *traced)``, on the joined variables."""
        function, x = self.objective.function, variables_of(self.x)
        if not self.is_traced:
            objective, x, traced = _dispatch.for_numpy_only((self.objective, x, traced), jit)
            with on_numpy():
                return _joined_task(task, settings, objective, x, traced)
        traced = _constants(traced) if self.is_constant else traced
        arguments = self.objective, x, traced
        if self.sparsity is not None:
            sparse = functools.partial(_with_sparsity, task, self.sparsity)
            return _dispatch.run_on_host(lambda: _run(sparse, settings, *arguments), arguments)
        work = _dispatch.work_per_call(self.size, function.traits.equations)
        work /= 1 if self.objective.constraints is None else _DEARER_WITH_CONSTRAINTS
        return _dispatch.run(
            function.evaluate, _run, (task, settings), arguments, jit, work, self.is_constant
        )


def _begin(objective: NumPyObjective, x: np.ndarray) -> None:
    endless = Box(np.full_like(x, -np.inf), np.full_like(x, np.inf))
    objective.function.begin(objective.inside(x), objective.box or endless)


def _constants(tree: Any) -> Any:
    """``stop_gradient``, which leaves all but tracers alone."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )


def _run(
    task: Callable[..., Any], settings: tuple, objective: Objective, x: Vector, traced: tuple
) -> Any:
    if is_on_numpy():  # The data go to the device once, and all else comes from it.
        box, x, traced = jax.tree.map(_as_jax_reads_it, (objective.box, x, traced))
        function, constraints = jax.device_put((objective.function, objective.constraints))
        if constraints is not None:
            limits = jax.tree.map(_as_jax_reads_it, constraints.limits)
            constraints = dataclasses.replace(constraints, limits=limits)
        objective = Objective(function, box, constraints)
    return _joined_task(task, settings, objective, x, traced)


def _with_sparsity(
    task: Callable[..., Any], sparsity: Sparsity, objective: Objective, *arguments: Any
) -> Any:
    parts = objective.function, objective.box, objective.constraints
    return task(SparseObjective(*parts, sparsity=sparsity), *arguments)


def _joined_task(
    task: Callable[..., Any], settings: tuple, objective: Objective, x: Vector, traced: tuple
) -> Any:
    join, box = objective.traits.layout.join, objective.box
    objective = dataclasses.replace(objective, box=box and Box(*map(join, box)))
    return task(objective, join(x), *settings, *traced)


def _as_jax_reads_it(leaf: Any) -> Any:
    """With x64 off, JAX rounds NumPy's doubles to float32."""
    if not is_array(leaf):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))[()]
