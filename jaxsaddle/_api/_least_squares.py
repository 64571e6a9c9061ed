"""``least_squares``."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax

from jaxsaddle._api._bounds import from_sides
from jaxsaddle._api._prepare import Settings, prepare_problem
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._function._misfit import LossName, require_loss
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree
from jaxsaddle._model._constants import FAILURE_PROBABILITY
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._monitor import StepInfo
from jaxsaddle._solve._run import run_solver
from jaxsaddle._solvers._base import Solver
from jaxsaddle._transforms._inner import Optimizer
from jaxsaddle.linalg._keys import Key
from jaxsaddle.linalg._vectors import Scalar


@naming_our_spelling
def least_squares(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    loss: LossName = "linear",
    f_scale: Scalar = 1.0,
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
    """Minimise half the sum of the squared residuals, leaving any saddle, and certify the fit.

    The solution's ``value`` is SciPy's ``cost``. The other arguments are those of :func:`minimize`.

    Args:
        fun: ``fun(x, *args)`` returns any pytree of real or complex residuals.
        loss: A robust loss ρ, as in SciPy: each ``|r|²`` becomes ``C² ρ(|r|² / C²)``.
        f_scale: C, the size of residual at which outliers begin.
        solver: By default Gauss-Newton in a trust region, which turns to the true Hessian near the
            end. Where that proves no strict minimum, or above 64 variables, Levenberg-Marquardt
            factors the Jacobian, as a sparse matrix where a direct call finds it to be one, or
            uses its products if it is too large.
        bounds: A :class:`Bounds`, or as in SciPy ``(lower, upper)``.
        jac: For a function that JAX cannot trace: ``jac(x, *args)`` gives the Jacobian, as an
            array, a sparse matrix or a ``LinearOperator``. With ``True``, ``fun`` returns
            ``(residuals, jacobian)``. ``"2-point"`` and ``"3-point"`` take differences.

    Example:
        >>> times, counts = jnp.arange(4.0), jnp.array([8.0, 4.0, 2.0, 1.0])
        >>> fit = js.least_squares(lambda x: x[0] * x[1] ** times - counts, [1, 1])
        >>> bool(fit.success), fit.x.round(4).tolist()
        (True, [8.0, 0.5])
    """
    require_loss(loss, f_scale)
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
    reading = Reading(has_aux, loss, f_scale)
    problem = fun, x0, args, reading, functools.partial(from_sides, bounds), constraints
    return run_solver(prepare_problem(*problem, derivatives_of(jac), solver, settings))
