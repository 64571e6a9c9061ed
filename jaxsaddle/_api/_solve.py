"""What ``minimize`` and ``least_squares`` share: checks of the settings, and the solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import Bounds, from_pairs, within
from jaxsaddle._api._constraints import are_given, subject_to
from jaxsaddle._checks import known_value, require_non_negative, require_scalar
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._traces import is_tracing
from jaxsaddle._feasible._problem import suits_matrices
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._function import Mode
from jaxsaddle._function._numpy_function import Derivatives
from jaxsaddle._function._objective import LARGEST_DENSE_DEFAULT
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import (
    PyTree,
    Static,
    as_point,
    is_number,
    with_variables,
)
from jaxsaddle._implicit._derivatives import as_constrained_minimum, as_minimum
from jaxsaddle._model._constants import FAILURE_PROBABILITY
from jaxsaddle._model._tolerances import (
    lanczos_settings,
    requested,
)
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._interrupt import interruptible
from jaxsaddle._solve._monitor import StepInfo, Watch
from jaxsaddle._solve._pipeline import solve_from
from jaxsaddle._solve._second_attempt import MOST_STEPS, by_differences, in_types_of, may_be_rescued
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._levenberg_marquardt import (
    KrylovLevenbergMarquardt,
    LevenbergMarquardt,
    fits_in_memory,
)
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle._solvers._optax import OptaxSolver
from jaxsaddle._solvers._quasi_ncn import QuasiNCN
from jaxsaddle._transforms._wrapping import Optimizer
from jaxsaddle._verdict._certificate import completed
from jaxsaddle.linalg._keys import Key, key_data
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


def default_solver(call: Call) -> Solver:
    mode, rows = call.objective.traits.mode, call.objective.traits.residual_count
    if call.objective.constraints is not None:
        count = call.objective.constraints.function.traits.residual_count
        if not suits_matrices(call.size, count):
            return KrylovNCN()
        is_fit = rows and fits_in_memory(rows + count, call.size)
        return LevenbergMarquardt(NCN()) if is_fit else NCN()
    dense = NCN() if rows else QuasiNCN()
    newton = dense if call.size <= LARGEST_DENSE_DEFAULT else KrylovNCN()
    if not rows:
        return newton
    # With only reverse mode to first order, a Jacobian takes a gradient for each residual.
    is_dear = call.is_traced and mode is Mode.DIFFERENCES and rows > 16 * call.size
    if fits_in_memory(rows, call.size) and not is_dear:
        return LevenbergMarquardt(newton)
    has_products = not call.is_traced or mode in (Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_ONLY)
    return KrylovLevenbergMarquardt() if has_products else newton


def minimized(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    has_aux: bool,
    bounds: Any,
    constraints: Any,
    derivatives: Derivatives | None,
    solver: Solver | Optimizer | None,
    settings: Settings,
) -> Solution:
    x0 = as_point(x0, "x0", in_float64=derivatives is not None)
    bounds = from_pairs(bounds, x0)
    return solve(
        fun, x0, args, Reading(has_aux), bounds, constraints, derivatives, solver, settings
    )


def solve(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    reading: Reading,
    bounds: Bounds | None,
    constraints: Any,
    derivatives: Derivatives | None,
    solver: Solver | Optimizer | None,
    settings: Settings,
) -> Solution:
    key, gtol, ctol, max_steps, escape, history, callback, progress, *_ = settings
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {type(callback).__name__}.")
    solver = None if solver is None else _as_solver(solver, bounds)
    if are_given(constraints) and solver is not None and not solver._takes_constraints:
        name = "An optax `solver`" if isinstance(solver, OptaxSolver) else f"`{_name_of(solver)}`"
        raise ValueError(f"{name} takes no `constraints`. Use `NCN`, `QuasiNCN` or `KrylovNCN`.")
    with lenient():
        words, tolerances = key_data(key), requested(gtol, ctol)
        lanczos = lanczos_settings(settings.budget, settings.failure_probability)
    if derivatives is not None and isinstance(solver, OptaxSolver):
        raise TypeError("An optax `solver` needs a `fun` that JAX can trace, and takes no `jac`.")
    given = solver, words, tolerances, max_steps, lanczos, bounds
    call = within(Call.of(fun, x0, args, reading, given, derivatives), bounds)
    call = subject_to(call, constraints)
    may_retry = solver is None and not settings.jit and not are_given(constraints)
    solver = solver or default_solver(call)

    max_steps = solver._default_max_steps if max_steps is None else max_steps
    rows = _history_rows(history, max_steps)
    watch = Watch(rows, history == "iterates", Static(callback), progress, jax.debug_nans.value)
    with lenient():
        max_steps = _as_step_count(max_steps)

    def solved(call: Call, max_steps: Any, jit: bool | None) -> Solution:
        traced = solver, words, tolerances, max_steps, lanczos
        run = functools.partial(
            call.as_constants().run, solve_from, (escape, watch), *traced, jit=jit
        )
        return interruptible(run) if watch.reaches_host else run()

    solution = solved(call, max_steps, settings.jit)
    may_retry = may_retry and may_be_rescued(call, solution)
    if may_retry and (second := by_differences(call, fun, args, reading)) is not None:
        solution = in_types_of(solution, solved(second, np.minimum(max_steps, MOST_STEPS), False))
    call = call._replace(x=with_variables(call.x, solution.x))
    x, value, multipliers, aux = solution.x, solution.value, solution.multipliers, None
    if reading.has_aux or is_tracing():  # Apart, so that every derivative shares one solve.
        assert solution.diagnosis is not None
        certificate = solution.certificate
        outcome = certificate.is_strict, solution.success, solution.diagnosis.finding
        ending = value, multipliers, outcome, certificate.active
        x, value, multipliers, aux = call.run(_differentiable, (reading.has_aux,), *ending)
    return dataclasses.replace(
        solution,
        x=with_variables(call.x, x),
        value=value,
        multipliers=multipliers,
        certificate=completed(solution.certificate),
        aux=aux and aux.unpack(),
        problem=_problem_of(call, reading),
    )


def _problem_of(call: Call, reading: Reading) -> dict[str, Any] | None:
    """The loss's name is a key, which ``jit`` and every checkpoint format keep."""
    problem = call.objective.box._asdict() if call.objective.box else {}
    if reading.loss not in (None, "linear"):
        problem["loss"] = {reading.loss: reading.f_scale}
    with lenient():
        return jax.tree.map(jnp.asarray if call.is_traced else np.array, problem) or None


