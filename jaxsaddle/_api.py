"""The functions that users call: they check the input, and run their compiled halves."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._call import Call
from jaxsaddle._certificate import (
    FAILURE_PROBABILITY,
    Probe,
    checked_probe,
    judge,
    lowest_curvature,
)
from jaxsaddle._checks import known_value, require_non_negative, require_scalar
from jaxsaddle._driver import Driver
from jaxsaddle._implicit import as_minimum
from jaxsaddle._inputs import PyTree, Static, as_point, is_number, is_variable, with_variables
from jaxsaddle._keys import Key, key_at, key_data
from jaxsaddle._monitor import Monitor, StepInfo, Watch
from jaxsaddle._solution import Certificate, Solution
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle._solvers._optax import OptaxSolver
from jaxsaddle._tolerances import Tolerances, gradient_target, requested
from jaxsaddle._transforms._wrapping import Optimizer
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar

_LARGEST_DENSE_DEFAULT = 64


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    solver: Solver | Optimizer | None = None,
    args: Any = (),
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
    respect to ``args`` and to values that ``fun`` closes over.

    Args:
        fun: ``fun(x, *args)`` returns a real scalar, and JAX can differentiate it twice.
        x0: The start: a number, a list of numbers, an array or any pytree. Leaves that are not
            numbers come back unchanged, as do booleans, keys and unsigned integers.
        solver: A solver or any optax optimiser. By default :class:`NCN` up to 64 variables, and
            :class:`KrylovNCN` above.
        args: Further arguments of ``fun``, traced. Anything but a tuple is one argument.
        key: An int, a typed key or a legacy key. ``None`` is a fixed seed.
        gtol: The absolute bound on the gradient's Euclidean norm. The default follows the dtype
            and the curvature.
        ctol: The absolute bound on negative curvature, with a default of the same kind.
        max_steps: By default 2,000 for :class:`NCN`, 20,000 for :class:`KrylovNCN` and 100,000
            for first-order solvers.
        escape: At a saddle, step along the negative curvature and restart the solver.
        has_aux: ``fun`` returns ``(value, aux)``.
        history: Keep a :class:`History`; ``"iterates"`` also keeps every point.
        callback: Called on the host with a :class:`StepInfo` after each step.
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
    watch = Watch(
        _history_rows(history, max_steps), history == "iterates", Static(callback), progress
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable, got {type(callback).__name__}.")
    call = Call.of(fun, x0, args)
    solution = call.run(
        _solve,
        (has_aux, escape, watch),
        solver,
        key_data(key),
        requested(gtol, ctol),
        _as_step_count(max_steps),
        checked_probe(budget, failure_probability),
    )
    return dataclasses.replace(
        solution, x=with_variables(x0, solution.x), aux=solution.aux and solution.aux.unpack()
    )


def certify(
    fun: Callable[..., Any],
    x: PyTree,
    *,
    args: Any = (),
    key: Key | None = None,
    gtol: Scalar | None = None,
    ctol: Scalar | None = None,
    has_aux: bool = False,
    budget: int | None = None,
    failure_probability: Scalar = FAILURE_PROBABILITY,
) -> Certificate:
    """Say whether ``x`` is stationary and whether it is a saddle, wherever it came from.

    Up to 200 variables it diagonalises the Hessian. Above, it runs Lanczos from a random start
    until it finds curvature below ``−ctol``, proves that there is none, or spends its budget.
    The other arguments are those of :func:`minimize`.

    Args:
        budget: The most Hessian-vector products. By default 500, or as few as 32 to keep the
            basis near 1 GiB. Giving it selects Lanczos at any size.
        failure_probability: The chance, over the random start, that ``lower_bound`` is wrong.

    Example:
        >>> certificate = js.certify(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0])
        >>> bool(certificate.is_saddle), float(certificate.min_eigenvalue)
        (True, -2.0)
    """
    call = Call.of(fun, as_point(x, "x"), args)
    probe = checked_probe(budget, failure_probability)
    return call.run(_certify, (has_aux,), key_data(key), requested(gtol, ctol), probe)


def hessian(
    fun: Callable[..., Any], x: PyTree, *, args: Any = (), has_aux: bool = False
) -> jax.Array:
    """The Hessian at ``x`` as one matrix, built in chunks so that memory stays bounded.

    Rows follow ``jax.flatten_util.ravel_pytree`` over the leaves that :func:`minimize` would
    optimise. A complex leaf gives its real parts, then its imaginary parts.

    Example:
        >>> js.hessian(lambda x: x[0] ** 2 + 3 * x[0] * x[1], [0, 0]).tolist()
        [[2.0, 3.0], [3.0, 0.0]]
    """
    call = Call.of(fun, as_point(x, "x"), args)
    return call.run(_hessian, (has_aux,))


def _solve(
    call: Call,
    has_aux: bool,
    escape: bool,
    watch: Watch,
    solver: Solver,
    key: jax.Array,
    tolerances: Tolerances,
    max_steps: jax.Array,
    probe: Probe,
) -> Solution:
    objective, x0 = call.trace(has_aux)
    fixed, x0, solver, tolerances, probe = jax.lax.stop_gradient(
        (objective, x0, solver, tolerances, probe)
    )
    tolerances = solver._tolerances(tolerances)
    solution = Driver(
        fixed, solver, fixed.at(x0), key, tolerances, max_steps, escape, probe, Monitor(watch)
    ).solve()
    x, value = as_minimum(objective, solution.x, solution.value)
    aux = objective.aux(x) if has_aux else None
    return dataclasses.replace(solution, x=x, value=value, aux=aux)


def _certify(
    call: Call, has_aux: bool, key: jax.Array, tolerances: Tolerances, probe: Probe
) -> Certificate:
    objective, x = jax.lax.stop_gradient(call.trace(has_aux))
    point = objective.at(x)
    tolerances = tolerances._replace(gtol=gradient_target(objective, point, tolerances.gtol).gtol)
    bottom = lowest_curvature(objective, point, tolerances, probe, key_at(key, 0), refine=True)
    return judge(point, tolerances, bottom)


def _hessian(call: Call, has_aux: bool) -> jax.Array:
    objective, x = call.trace(has_aux)
    matrix = objective.hessian(x)
    return (matrix + matrix.T) / 2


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
