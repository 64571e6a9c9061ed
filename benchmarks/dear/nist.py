"""NIST's fits as functions of NumPy arrays without a Jacobian, against SciPy's own differences."""

import warnings

import jax
import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks import nist_data
from benchmarks.report import table


def ours(fun, start, jac):
    fit = js.least_squares(fun, start, jac=jac)
    return fit.x, fit.success, lambda: js.uncertainty(fun, fit, jac=jac).standard_errors


def scipys(fun, start, jac):
    fit = scipy.optimize.least_squares(
        fun, start, jac, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000
    )

    def errors():
        lengths = np.linalg.norm(fit.jac, axis=0)
        spreads = np.linalg.norm(np.linalg.pinv(fit.jac / lengths), axis=1) / lengths
        return spreads * np.sqrt(2 * fit.cost / (len(fit.fun) - len(start)))

    return fit.x, fit.success, errors


def judged(fit, start, solve, jac):
    """Right to four digits, success, standard deviations to two digits, and the calls."""
    compiled, calls = jax.jit(fit.residuals), []

    def fun(x):
        calls.append(None)
        return np.asarray(compiled(x, fit.columns))

    with warnings.catch_warnings(action="ignore"):
        x, success, errors = solve(fun, start, jac)
        count, is_right = len(calls), np.allclose(x, fit.parameters, rtol=1e-4, atol=0)
        return is_right, success, is_right and np.allclose(errors(), fit.deviations, 0.01, 0), count


def run(options):
    fits = (nist_data.load(options.nist, name) for name in nist_data.MODELS)
    starts = [(fit, start) for fit in fits for start in fit.starts]

    def row(name, solve, jac):
        results = [judged(*each, solve, jac) for each in starts[:: 6 if options.quick else 1]]
        is_right, success, has_errors, calls = np.transpose(results)
        counts = is_right.sum(), np.sum(is_right & success), np.sum(success > is_right)
        return name, jac, *counts, has_errors.sum(), f"{np.median(calls):.0f}"

    header = ["Fitter", "`jac`", "Right", "With success", "Other successes"]
    header += ["Deviations right", "Median calls"]
    fitters = {"jaxsaddle": ours, "SciPy": scipys}
    rows = (row(*each, jac) for each in fitters.items() for jac in ("3-point", "2-point"))
    table(f"NIST in NumPy: {len(starts)} starts", header, rows)
