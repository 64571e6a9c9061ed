"""A second attempt where autodiff or float32 failed a smooth function: differences in float64."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._engine import on_numpy
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._box import Box
from jaxsaddle._function._call import Call
from jaxsaddle._function._central_differences import DIFFERENCE_ERROR, central_differences
from jaxsaddle._function._function import Function
from jaxsaddle._function._numpy_function import Derivatives
from jaxsaddle._function._objective import LARGEST_DENSE_DEFAULT
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._cache import compilation_of
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy
from jaxsaddle._function._tracing._inputs import PyTree, as_point, variables_of
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._stage import Outcome

_CURABLE = (
    Finding.NAN_GRADIENT,
    Finding.NAN_GRADIENT_AHEAD,
    Finding.NAN_CURVATURE,
    Finding.UNDERFLOW,
)
MOST_STEPS = 200  # Each Hessian takes 4n² values, and the function may have no minimum at all.


def may_be_rescued(call: Call, outcome: Outcome) -> bool:
    is_small = call.objective.traits.layout.is_joined and call.size <= LARGEST_DENSE_DEFAULT
    if not (call.is_traced and is_small and can_run_on_numpy(jax.tree.leaves(outcome))):
        return False
    return int(outcome.diagnosis.finding) in _CURABLE and int(outcome.status) != Status.STOPPED


def by_differences(call: Call, fun: Callable[..., Any], args: Any, reading: Reading) -> Call | None:
    """The same call as a function in NumPy, unless ``fun`` insists on its own precision."""
    x, box = as_point(call.x, "x0", in_float64=True), call.objective.box
    box = box and jax.tree.map(lambda limit: np.asarray(limit, float), box)
    with jax.enable_x64(True), contextlib.suppress(Exception):
        function = Call.of(fun, x, args, reading).objective.function
        layout, is_fit = function.traits.layout, reading.loss is not None

        def flat(tree: PyTree) -> np.ndarray:
            with on_numpy():
                return layout.join(tree)

        arguments = jax.device_put(function), flat(variables_of(x))
        compiled, (*data, _) = compilation_of(function.evaluate, _output, (), arguments)

        def evaluate(point: np.ndarray) -> Any:
            with jax.enable_x64(True), lenient():
                return jax.tree.map(np.asarray, compiled.for_numpy([*data, point]))

        def derivative(x: PyTree) -> Any:
            limits = Box(*map(flat, box)) if box else Box(-np.inf, np.inf)
            with np.errstate(all="ignore"):
                matrix = central_differences(evaluate, flat(variables_of(x)), limits)
            return matrix if is_fit else matrix[0]

        if any(map(np.iscomplexobj, jax.tree.leaves(evaluate(flat(variables_of(x)))))):
            return None
        derivatives = Derivatives(derivative, error=DIFFERENCE_ERROR)
        plain = dataclasses.replace(reading, has_aux=False)
        rescued = Call.of(lambda x: evaluate(flat(variables_of(x))), x, (), plain, (), derivatives)
        return rescued.within(box)
    return None


def _output(function: Function, x: Any) -> Any:
    return function.residuals(x).entries if function.traits.residuals else function.value(x)


def in_types_of(first: Outcome, second: Outcome) -> Outcome:
    """The second attempt if it succeeded, and else the first, whose message names the cause."""
    if not second.success:
        return first
    if second.diagnosis.finding == Finding.NONE and first.diagnosis.finding != Finding.UNDERFLOW:
        diagnosis = second.diagnosis._replace(finding=np.int32(Finding.BY_DIFFERENCES))  # type: ignore[arg-type]
        second = second._replace(diagnosis=diagnosis)
    with np.errstate(all="ignore"):
        rounded = jax.tree.map(lambda old, new: np.asarray(new, old.dtype), first, second)
    return jax.device_put(rounded, first.value.sharding if first.value.committed else None)
