"""A user's call traced again in float64, with autodiff or with differences of its values."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._engine import on_numpy
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._box import Box
from jaxsaddle._function._call import Call
from jaxsaddle._function._function import Function
from jaxsaddle._function._numpy._calls import Derivatives
from jaxsaddle._function._objective import LARGEST_DENSE_DEFAULT
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._cache import compilation_of
from jaxsaddle._function._tracing._inputs import PyTree, as_point, variables_of


class Source(NamedTuple):
    """What a ``Call`` was traced from. ``constrain`` adds its constraints."""

    fun: Callable[..., Any]
    args: Any
    reading: Reading
    constrain: Callable[[Call], Call] = lambda call: call


def _widened(call: Call) -> tuple[PyTree, Box | None]:
    box = call.objective.box
    box = box and jax.tree.map(lambda limit: np.asarray(limit, float), box)
    return as_point(call.x, "x0", in_float64=True), box


def is_float32(call: Call) -> bool:
    return call.objective.epsilon == np.finfo(np.float32).eps


def in_float64(call: Call, source: Source) -> Call | None:
    """The same call, to be run with x64 on, if it is in float32 and ``fun`` does not insist."""
    if not is_float32(call):
        return None
    x, box = _widened(call)
    with jax.enable_x64(True), contextlib.suppress(Exception):
        wide = Call.of(source.fun, x, source.args, source.reading).within(box)
        wide = source.constrain(wide)
        if wide.objective.has_newton_model:
            wide = wide._replace(sparsity=call.sparsity)
        elif call.sparsity is not None and call.sparsity.is_required:
            return None
        functions, constraints = [wide.objective.function], wide.objective.constraints
        functions += [constraints.function] if constraints else []
        coarsest = max(
            np.inf if each.traits.is_coarse else each.traits.epsilon for each in functions
        )
        return wide if coarsest < call.objective.epsilon else None
    return None


def by_differences(call: Call, source: Source) -> Call | None:
    """The same call as a function in NumPy, if it is small and ``fun`` takes float64."""
    if not call.objective.traits.layout.is_joined or call.size > LARGEST_DENSE_DEFAULT:
        return None
    (x, box), (fun, args, reading, _) = _widened(call), source
    with jax.enable_x64(True), contextlib.suppress(Exception):
        function = Call.of(fun, x, args, reading).objective.function
        layout = function.traits.layout

        def flat(tree: PyTree) -> np.ndarray:
            with on_numpy():
                return layout.join(tree)

        arguments = jax.device_put(function), flat(variables_of(x))
        compiled, (*data, _) = compilation_of(function.evaluate, _output, (), arguments)

        def evaluate(point: np.ndarray) -> Any:
            with jax.enable_x64(True), lenient():
                return jax.tree.map(np.asarray, compiled.for_numpy([*data, point]))

        if any(map(np.iscomplexobj, jax.tree.leaves(evaluate(flat(variables_of(x)))))):
            return None
        derivatives = Derivatives("3-point")
        plain = dataclasses.replace(reading, has_aux=False)
        rescued = Call.of(lambda x: evaluate(flat(variables_of(x))), x, (), plain, (), derivatives)
        return rescued.within(box)
    return None


def _output(function: Function, x: Any) -> Any:
    return function.residuals(x).entries if function.traits.residuals else function.value(x)
