"""What ``minimize`` and ``least_squares`` share: the reading of the problem and its settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import Bounds, box_for
from jaxsaddle._api._constraints import are_given, subject_to, warm_start
from jaxsaddle._api._masks import with_fixed
from jaxsaddle._checks import known_value, require_non_negative, require_scalar
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._call import Call
from jaxsaddle._function._numpy._calls import Derivatives
from jaxsaddle._function._output import Reading
from jaxsaddle._function._retracing import Source
from jaxsaddle._function._tracing._inputs import (
    PyTree,
    Static,
    as_point,
    is_number,
)
from jaxsaddle._model._constants import FAILURE_PROBABILITY
from jaxsaddle._model._tolerances import (
    lanczos_settings,
    requested,
)
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._constrained_attempts import sparse_in_float64
from jaxsaddle._solve._method import Opening, default_opening, default_solver
from jaxsaddle._solve._monitor import StepInfo, Watch
from jaxsaddle._solve._pipeline import Options, Plan
from jaxsaddle._solve._run import Prepared
from jaxsaddle._solve._sparsity import sparse_if_possible, sparse_or_refused
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._optax import OptaxSolver
from jaxsaddle._solvers._sparse_ncn import SparseNCN
from jaxsaddle._transforms._inner import Optimizer
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.linalg._vectors import Scalar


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
    strict: bool = False
    fixed: PyTree = None
    max_evaluations: int | jax.Array | None = None


def prepare_problem(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    reading: Reading,
    read_bounds: Callable[[PyTree], Bounds | None],
    constraints: Any,
    derivatives: Derivatives | None,
    solver: Solver | Optimizer | None,
    settings: Settings,
) -> Prepared:
    key, gtol, ctol, max_steps, escape, history, callback, progress, *_ = settings
    earlier, x0 = (x0, x0.x) if isinstance(x0, Solution) else (None, x0)
    x0 = as_point(x0, "x0", in_float64=derivatives is not None)
    bounds = read_bounds(x0)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {type(callback).__name__}.")
    if not isinstance(settings.strict, bool | np.bool_):
        raise TypeError(f"`strict` must be True or False, got {settings.strict!r}.")
    solver = None if solver is None else _as_solver(solver, bounds, settings.fixed)
    if are_given(constraints) and solver is not None and not solver._takes_newton_steps:
        name = "An optax `solver`" if isinstance(solver, OptaxSolver) else f"`{_name_of(solver)}`"
        raise ValueError(f"{name} takes no `constraints`. Use `NCN`, `QuasiNCN` or `KrylovNCN`.")
    max_evaluations = _as_evaluation_count(settings.max_evaluations)
    with lenient():
        words, tolerances = key_data(key), requested(gtol, ctol)
        lanczos = lanczos_settings(settings.budget, settings.failure_probability)
    if derivatives is not None and isinstance(solver, OptaxSolver):
        raise TypeError("An optax `solver` needs a `fun` that JAX can trace, and takes no `jac`.")
    given = solver, words, tolerances, max_steps, lanczos, bounds, max_evaluations
    call = Call.of(fun, x0, args, reading, given, derivatives)
    call = call.within(with_fixed(box_for(call, bounds), settings.fixed, call.x))
    source = Source(fun, args, reading, lambda call: subject_to(call, constraints))
    call = source.constrain(call)
    wide = None
    if isinstance(solver, SparseNCN):
        call = sparse_or_refused(call, settings.jit, given)
    elif solver is None and settings.budget is None:
        if are_given(constraints):
            wide = sparse_in_float64(call, source, settings.jit, given)
        call = call if wide else sparse_if_possible(call, settings.jit, given)
    may_start_again = solver is None
    opening = Opening.NONE if solver else default_opening(wide or call, settings.budget)
    solver = solver or default_solver(wide or call)

    max_steps = solver._default_max_steps if max_steps is None else max_steps
    rows = _history_rows(history, max_steps)
    watch = Watch(rows, history == "iterates", Static(callback), progress, jax.debug_nans.value)
    with lenient():
        options = Options(solver, words, tolerances, _as_step_count(max_steps), lanczos)
        options = options._replace(
            warm=None if earlier is None else warm_start(earlier, call),
            max_evaluations=max_evaluations,
        )
    plan = Plan(opening, bool(settings.strict), escape, watch)
    return Prepared(call, source, plan, options, settings.jit, may_start_again, wide)


def _as_solver(solver: Any, bounds: Bounds | None, fixed: PyTree) -> Solver:
    if isinstance(solver, Optimizer):
        return OptaxSolver(solver)
    if not isinstance(solver, Solver):
        raise TypeError(
            "`solver` must be a solver like `NCN()` or an optax optimiser like `optax.lbfgs()`, "
            f"got {solver!r}."
        )
    if (bounds is not None or fixed is not None) and not solver._takes_bounds:
        name, argument = _name_of(solver), "fixed" if bounds is None else "bounds"
        plain = name.removesuffix(".published")
        raise ValueError(f"`{name}` takes no `{argument}`, as in its paper. Use `{plain}`.")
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


def _as_evaluation_count(count: Any) -> Any:
    if count is None:
        return None
    require_scalar(max_evaluations=count)
    require_non_negative(max_evaluations=count)
    if (known := known_value(count)) is not None and known < 1:
        raise ValueError(f"`max_evaluations` must be at least 1, got {count}.")
    with lenient():
        return _as_step_count(count)


def _history_rows(history: Any, max_steps: Any) -> int:
    if history not in (False, True, "iterates"):
        raise ValueError(f'`history` must be False, True or "iterates", got {history!r}.')
    if not history:
        return 0
    if isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With `history`, `max_steps` sets the size of arrays and cannot be traced.")
    return int(_as_step_count(max_steps)) + 1
