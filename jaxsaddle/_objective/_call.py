"""A user's call as an objective and a point, and the cache of what is compiled for them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._compiler import quickly_compiled
from jaxsaddle._basics._settings import lenient
from jaxsaddle._basics._varying import varying, varying_axes
from jaxsaddle._objective._box import Box
from jaxsaddle._objective._inputs import (
    PyTree,
    as_arguments,
    holds_numbers,
    variables_of,
    with_variables,
)
from jaxsaddle._objective._objective import Objective
from jaxsaddle._objective._tracing import KEPT_PROGRAMS, trace_objective


class Call(NamedTuple):
    """``fun(x, *args)``, with ``x`` in the form that ``fun`` took."""

    objective: Objective
    x: PyTree

    @staticmethod
    def of(
        fun: Callable[..., Any], x: PyTree, args: Any, has_aux: bool = False, settings: Any = ()
    ) -> "Call":
        """Inside ``shard_map``, ``x`` comes to vary wherever the value or the ``settings`` do."""
        args = as_arguments(args)
        if holds_numbers(x, tuple, list) and not isinstance(x, list):
            with contextlib.suppress(Exception):  # A tuple stays one if `fun` can use it.
                return Call._at(fun, x, args, has_aux, settings)
            x = jnp.asarray(x)
        return Call._at(fun, x, args, has_aux, settings)

    @staticmethod
    def _at(
        fun: Callable[..., Any], x: PyTree, args: tuple, has_aux: bool, settings: Any
    ) -> "Call":
        objective, variables = trace_objective(fun, x, args, has_aux), variables_of(x)
        if varying_axes(objective, variables, settings):
            axes = varying_axes(objective.value(variables), variables, settings)
            x = with_variables(x, varying(variables, axes))
            objective = trace_objective(fun, x, args, has_aux)
        return Call(objective, x)

    def within(self, box: Box | None) -> "Call":
        return self._replace(objective=dataclasses.replace(self.objective, box=box))

    def run(self, function: Callable[..., Any], settings: tuple, *traced: Any) -> Any:
        """``function(objective, variables, *settings, *traced)``, compiled."""
        arrays, structure = jax.tree.flatten((self.objective, variables_of(self.x), traced))
        # The hash of a structure leaves out the program, so it is given apart.
        with lenient():
            return _compiled(function, settings, self.objective.evaluate, structure)(arrays)


@functools.lru_cache(KEPT_PROGRAMS)
def _compiled(
    function: Callable[..., Any], settings: tuple, program: Any, structure: Any
) -> Callable[..., Any]:
    """A ``jit`` for each program. JAX's own caches never see the program, so it can be freed."""

    def jaxsaddle(arrays: list[Any]) -> Any:  # Profiles show this name.
        objective, x, traced = structure.unflatten(arrays)
        return function(objective, x, *settings, *traced)

    return quickly_compiled(jaxsaddle)
