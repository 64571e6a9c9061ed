"""A second attempt where autodiff or float32 failed a smooth function: differences in float64."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._engine import on_numpy
from jaxsaddle._engine._settings import lenient
from jaxsaddle._objective._box import Box
from jaxsaddle._objective._call import Call
from jaxsaddle._objective._function import Function
from jaxsaddle._objective._numpy_function import Derivatives
from jaxsaddle._objective._objective import LARGEST_DENSE_DEFAULT
from jaxsaddle._objective._output import Reading
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Solution, Status
from jaxsaddle._tracing._cache import compilation_of
from jaxsaddle._tracing._dispatch import can_run_on_numpy
from jaxsaddle._tracing._inputs import PyTree, as_point, variables_of

_CURABLE = (
    Finding.NAN_GRADIENT,
    Finding.NAN_GRADIENT_AHEAD,
    Finding.NAN_CURVATURE,
    Finding.UNDERFLOW,
)
_EPSILON = float(np.finfo(float).eps)
_WIDENINGS = 4
MOST_STEPS = 200  # Each Hessian takes 4n² values, and the function may have no minimum at all.


def may_be_rescued(call: Call, solution: Solution) -> bool:
    is_small = call.objective.traits.layout.is_joined and call.size <= LARGEST_DENSE_DEFAULT
    if not (call.is_traced and is_small and can_run_on_numpy(jax.tree.leaves(solution))):
        return False
    assert solution.diagnosis is not None
    return int(solution.diagnosis.finding) in _CURABLE and int(solution.status) != Status.STOPPED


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
                matrix = _central_differences(evaluate, flat(variables_of(x)), limits)
            return matrix if is_fit else matrix[0]

        if any(map(np.iscomplexobj, jax.tree.leaves(evaluate(flat(variables_of(x)))))):
            return None
        derivatives = Derivatives(derivative, error=_EPSILON ** (2 / 3))
        plain = dataclasses.replace(reading, has_aux=False)
        rescued = Call.of(lambda x: evaluate(flat(variables_of(x))), x, (), plain, (), derivatives)
        return rescued.within(box)
    return None


def _output(function: Function, x: Any) -> Any:
    return function.residuals(x).entries if function.traits.residuals else function.value(x)


def _central_differences(
    evaluate: Callable[[np.ndarray], Any], x: np.ndarray, limits: Box
) -> np.ndarray:
    """A column for each variable. The step widens while its effect is lost in rounding."""

    def outputs(point: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(evaluate(point))])

    centre, columns = outputs(x), []
    for index, axis in enumerate(np.eye(len(x))):
        step = _EPSILON ** (1 / 3) * (abs(x[index]) or 1)
        for _ in range(_WIDENINGS):
            ends = [np.clip(x + sign * step * axis, *limits) for sign in (1, -1)]
            ahead, behind = map(outputs, ends)
            effect = np.max(np.abs(ahead - centre) + np.abs(behind - centre))
            if not effect < _EPSILON**0.75 * np.max(np.abs(centre)) or step > _EPSILON ** (1 / 3):
                break
            step *= 100
        columns.append((ahead - behind) / ((ends[0] - ends[1])[index] or 1))
    return np.stack(columns, axis=1)


def in_types_of(first: Solution, second: Solution) -> Solution:
    """The second attempt if it succeeded, and else the first, whose message names the cause."""
    if not second.success:
        return first
    assert first.diagnosis is not None and second.diagnosis is not None
    if second.diagnosis.finding == Finding.NONE and first.diagnosis.finding != Finding.UNDERFLOW:
        diagnosis = second.diagnosis._replace(finding=np.int32(Finding.BY_DIFFERENCES))  # type: ignore[arg-type]
        second = dataclasses.replace(second, diagnosis=diagnosis)
    with np.errstate(all="ignore"):
        rounded = jax.tree.map(lambda old, new: np.asarray(new, old.dtype), first, second)
    return jax.device_put(rounded, first.value.sharding if first.value.committed else None)
