"""``certify``."""

import warnings
from collections.abc import Callable
from typing import Any

import jax

from jaxsaddle._api._bounds import from_pairs, within
from jaxsaddle._api._checked import calibrated
from jaxsaddle._api._constraints import subject_to
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._engine import xp
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._numpy._curvature import FEW_VARIABLES
from jaxsaddle._function._numpy._objective import NumPyObjective
from jaxsaddle._function._output import Reading
from jaxsaddle._function._retracing import Source, by_differences, in_float64
from jaxsaddle._function._tracing._inputs import PyTree, as_point
from jaxsaddle._function._tracing._precision import caller_level
from jaxsaddle._model._constants import FAILURE_PROBABILITY
from jaxsaddle._model._tolerances import (
    LanczosSettings,
    Tolerances,
    lanczos_settings,
    requested,
)
from jaxsaddle._results._solution import Certificate
from jaxsaddle._solve._second_attempt import in_wide_precision, may_be_retraced
from jaxsaddle._solve._sparsity import sparse_if_possible
from jaxsaddle._solve._start import point_to_certify
from jaxsaddle._solve._with_constraints import certify_with_constraints
from jaxsaddle._verdict._certificate import certificate_at, completed, split_certificate, withdrawn
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.linalg._vectors import Scalar, Vector


@naming_our_spelling
def certify(
    fun: Callable[..., Any],
    x: PyTree,
    *,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    jac: Jac = None,
    jit: bool | None = None,
    key: Key | None = None,
    gtol: Scalar | None = None,
    ctol: Scalar | None = None,
    has_aux: bool = False,
    budget: int | None = None,
    failure_probability: Scalar = FAILURE_PROBABILITY,
) -> Certificate:
    """Say whether ``x`` is stationary and whether it is a saddle, wherever it came from.

    The verdict is that of :func:`minimize`. Up to 200 variables it diagonalises the Hessian. Above,
    a direct call factorises the Hessian if it is sparse. Otherwise Lanczos runs from a random start
    until the lowest curvature is shown to be negative, zero or positive, or its budget is spent.
    The other arguments are those of :func:`minimize`.
    A point outside the ``bounds`` is never stationary, nor is one that misses the ``constraints``
    by more than rounding, or than a given ``gtol``.

    Args:
        budget: The most Lanczos steps. By default 500, or as few as 32 to keep the
            basis near 1 GiB. Giving it selects Lanczos at any size.
        failure_probability: The chance, over the random start, that ``lower_bound`` is wrong.

    Example:
        >>> certificate = js.certify(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0])
        >>> bool(certificate.is_saddle), round(float(certificate.min_eigenvalue), 4)
        (True, -2.0)
    """
    with lenient():
        settings = (
            key_data(key),
            requested(gtol, ctol),
            lanczos_settings(budget, failure_probability),
        )
    derivatives = derivatives_of(jac)
    x = as_point(x, "x", in_float64=derivatives is not None)
    bounds = from_pairs(bounds, x)
    call = Call.of(fun, x, args, Reading(has_aux), (settings, bounds), derivatives)
    call = subject_to(within(call, bounds), constraints).as_constants()
    call = sparse_if_possible(call, jit, settings) if budget is None else call
    fault = calibrated(call, is_central=call.size <= FEW_VARIABLES)
    certificate, is_in_doubt, lacks_derivatives = call.run(_certify, (), *settings, jit=jit)
    if fault:
        warnings.warn(fault, stacklevel=caller_level())
        return completed(withdrawn(certificate))
    if isinstance(call.objective, NumPyObjective) and is_in_doubt and call.objective.refine():
        certificate = call.run(_certify, (), *settings)[0]
    if jit or not may_be_retraced(call, certificate):
        return completed(certificate)

    def certified(wide: Call) -> Certificate:
        return wide.run(_certify, (), *settings, jit=jit)[0]

    source = Source(fun, args, Reading(has_aux))
    if lacks_derivatives:
        wide = by_differences(call, source)
    else:
        wide = in_float64(call, source) if is_in_doubt else None
    return completed(in_wide_precision(certificate, call, wide, certified) if wide else certificate)


def _certify(
    objective: Objective,
    x: Vector,
    key: jax.Array,
    tolerances: Tolerances,
    lanczos: LanczosSettings,
) -> tuple[Certificate, jax.Array | None, jax.Array]:
    point = point_to_certify(objective, x)
    if isinstance(objective, NumPyObjective):  # The true gradient must be within gtol.
        gtol = tolerances.gtol._replace(
            value=tolerances.gtol.value - objective.function.gradient_error
        )
        tolerances = tolerances._replace(gtol=gtol)
    settings = VerdictSettings(tolerances, lanczos, key)
    if objective.constraints is None:
        certificate, is_in_doubt = certificate_at(objective, point, settings)
    else:
        certificate = certify_with_constraints(objective, point, settings)
        is_in_doubt = None
    is_nan = xp.isnan(certificate.grad_norm) | xp.isnan(certificate.min_eigenvalue)
    lacks_derivatives = is_nan & xp.isfinite(point.value)
    return split_certificate(objective.traits.layout, certificate), is_in_doubt, lacks_derivatives
