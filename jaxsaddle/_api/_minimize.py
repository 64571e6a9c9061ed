"""``minimize``."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax

from jaxsaddle._api._bounds import from_pairs
from jaxsaddle._api._prepare import Settings, prepare_problem
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import (
    PyTree,
)
from jaxsaddle._model._constants import FAILURE_PROBABILITY
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._monitor import StepInfo
from jaxsaddle._solve._run import run_solver
from jaxsaddle._solvers._base import Solver
from jaxsaddle._transforms._inner import Optimizer
from jaxsaddle.linalg._keys import Key
from jaxsaddle.linalg._vectors import Scalar


@naming_our_spelling
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    solver: Solver | Optimizer | None = None,
    args: Any = (),
    bounds: Any = None,
    fixed: PyTree = None,
    constraints: Any = (),
    jac: Jac = None,
    strict: bool = False,
    jit: bool | None = None,
    key: Key | None = None,
    gtol: Scalar | None = None,
    ctol: Scalar | None = None,
    max_steps: int | jax.Array | None = None,
    max_evaluations: int | jax.Array | None = None,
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
    respect to ``args``, ``bounds``, the limits of ``constraints`` and closed-over values.

    Args:
        fun: ``fun(x, *args)`` returns a real scalar, and JAX can take its gradient
            unless you give ``jac``.
        x0: The start: a number, a list of numbers, an array or any pytree. Leaves that are not
            numbers come back unchanged, as do booleans, keys and unsigned integers. A
            :class:`Solution` gives its point, and with constraints its multipliers too.
        solver: A solver or an optax optimiser, except ``lookahead`` and ``sam``. By default
            Newton's method in a trust region up to 64 variables, and L-BFGS above. Where those do
            not finish, :class:`QuasiNCN` or :class:`KrylovNCN` goes on. In a direct call, a large
            sparse problem gets :class:`SparseNCN` from the start. With constraints, the default is
            an interior-point method.
        args: Further arguments of ``fun``, which gets them as they are. Anything but a tuple is
            one argument.
        bounds: A :class:`Bounds`, or as in SciPy a pair ``(lower, upper)`` for each variable.
            ``x0`` is clipped to them, and ``fun`` is never evaluated outside them.
        fixed: Booleans in the shape of ``x0``, or in a prefix of it, such as ``{"rate": True}``.
            A fixed variable keeps its start, as with equal bounds.
        constraints: A :class:`Constraint`, one of SciPy's dicts, ``LinearConstraint`` or
            ``NonlinearConstraint``, or a list of these. ``x0`` need not meet them.
        jac: For a function that JAX cannot trace, as in SciPy: ``jac(x, *args)`` gives the
            gradient, or with ``True``, ``fun`` returns ``(value, gradient)``. ``"3-point"`` takes
            central differences, and ``"2-point"`` forward ones while those serve. The functions get
            NumPy arrays in float64, and so does the solution. Curvature comes from differences.
        strict: Only a strict minimum is a success. The compiled program then holds just the steps
            and the strict test, so it compiles several times faster. It still leaves plain saddles.
        jit: ``True`` compiles the whole solve into one program, which takes seconds. ``False``
            takes the same steps on NumPy, and compiles only the derivatives of ``fun``. ``None``
            compiles under a JAX transformation, on an accelerator, for sharded arrays, and once
            this function has taken enough steps to repay it, unless it is solved as a sparse one.
        key: An int, a typed key or a legacy key. ``None`` is a fixed seed.
        gtol: The absolute bound on the gradient's Euclidean norm. By default, Newton's step must
            gain nothing beyond rounding, whatever the units.
        ctol: The absolute bound on negative curvature. By default, the function must not fall
            along its lowest curvature.
        max_steps: By default 2,000 for the dense solvers, 20,000 for the sparse and Krylov ones,
            and 100,000 for first-order solvers.
        max_evaluations: The most evaluations of ``fun``, those of the certificate included. When
            they run out, the status is ``MAX_STEPS``.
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
    settings = Settings(
        key,
        gtol,
        ctol,
        max_steps,
        escape,
        history,
        callback,
        progress,
        budget,
        failure_probability,
        jit,
        strict,
        fixed,
        max_evaluations,
    )
    problem = fun, x0, args, Reading(has_aux), functools.partial(from_pairs, bounds), constraints
    return run_solver(prepare_problem(*problem, derivatives_of(jac), solver, settings))
