"""``scipy_method``."""

import collections
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxsaddle._api._bounds import Bounds, from_pairs
from jaxsaddle._api._constraints import warm_start
from jaxsaddle._api._prepare import Settings, prepare_problem
from jaxsaddle._function._numpy._calls import Derivatives, Jac
from jaxsaddle._function._output import Reading
from jaxsaddle._model._tolerances import requested
from jaxsaddle._results._counts import Counts
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Solution, Status
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._monitor import StepInfo
from jaxsaddle._solve._run import Prepared, run_solver
from jaxsaddle._solvers._base import Solver
from jaxsaddle.linalg._keys import Key


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Jac = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    max_evaluations: int | None = None,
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
    from ``hessp``, or else from differences of gradients. Without it, JAX differentiates ``fun`` if
    it can trace it, and else differences do. ``tol`` is ``gtol``, except that a minimum also passes
    where rounding allows no smaller gradient. ``maxiter`` and the arguments after it go in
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
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            calls[name] += 1
            return function(*arguments)

        return call if callable(function) else None  # `hess` may name an approximation.

    watch = callback and _as_our_callback(callback, scipy.optimize.OptimizeResult)
    settings = Settings(key, tol if gtol is None else gtol, ctol, maxiter, escape, callback=watch)
    settings = settings._replace(max_evaluations=max_evaluations)
    x0, bounds = np.asarray(x0, float), functools.partial(from_pairs, _as_our_bounds(bounds))
    args = tuple(args) if isinstance(args, tuple) else args
    is_iterable = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
    constraints = list(constraints) if is_iterable else constraints

    def prepared(fun: Callable[..., Any], derivatives: Derivatives | None) -> Prepared:
        given = fun, x0, args, Reading(), bounds, constraints
        return prepare_problem(*given, derivatives, solver, settings)

    is_given = jac is True or callable(jac)
    with jax.enable_x64(jax.enable_x64.value or not is_given):
        problem = None if jac else _if_traced(prepared, counted("traces", fun))
        if problem is None:
            second = counted("nhev", hess), counted("nhev", hessp)
            first = counted("njev", jac) or (jac if jac is True or jac == "3-point" else "2-point")
            problem = prepared(fun, Derivatives(first, *(second if is_given else ())))
            problem.call.objective.function.calls.count += calls["traces"]  # type: ignore[attr-defined]
        solution = run_solver(problem)
        if tol is not None and gtol is None and solution.status == Status.STALLED:
            solution = _to_rounding(problem, solution, ctol)
    solution, evaluations = jax.device_get(solution), int(solution.evaluations)
    calls.update(nfev=evaluations, njev=evaluations * (jac is True or problem.call.is_traced))
    calls.update(nhev=int(solution.hessian_products) * problem.call.is_traced)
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
        njev=calls["njev"],
        nhev=calls["nhev"],
        escapes=int(solution.escapes),
        certificate=solution.certificate,
        multipliers=solution.multipliers,
        maxcv=float(solution.certificate.violation),
    )


def _if_traced(prepared: Callable[..., Prepared], fun: Callable[..., Any]) -> Prepared | None:
    """Code for NumPy meets a tracer with any kind of error. A real one comes again on NumPy.

    Some code catches that error, and returns a constant.
    """
    is_constant = []

    def watched(x: Any, *args: Any) -> Any:
        value = fun(x, *args)
        is_constant.append(not isinstance(value, jax.core.Tracer))
        return value

    try:
        problem = prepared(functools.wraps(fun)(watched), None)
    except Exception:
        return None
    return None if any(is_constant) else problem


def _to_rounding(problem: Prepared, first: Solution, ctol: float | None) -> Solution:
    """The solve goes on without its ``gtol``, which may be below what rounding allows."""
    assert first.diagnosis is not None
    if first.diagnosis.finding in (Finding.WRONG_JAC, Finding.WRONG_ROWS):
        return first
    earlier = jax.device_get(Counts(*(getattr(first, name) for name in Counts._fields)))
    warm = warm_start(first, problem.call)
    options = problem.options._replace(tolerances=requested(None, ctol), earlier=earlier, warm=warm)
    opening = problem.plan.opening if warm else Opening.NONE
    call, plan = problem.call._replace(x=first.x), problem.plan._replace(opening=opening)
    return run_solver(problem._replace(call=call, plan=plan, options=options))


def _as_our_bounds(bounds: Any) -> Any:
    """Here two rows are always two pairs."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    return [tuple(pair) for pair in bounds]


def _as_our_callback(callback: Callable[..., Any], result_type: Any) -> Callable[[StepInfo], Any]:
    """SciPy chooses what to pass by the name of the parameter, or else by their number."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # A built-in function may have none.
        parameters = {}  # type: ignore[assignment]
    needed = [
        each
        for each in parameters.values()
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]

    def watch(info: StepInfo) -> None:
        state = result_type(x=info.x, fun=info.value, nit=info.step)
        if list(parameters) == ["intermediate_result"]:
            callback(intermediate_result=state)
        elif len(needed) != 2:
            callback(info.x)
        elif callback(info.x, state):
            raise StopIteration

    return watch
