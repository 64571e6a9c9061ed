"""Errors that give our spelling of SciPy's arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_AUTODIFF = "Leave it out, since JAX differentiates `fun`. `jax.custom_vjp` can supply a gradient."
_GIVEN = " `js.scipy_method` takes it for a function in NumPy."
_TO_ROUNDING = "Leave it out to solve as far as rounding allows, or use `gtol=`."
_REMEDIES = {
    "method": "Use `solver=`, such as `js.NCN()` or `optax.lbfgs()`, or leave it out.",
    "tol": "Use `gtol=`, the bound on the gradient's norm, or leave it out.",
    "options": "Pass `max_steps=`, `gtol=` and `progress=` directly.",
    "ftol": _TO_ROUNDING,
    "xtol": _TO_ROUNDING,
    "x_scale": "Leave it out, since the solve does not depend on units.",
    "max_nfev": "Use `max_evaluations=`.",
    "verbose": "Use `progress=True`.",
    "sigma": "Divide the residuals by it, and see `uncertainty`'s `absolute_sigma`.",
    "maxiter": "Use `max_steps=`.",
    "jac": _AUTODIFF,
    "hess": _AUTODIFF + _GIVEN,
    "hessp": _AUTODIFF + _GIVEN,
}


def naming_our_spelling(function: Callable[P, T]) -> Callable[P, T]:
    foreign = _REMEDIES.keys() - inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def checked(*positional: P.args, **keywords: P.kwargs) -> T:
        name = function.__name__
        if len(positional) > 2:
            raise TypeError(f"`{name}` takes only two arguments by position. Write `args=...`.")
        for keyword in keywords.keys() & foreign:
            raise TypeError(f"`{name}` has no argument `{keyword}`. {_REMEDIES[keyword]}")
        return function(*positional, **keywords)

    return checked
