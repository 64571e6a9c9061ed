"""The small CUTEst problems through SciPy's own ``minimize``, as functions of NumPy arrays."""

import time
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks.cutest import GTOL, problems
from benchmarks.harness import is_minimum
from benchmarks.report import table

SECONDS = 10
METHODS = {  # Each with its `jac` and its options.
    "scipy_method": (js.scipy_method, True, {}),
    "BFGS": ("BFGS", True, {"norm": 2}),
    "scipy_method, no gradient": (js.scipy_method, None, {}),
    "BFGS, no gradient": ("BFGS", None, {"norm": 2}),
}


def compete(problem):
    """For each method: whether it solved the problem, whether it claimed to, and its calls."""

    def plain(x):
        return problem.objective(x, problem.args)

    def fun(x):
        value, grad = value_and_grad(x)
        calls.append(None)
        return float(value), np.array(grad)

    def value(x):
        calls.append(None)
        if time.perf_counter() > deadline + SECONDS:  # A verdict calls no callback.
            return np.nan
        return float(compiled(np.asarray(x)))

    def stop_when_late(x):
        if time.perf_counter() > deadline:
            raise StopIteration

    value_and_grad, hessian = jax.jit(jax.value_and_grad(plain)), jax.jit(jax.hessian(plain))
    x0, compiled, results = np.array(problem.y0, float), jax.jit(plain), {}
    value_and_grad(x0), compiled(x0)
    for name, (method, jac, options) in METHODS.items():
        calls, deadline = [], time.perf_counter() + SECONDS
        options = options | {"gtol": GTOL, "maxiter": 1000}
        settings = {"jac": jac, "method": method, "callback": stop_when_late, "options": options}
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(fun if jac else value, x0, **settings)
        is_solved = is_minimum(value_and_grad(result.x)[1], lambda x=result.x: hessian(x), GTOL)
        results[name] = is_solved, result.success, len(calls)
    jax.clear_caches()
    return results


def run(options):
    results = {each.name: compete(each) for each in problems(1, 200)[:: 12 if options.quick else 1]}

    def row(name):
        peer = name.replace("scipy_method", "BFGS")
        shared = [
            r for r in results.values() if r[peer][0] and r[peer.replace("BFGS", "scipy_method")][0]
        ]
        own, calls = [r[name] for r in results.values()], [r[name][2] for r in shared]
        ratio = np.exp(np.mean(np.log([r[name][2] / r[peer][2] for r in shared])))
        false = sum(claims and not is_solved for is_solved, claims, _ in own)
        return name, sum(each[0] for each in own), false, f"{np.median(calls):.0f}", f"{ratio:.1f}"

    header = ["Method", "Solved", "False successes", "Median calls of `fun`", "Calls ÷ BFGS's"]
    table(f"CUTEst, n ≤ 200, in NumPy: {len(results)} problems", header, map(row, METHODS))
    for problem, result in results.items():
        for name, (is_solved, claims, _) in result.items():
            if name.startswith("scipy_method") and not is_solved:
                print(f"- {name}: {problem} is unsolved" + ", but claims success" * claims)
