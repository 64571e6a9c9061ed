"""``scipy_method``."""

import collections
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._api._bounds import Bounds, from_pairs
from jaxsaddle._api._prepare import Settings, prepare_problem
from jaxsaddle._function._numpy_function import Derivatives
from jaxsaddle._function._output import Reading
from jaxsaddle._solve._monitor import StepInfo
from jaxsaddle._solve._run import run_solver
from jaxsaddle._solvers._base import Solver
from jaxsaddle.linalg._keys import Key


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    gtol: float | None = None,
    ctol: float | None = None,
    solver: Solver | None = None,
    key: Key | None = None,
    escape: bool = True,
    **unknown: Any,
) -> Any:
    """:func:`minimize` as a ``method`` of ``scipy.optimize.minimize`` or of ``basinhopping``.

    It works in float64. With ``jac``, ``fun`` gets NumPy arrays, and curvature comes from ``hess``,
    from ``hessp``, or else from differences of gradients. Without it, JAX must be able to trace
    ``fun``. ``tol`` is ``gtol``. ``maxiter``, ``disp`` and the arguments after them go in
    ``options``.

    Returns:
        An ``OptimizeResult``, which also has ``certificate``, ``escapes`` and ``multipliers``. Its
        ``status`` is a :class:`Status`.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [0, 0], jac=rosen_der, method=js.scipy_method)
        >>> result.success, bool(result.certificate.is_strict), result.x.round(6).tolist()
        (True, True, [1.0, 1.0])
    """
    import scipy.optimize  # Slow to import, and its users have done so.

    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    calls: collections.Counter[str] = collections.Counter()

    def counted(name: str, function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            calls[name] += 1
            return function(*arguments)

        return call if callable(function) else None  # `hess` may name an approximation.

    derivatives = None
    if jac is True or callable(jac):
        first, fun = counted("njev", jac) or True, counted("nfev", fun)
        derivatives = Derivatives(first, counted("nhev", hess), counted("nhev", hessp))
    watch = callback and _as_our_callback(callback, scipy.optimize.OptimizeResult)
    settings = Settings(key, tol if gtol is None else gtol, ctol, maxiter, escape, callback=watch)
    with jax.enable_x64(jax.enable_x64.value or derivatives is None):
        x0, bounds = np.asarray(x0, float), _as_our_bounds(bounds)
        problem = fun, x0, args, Reading(), functools.partial(from_pairs, bounds), constraints
        solution = run_solver(prepare_problem(*problem, derivatives, solver, settings))
    solution = jax.device_get(solution)
    if derivatives is None:
        evaluations, products = int(solution.evaluations), int(solution.hessian_products)
        calls.update(nfev=evaluations, njev=evaluations, nhev=products)
    if disp:
        print(solution.message)
    return scipy.optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        jac=np.array(solution.grad),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.steps),
        nfev=calls["nfev"],
        njev=calls["nfev" if jac is True else "njev"],
        nhev=calls["nhev"],
        escapes=int(solution.escapes),
        certificate=solution.certificate,
        multipliers=solution.multipliers,
        maxcv=float(solution.certificate.violation),
    )


def _as_our_bounds(bounds: Any) -> Any:
    """Here two rows are always two pairs."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    return [tuple(pair) for pair in bounds]


def _as_our_callback(callback: Callable[..., Any], result_type: Any) -> Callable[[StepInfo], Any]:
    """SciPy chooses what to pass by the name of the parameter."""
    wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]

    def watch(info: StepInfo) -> None:
        if wants_result:
            callback(intermediate_result=result_type(x=info.x, fun=info.value, nit=info.step))
        else:
            callback(info.x)

    return watch
