"""``minimize`` with every default on NIST's 54 fits, as a plain sum of squares."""

import functools
import warnings
from typing import NamedTuple

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxsaddle as js
from benchmarks import nist_data
from benchmarks.harness import general_loops
from benchmarks.report import table

SOLVERS = {"default": None, "KrylovNCN": js.KrylovNCN(), "optax.lbfgs": optax.lbfgs()}
PEER = "iminuit"
MARGINS = {"float64": 1e-6, "float32": 1e-2}
DECADES = {"float64": 6, "float32": 3}
UNIT_DRAWS = 3


class Result(NamedTuple):
    label: str
    success: bool
    is_strict: bool
    is_right: bool
    is_improvable: bool
    is_settled_at_once: bool


def _sum_of_squares(fit, x, units, columns):
    return jnp.sum(fit.residuals(x * units, columns) ** 2)


class Judge:
    """Sums of squares in float64, whatever the precision of the solve."""

    def __init__(self, fit, dtype):
        self.fit, self.margin = fit, MARGINS[dtype]
        self.residuals = jax.jit(lambda b: fit.residuals(b, fit.columns))
        self.jacobian = jax.jit(jax.jacfwd(self.residuals))
        # Lanczos1 is fitted exactly, so its sum is all rounding of the data.
        blur = 4 * np.finfo(dtype).eps * np.linalg.norm(fit.columns[0])
        self.floor = blur * (blur + 2 * np.sqrt(fit.sum_of_squares)) * (fit.name == "Lanczos1")

    def __call__(self, parameters):
        """Whether they give the certified sum, and whether SciPy can improve on them."""
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            total = np.sum(np.square(self.residuals(parameters)))
            if not np.isfinite(total):
                return False, False
            tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
            try:
                polished = scipy.optimize.least_squares(
                    self.residuals, parameters, self.jacobian, x_scale="jac", **tight
                )
            except ValueError:
                return self._is_within(total, self.fit.sum_of_squares), False
        is_right = self._is_within(total, self.fit.sum_of_squares)
        return is_right, not self._is_within(total, 2 * polished.cost)

    def _is_within(self, total, reference):
        return bool(total <= reference * (1 + self.margin) + self.floor)


def _minuit(value_and_grad, x0, args):
    def evaluate(x):
        return value_and_grad(np.asarray(x, x0.dtype), *args)

    minuit = iminuit.Minuit(
        lambda x: float(evaluate(x)[0]), x0, grad=lambda x: np.asarray(evaluate(x)[1], float)
    )
    minuit.errordef = iminuit.Minuit.LEAST_SQUARES
    with warnings.catch_warnings(action="ignore"):
        minuit.migrad()
    return np.array(minuit.values), minuit.valid, minuit.valid and minuit.fmin.has_posdef_covar


def _solve_all(fit, dtype, names):
    """For each solver and draw of the units, the results from both starts. Draw 0 is plain."""
    fun, judge = functools.partial(_sum_of_squares, fit), Judge(fit, dtype)
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    random = np.random.default_rng(list(fit.name.encode()))
    exponents = random.uniform(-1, 1, (1 + UNIT_DRAWS, len(fit.parameters))) * DECADES[dtype]
    exponents[0] = 0
    for draw, units in enumerate((10**exponents).astype(dtype)):
        args = units, fit.columns.astype(dtype)
        for number, start in enumerate(fit.starts, 1):
            x0 = (start / units).astype(dtype)
            for name in names:
                with jax.enable_x64(dtype == "float64"), general_loops() as general:
                    if name == PEER:
                        x, success, is_strict = _minuit(value_and_grad, x0, args)
                    else:
                        solution = js.minimize(fun, x0, args=args, solver=SOLVERS[name], jit=False)
                        x, success = solution.x, solution.success
                        is_strict = solution.certificate.is_strict
                verdict = judge(np.asarray(x, float) * units)
                label = f"{fit.name}/{number}"
                yield (
                    (name, draw),
                    Result(
                        label,
                        bool(success),
                        bool(is_strict),
                        *verdict,
                        name != PEER and not general.called,
                    ),
                )
    jax.clear_caches()


def _rows(name, draws):
    counts = (
        lambda r: r.success and r.is_right,
        lambda r: r.success and not r.is_strict,
        lambda r: r.is_strict and r.is_improvable,
        lambda r: r.success and not r.is_strict and r.is_improvable,
        lambda r: r.is_settled_at_once,
    )
    for draw, results in enumerate(draws):
        yield name, f"Draw {draw}" if draw else "Plain", *(sum(map(c, results)) for c in counts)


def run(options):
    fits = [nist_data.load(options.nist, name) for name in nist_data.MODELS]
    fits, names = fits[:: 6 if options.quick else 1], [*SOLVERS, PEER]
    names = names[:1] if options.alone else names
    header = ["Solver", "Units", "Succeeds at the certified sum", "Successes that are not strict"]
    header += ["Strict, but SciPy improves it", "Not strict, and SciPy improves it"]
    header += ["Settled by the strict test"]
    for dtype in MARGINS:
        results = {name: [[] for _ in range(1 + UNIT_DRAWS)] for name in names}
        for fit in fits:
            for (name, draw), result in _solve_all(fit, dtype, names):
                results[name][draw].append(result)
        title = f"NIST, {2 * len(fits)} fits in {dtype}"
        table(title, header, (row for name in names for row in _rows(name, results[name])))
        for name in (name for name in names if name != PEER):
            everything = [result for draw in results[name] for result in draw]
            for heading, holds in {
                "misses": lambda r: not (r.success and r.is_right),
                "is not strict on": lambda r: r.success and not r.is_strict,
                "can be improved on": lambda r: r.success and r.is_improvable,
            }.items():
                labels = sorted({result.label for result in everything if holds(result)})
                print(f"- {name} {heading} {', '.join(labels) or 'none'}")
