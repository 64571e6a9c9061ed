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
METHODS = {"scipy_method": (js.scipy_method, {}), "BFGS": ("BFGS", {"norm": 2})}


def compete(problem):
    """For each method: whether it solved the problem, whether it claimed to, and its calls."""

    def plain(x):
        return problem.objective(x, problem.args)

    def fun(x):
        value, grad = value_and_grad(x)
        calls.append(None)
        return float(value), np.array(grad)

    def stop_when_late(x):
        if time.perf_counter() > deadline:
            raise StopIteration

    value_and_grad, hessian = jax.jit(jax.value_and_grad(plain)), jax.jit(jax.hessian(plain))
    x0, results = np.array(problem.y0, float), {}
    value_and_grad(x0)
    for name, (method, options) in METHODS.items():
        calls, deadline = [], time.perf_counter() + SECONDS
        settings = {"tol": GTOL, "callback": stop_when_late, "options": options | {"maxiter": 1000}}
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(fun, x0, jac=True, method=method, **settings)
        is_solved = is_minimum(value_and_grad(result.x)[1], lambda x=result.x: hessian(x), GTOL)
        results[name] = is_solved, result.success, len(calls)
    jax.clear_caches()
    return results


def run(options):
    results = {each.name: compete(each) for each in problems(1, 200)[:: 12 if options.quick else 1]}
    shared = [result for result in results.values() if all(own[0] for own in result.values())]

    def row(name):
        own, calls = [r[name] for r in results.values()], [r[name][2] for r in shared]
        ratio = np.exp(np.mean(np.log([r[name][2] / r["BFGS"][2] for r in shared])))
        false = sum(claims and not is_solved for is_solved, claims, _ in own)
        return name, sum(each[0] for each in own), false, f"{np.median(calls):.0f}", f"{ratio:.1f}"

    header = ["Method", "Solved", "False successes", "Median calls of `fun`", "Calls ÷ BFGS's"]
    table(f"CUTEst, n ≤ 200, in NumPy: {len(results)} problems", header, map(row, METHODS))
    for name, result in results.items():
        is_solved, claims, _ = result["scipy_method"]
        if not is_solved:
            print(f"- {name} is unsolved" + ", but claims success" * claims)