def _differentiable(
    objective: Objective,
    x: Vector,
    has_aux: bool,
    value: jax.Array,
    multipliers: PyTree,
    outcome: tuple,
    active: Vector | None,
) -> tuple:
    layout = objective.traits.layout
    if objective.constraints is None:
        x, value = as_minimum(objective, x, value, outcome, layout.join(active))
    else:
        rows = objective.constraints.layout
        ending = rows.join(multipliers), value, outcome, layout.join(active)
        (x, multipliers), value = as_constrained_minimum(objective, x, *ending)
        multipliers = rows.split(multipliers)
    return layout.split(x), value, multipliers, objective.function.aux(x) if has_aux else None


def _as_solver(solver: Any, bounds: Bounds | None) -> Solver:
    if isinstance(solver, Optimizer):
        return OptaxSolver(solver)
    if not isinstance(solver, Solver):
        raise TypeError(
            "`solver` must be a solver like `NCN()` or an optax optimiser like `optax.lbfgs()`, "
            f"got {solver!r}."
        )
    if bounds is not None and not solver._takes_bounds:
        name = _name_of(solver)
        plain = name.removesuffix(".published")
        raise ValueError(f"`{name}` takes no `bounds`, as in its paper. Use `{plain}`.")
    # An int and a float would each compile anew.
    return jax.tree.map(lambda leaf: float(leaf) if is_number(leaf) else leaf, solver)


def _name_of(solver: Solver) -> str:
    name = type(solver).__name__
    return f"{name.removeprefix('Published')}.published" if "Published" in name else name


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
