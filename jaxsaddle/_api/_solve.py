"""What ``minimize`` and ``least_squares`` share: checks of the settings, and the solve."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import Bounds, from_pairs, within
from jaxsaddle._api._rescue import MOST_STEPS, by_differences, in_types_of, may_be_rescued
from jaxsaddle._driver._interrupt import interruptible
from jaxsaddle._driver._loop import Driver
from jaxsaddle._driver._monitor import Monitor, StepInfo, Watch
from jaxsaddle._driver._start import point_to_start
from jaxsaddle._engine import either, select, when, xp
from jaxsaddle._engine._checks import known_value, require_non_negative, require_scalar
from jaxsaddle._engine._jaxprs import is_tracing
from jaxsaddle._engine._keys import Key, key_data
from jaxsaddle._engine._settings import lenient
from jaxsaddle._implicit._derivatives import as_minimum
from jaxsaddle._model._constants import FAILURE_PROBABILITY
from jaxsaddle._model._tolerances import (
    LanczosSettings,
    Tolerances,
    lanczos_settings,
    requested,
)
from jaxsaddle._objective import Objective, Point
from jaxsaddle._objective._call import Call
from jaxsaddle._objective._misfit import first_non_finite
from jaxsaddle._objective._numpy_function import Derivatives
from jaxsaddle._objective._objective import LARGEST_DENSE_DEFAULT
from jaxsaddle._objective._output import Reading
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Solution, Status
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._optax import OptaxSolver
from jaxsaddle._solvers._quasi_ncn import QuasiNCN
from jaxsaddle._tracing._inputs import (
    PyTree,
    Static,
    as_point,
    is_number,
    with_variables,
)
from jaxsaddle._transforms._wrapping import Optimizer
from jaxsaddle._verdict._certificate import split_certificate, with_active
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector


class Settings(NamedTuple):
    """As the user gave them."""

    key: Key | None = None
    gtol: Scalar | None = None
    ctol: Scalar | None = None
    max_steps: int | jax.Array | None = None
    escape: bool = True
    history: bool | str = False
    callback: Callable[[StepInfo], Any] | None = None
    progress: bool = False
    budget: int | None = None
    failure_probability: Scalar = FAILURE_PROBABILITY
    jit: bool | None = None


def newton_for(call: Call, dense: Solver) -> Solver:
    return dense if call.size <= LARGEST_DENSE_DEFAULT else KrylovNCN()


def minimized(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    has_aux: bool,
    bounds: Any,
    derivatives: Derivatives | None,
    solver: Solver | Optimizer | None,
    settings: Settings,
) -> Solution:
    x0 = as_point(x0, "x0", in_float64=derivatives is not None)
    default, bounds = functools.partial(newton_for, dense=QuasiNCN()), from_pairs(bounds, x0)
    return solve(fun, x0, args, Reading(has_aux), bounds, derivatives, solver, default, settings)


def solve(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    reading: Reading,
    bounds: Bounds | None,
    derivatives: Derivatives | None,
    solver: Solver | Optimizer | None,
    default_solver: Callable[[Call], Solver],
    settings: Settings,
) -> Solution:
    key, gtol, ctol, max_steps, escape, history, callback, progress, *_ = settings
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {type(callback).__name__}.")
    solver = None if solver is None else _as_solver(solver, bounds)
    with lenient():
        words, tolerances = key_data(key), requested(gtol, ctol)
        lanczos = lanczos_settings(settings.budget, settings.failure_probability)
    if derivatives is not None and isinstance(solver, OptaxSolver):
        raise TypeError("An optax `solver` needs a `fun` that JAX can trace, and takes no `jac`.")
    given = solver, words, tolerances, max_steps, lanczos, bounds
    call = within(Call.of(fun, x0, args, reading, given, derivatives), bounds)
    solver = solver or default_solver(call)

    max_steps = solver._default_max_steps if max_steps is None else max_steps
    rows = _history_rows(history, max_steps)
    watch = Watch(rows, history == "iterates", Static(callback), progress, jax.debug_nans.value)
    with lenient():
        max_steps = _as_step_count(max_steps)

    def solved(call: Call, max_steps: Any, jit: bool | None) -> Solution:
        traced = solver, words, tolerances, max_steps, lanczos
        run = functools.partial(call.as_constants().run, _solve, (escape, watch), *traced, jit=jit)
        return interruptible(run) if watch.reaches_host else run()

    solution = solved(call, max_steps, settings.jit)
    may_retry = not (settings.jit or isinstance(solver, OptaxSolver))
    if may_retry and may_be_rescued(call, solution):
        second, steps = by_differences(call, fun, args, reading), np.minimum(max_steps, MOST_STEPS)
        solution = (
            solution if second is None else in_types_of(solution, solved(second, steps, False))
        )
    call = call._replace(x=with_variables(call.x, solution.x))
    x, value, aux = solution.x, solution.value, None
    if reading.has_aux or is_tracing():  # Apart, so that every derivative shares one solve.
        assert solution.diagnosis is not None
        certificate = solution.certificate
        standing = certificate.is_strict, solution.success, solution.diagnosis.finding
        ending = value, standing, certificate.active
        x, value, aux = call.run(_differentiable, (reading.has_aux,), *ending)
    return dataclasses.replace(
        solution,
        x=with_variables(call.x, x),
        value=value,
        certificate=with_active(solution.certificate),
        aux=aux and aux.unpack(),
    )


def _differentiable(
    objective: Objective,
    x: Vector,
    has_aux: bool,
    value: jax.Array,
    standing: tuple,
    active: Vector | None,
) -> tuple:
    layout = objective.traits.layout
    x, value = as_minimum(objective, x, value, standing, layout.join(active))
    return layout.split(x), value, objective.function.aux(x) if has_aux else None


def _solve(
    objective: Objective,
    x0: Vector,
    escape: bool,
    watch: Watch,
    solver: Solver,
    key: jax.Array,
    tolerances: Tolerances,
    max_steps: jax.Array,
    lanczos: LanczosSettings,
) -> Solution:
    layout = objective.traits.layout
    solver = solver._for_layout(layout)
    settings = VerdictSettings(solver._tolerances(tolerances), lanczos, key, not escape)
    start = point_to_start(objective, x0)
    with contextlib.closing(Monitor(watch, layout)) as monitor:
        solution = Driver(objective, solver, start, settings, max_steps, escape, monitor).solve()
    if objective.traits.residuals:
        solution = _unless_underflowed(objective, start, solution)
    assert solution.diagnosis is not None
    return dataclasses.replace(
        solution,
        x=layout.split(solution.x),
        grad=layout.split(solution.grad),
        certificate=split_certificate(layout, solution.certificate),
        diagnosis=solution.diagnosis._replace(
            suspects=layout.split(solution.diagnosis.suspects),
            non_finite_residuals=_non_finite_residuals(objective, solution),
        ),
    )


def _unless_underflowed(objective: Objective, start: Point, solution: Solution) -> Solution:
    """Residuals whose squares underflow from the start only seem to be fitted."""
    info, certificate = xp.finfo(start.value.dtype), solution.certificate
    is_faint = solution.success & (start.value < info.tiny / info.eps)
    has_underflowed = when(
        is_faint, lambda: vectors.max_abs(objective.residuals(solution.x).entries) > 0, is_faint
    )
    no, status = xp.bool_(False), xp.int32(Status.STALLED)
    assert solution.diagnosis is not None
    failed = dataclasses.replace(
        solution,
        status=status,
        success=no,
        certificate=dataclasses.replace(certificate, is_strict=no, kind=xp.int32(Kind.UNPROVED)),
        diagnosis=solution.diagnosis._replace(finding=xp.int32(Finding.UNDERFLOW)),
    )
    return select(has_underflowed, failed, solution)


def _non_finite_residuals(objective: Objective, solution: Solution) -> Vector | None:
    layout = objective.traits.residuals
    if layout is None:
        return None
    none = layout.structure.unflatten(xp.zeros(len(s) + 1, xp.int32) for s in layout.shapes)
    return either(
        ~xp.isfinite(solution.value),
        lambda: first_non_finite(objective.residuals(solution.x).entries),
        none,
    )


def _as_solver(solver: Any, bounds: Bounds | None) -> Solver:
    if isinstance(solver, Optimizer):
        return OptaxSolver(solver)
    if not isinstance(solver, Solver):
        raise TypeError(
            "`solver` must be a solver like `NCN()` or an optax optimiser like `optax.lbfgs()`, "
            f"got {solver!r}."
        )
    if bounds is not None and not solver._takes_bounds:
        name = type(solver).__name__.removeprefix("Published")
        raise ValueError(f"`{name}.published` takes no `bounds`, as in its paper. Use `{name}`.")
    # An int and a float would each compile anew.
    return jax.tree.map(lambda leaf: float(leaf) if is_number(leaf) else leaf, solver)


def _as_step_count(max_steps: Any) -> Any:
    require_non_negative(max_steps=max_steps)
    require_scalar(max_steps=max_steps)
    known = known_value(max_steps)
    return max_steps.astype(jnp.int32) if known is None else np.int32(min(known, 2**31 - 2))


def _history_rows(history: Any, max_steps: Any) -> int:
    if history not in (False, True, "iterates"):
        raise ValueError(f'`history` must be False, True or "iterates", got {history!r}.')
    if not history:
        return 0
    if isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With `history`, `max_steps` sets the size of arrays and cannot be traced.")
    return int(_as_step_count(max_steps)) + 1
