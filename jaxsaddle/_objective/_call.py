"""A user's call as an objective and a point, ready to run in either engine."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import is_on_numpy
from jaxsaddle._engine._sharding import varying, varying_axes
from jaxsaddle._objective._box import Box
from jaxsaddle._objective._building import traced_function
from jaxsaddle._objective._objective import Objective
from jaxsaddle._tracing import _dispatch
from jaxsaddle._tracing._inputs import (
    PyTree,
    as_arguments,
    holds_numbers,
    is_array,
    variables_of,
    with_variables,
)
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Call(NamedTuple):
    """``fun(x, *args)``, with ``x`` in the form that ``fun`` took."""

    objective: Objective
    x: PyTree

    @staticmethod
    def of(
        fun: Callable[..., Any],
        x: PyTree,
        args: Any,
        has_aux: bool = False,
        settings: Any = (),
        may_join: bool = True,
    ) -> "Call":
        """Inside ``shard_map``, ``x`` comes to vary wherever the value or the ``settings`` do."""

        def at(x: PyTree) -> Call:
            function, variables = traced_function(fun, x, args, has_aux, may_join), variables_of(x)
            if varying_axes(function, variables, settings):
                value = function.value(function.traits.layout.join(variables))
                x = with_variables(x, varying(variables, varying_axes(value, variables, settings)))
                function = traced_function(fun, x, args, has_aux, may_join)
            return Call(Objective(function), x)

        args = as_arguments(args)
        if holds_numbers(x, tuple, list) and not isinstance(x, list):
            with contextlib.suppress(Exception):  # A tuple stays one if `fun` can use it.
                return at(x)
            x = jnp.asarray(x)
        return at(x)

    @property
    def size(self) -> int:
        return vectors.dimension(variables_of(self.x))

    def within(self, box: Box | None) -> "Call":
        return self._replace(objective=dataclasses.replace(self.objective, box=box))

    def run(
        self, task: Callable[..., Any], settings: tuple, *traced: Any, jit: bool | None = None
    ) -> Any:
        """``task(objective, variables, *settings, *traced)``, on the joined variables."""
        function = self.objective.function
        return _dispatch.run(
            function.evaluate,
            _run,
            (task, settings),
            (self.objective, variables_of(self.x), traced),
            jit,
            _dispatch.work_per_call(self.size, function.traits.equations),
        )


def _run(
    task: Callable[..., Any], settings: tuple, objective: Objective, x: Vector, traced: tuple
) -> Any:
    function, box = objective.function, objective.box
    if is_on_numpy():  # The data go to the device once, and all else comes from it.
        function = jax.device_put(function)
        box, x, traced = jax.tree.map(_as_jax_reads_it, (box, x, traced))
    join = function.traits.layout.join
    return task(Objective(function, box and Box(*map(join, box))), join(x), *settings, *traced)


def _as_jax_reads_it(leaf: Any) -> Any:
    """With x64 off, JAX rounds NumPy's doubles to float32."""
    return (
        np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))[()] if is_array(leaf) else leaf
    )
