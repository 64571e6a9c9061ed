"""``minimize``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import box_of, from_pairs
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._basics._checks import known_value, require_non_negative, require_scalar
from jaxsaddle._basics._keys import Key, key_data
from jaxsaddle._basics._settings import lenient
from jaxsaddle._driver._derivatives import as_minimum
from jaxsaddle._driver._interrupt import interruptible
from jaxsaddle._driver._loop import Driver
from jaxsaddle._driver._monitor import Monitor, StepInfo, Watch
from jaxsaddle._driver._start import point_to_start
from jaxsaddle._objective import Objective
from jaxsaddle._objective._call import Call
from jaxsaddle._objective._inputs import (
    PyTree,
    Static,
    as_point,
    is_number,
    is_variable,
    with_variables,
)
from jaxsaddle._solution import Solution
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle._solvers._optax import OptaxSolver
from jaxsaddle._transforms._wrapping import Optimizer
from jaxsaddle._verdict._certificate import with_active
from jaxsaddle._verdict._rule import Request
from jaxsaddle._verdict._tolerances import (
    FAILURE_PROBABILITY,
    Probe,
    Tolerances,
    checked_probe,
    requested,
)
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

_LARGEST_DENSE_DEFAULT = 64


@naming_our_spelling
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    solver: Solver | Optimizer | None = None,
    args: Any = (),
    bounds: Any = None,
    key: Key | None = None,
    gtol: Scalar | None = None,
    ctol: Scalar | None = None,
    max_steps: int | jax.Array | None = None,
    escape: bool = True,
    has_aux: bool = False,
    history: bool | Literal["iterates"] = False,
    callback: Callable[[StepInfo], Any] | None = None,
    progress: bool = False,
    budget: int | None = None,
    failure_probability: Scalar = FAILURE_PROBABILITY,
) -> Solution:
    """Find a local minimum of ``fun``, leaving any saddle on the way, and certify it.

    It works under ``jit`` and ``vmap``. ``x``, ``value`` and ``aux`` can be differentiated with
    respect to ``args``, ``bounds`` and values that ``fun`` closes over.

    Args:
        fun: ``fun(x, *args)`` returns a real scalar, and JAX can take its gradient.
        x0: The start: a number, a list of numbers, an array or any pytree. Leaves that are not
            numbers come back unchanged, as do booleans, keys and unsigned integers.
        solver: A solver or an optax optimiser, except ``lookahead`` and ``sam``. By
            default :class:`NCN` up to 64 variables, and
            :class:`KrylovNCN` above.
        args: Further arguments of ``fun``. Anything but a tuple is one argument.
        bounds: A :class:`Bounds`, or as in SciPy a pair ``(lower, upper)`` for each variable.
            ``x0`` is clipped to them, and ``fun`` is never evaluated outside them.
        key: An int, a typed key or a legacy key. ``None`` is a fixed seed.
        gtol: The absolute bound on the gradient's Euclidean norm. By default, Newton's step must
            gain nothing beyond rounding, whatever the units.
        ctol: The absolute bound on negative curvature. By default, the function must not fall
            along its lowest curvature.
        max_steps: By default 2,000 for :class:`NCN`, 20,000 for :class:`KrylovNCN` and 100,000
            for first-order solvers.
        escape: Where the solver stops at a saddle or short of a minimum, step to a lower point and
            restart it.
        has_aux: ``fun`` returns ``(value, aux)``.
        history: Keep a :class:`History`; ``"iterates"`` also keeps every point.
        callback: Called on the host with a :class:`StepInfo` after each step. It can raise
            ``StopIteration`` to end the solve there.
        progress: Show a progress bar.
        budget: As for :func:`certify`.
        failure_probability: As for :func:`certify`.

    Example:
        >>> def well(x):
        ...     return (x[0] ** 2 - 1) ** 2 + x[1] ** 2
        >>> solution = js.minimize(well, [0, 0])  # a saddle
        >>> bool(solution.success), int(solution.escapes), round(abs(float(solution.x[0])), 4)
        (True, 1, 1.0)
    """
    x0 = as_point(x0, "x0")
    solver = _as_solver(solver, x0)
    max_steps = solver._default_max_steps if max_steps is None else max_steps
    rows = _history_rows(history, max_steps)
    watch = Watch(rows, history == "iterates", Static(callback), progress, jax.debug_nans.value)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {type(callback).__name__}.")
    with lenient():
        probe, limit = checked_probe(budget, failure_probability), _as_step_count(max_steps)
        settings = solver, key_data(key), requested(gtol, ctol), limit, probe
    bounds = from_pairs(bounds, x0)
    if bounds is not None and not solver._takes_bounds:
        name = type(solver).__name__.removeprefix("Published")
        raise ValueError(f"`{name}.published` takes no `bounds`, as in its paper. Use `{name}`.")
    call = Call.of(fun, x0, args, has_aux, (settings, bounds))
    call = call.within(box_of(bounds, call.x))
    solve = functools.partial(call.run, _solve, (has_aux, escape, watch), *settings)
    solution = interruptible(solve) if watch.reaches_host else solve()
    return dataclasses.replace(
        solution,
        x=with_variables(call.x, solution.x),
        certificate=with_active(solution.certificate),
        aux=solution.aux and solution.aux.unpack(),
    )


def _solve(
    objective: Objective,
    x0: Vector,
    has_aux: bool,
    escape: bool,
    watch: Watch,
    solver: Solver,
    key: jax.Array,
    tolerances: Tolerances,
    max_steps: jax.Array,
    probe: Probe,
) -> Solution:
    fixed, x0, solver, tolerances, probe = jax.lax.stop_gradient(
        (objective, x0, solver, tolerances, probe)
    )
    request = Request(solver._tolerances(tolerances), probe, key, solver._dense_size, not escape)
    start = point_to_start(fixed, x0)
    driver = Driver(fixed, solver, start, request, max_steps, escape, Monitor(watch))
    solution = driver.solve()
    x, value = as_minimum(objective, solution)
    aux = objective.aux(x) if has_aux else None
    return dataclasses.replace(solution, x=x, value=value, aux=aux)


def _as_solver(solver: Any, x0: PyTree) -> Solver:
    if solver is None:
        size = vectors.dimension([leaf for leaf in jax.tree.leaves(x0) if is_variable(leaf)])
        return NCN() if size <= _LARGEST_DENSE_DEFAULT else KrylovNCN()
    if isinstance(solver, Optimizer):
        return OptaxSolver(solver)
    if not isinstance(solver, Solver):
        raise TypeError(
            "`solver` must be a solver like `NCN()` or an optax optimiser like `optax.lbfgs()`, "
            f"got {solver!r}."
        )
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
