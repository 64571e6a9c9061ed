"""The small CUTEst problems with default tolerances, in their own units and in random ones."""

import json
import time
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks.cutest import problems
from benchmarks.report import table

DECADES = 6
MARGIN = 1e-6
SECONDS = 20


def is_as_low(value, reference):
    return bool(value <= reference + MARGIN * max(1, abs(reference)))


def _lowest_nearby(value_and_grad, hessian, x):
    """Where SciPy gets from ``x``. Its trust region also follows negative curvature."""

    def evaluate(x):
        return jax.tree.map(np.asarray, value_and_grad(x))

    values = [evaluate(x)[0]]
    for settings in (
        {"method": "trust-exact", "hess": hessian, "options": {"gtol": 0, "maxiter": 50}},
        {"method": "L-BFGS-B", "options": {"gtol": 0, "ftol": 0, "maxiter": 500}},
    ):
        with warnings.catch_warnings(action="ignore"):
            try:
                values.append(scipy.optimize.minimize(evaluate, x, jac=True, **settings).fun)
            except (ValueError, UnboundLocalError, np.linalg.LinAlgError):
                continue
    return float(np.nanmin(values))


def solve_in_both(problem):
    def plain(x):
        return problem.objective(x, problem.args)

    def rescaled(x, units):
        return plain(x * units)

    def stop_when_late(info):
        times.append(time.perf_counter())
        if times[-1] - times[0] > SECONDS:
            raise StopIteration

    x0, random = np.asarray(problem.y0, float), np.random.default_rng(list(problem.name.encode()))
    derivatives = jax.jit(jax.value_and_grad(plain)), jax.jit(jax.hessian(plain))
    results = {}
    for name, decades in {"plain": 0, "random": DECADES}.items():
        units = 10 ** random.uniform(-decades, decades, x0.shape)
        times = []
        solution = js.minimize(rescaled, x0 / units, args=units, callback=stop_when_late)
        value, success = float(solution.value), bool(solution.success)
        lowest = _lowest_nearby(*derivatives, np.asarray(solution.x) * units) if success else value
        results[name] = {
            "status": js.Status(int(solution.status)).name,
            "value": value,
            "steps": int(solution.steps),
            "success": success,
            "is_strict": bool(solution.certificate.is_strict),
            "is_false": success and not is_as_low(value, lowest),
        }
    jax.clear_caches()
    return results


def run(options):
    results = {}
    for problem in problems(1, 200)[:: 12 if options.quick else 1]:
        results[problem.name] = solve_in_both(problem)
        (options.output / "cutest_units.json").write_text(json.dumps(results))
    summarize(results)


def summarize(results):
    def row(units):
        own = [result[units] for result in results.values()]
        counts = (sum(r[key] for r in own) for key in ("success", "is_strict", "is_false"))
        as_low = sum(is_as_low(r[units]["value"], r["plain"]["value"]) for r in results.values())
        return [units, *counts, as_low, f"{np.median([r['steps'] for r in own]):.0f}"]

    header = ["Units", "Successes", "Strict", "False", "As low as in plain units", "Median steps"]
    title = f"CUTEst, n ≤ 200, every default: {len(results)} problems, {SECONDS} s"
    table(title, header, map(row, ("plain", "random")))
    for name, result in results.items():
        for units, own in result.items():
            higher = not is_as_low(own["value"], result["plain"]["value"])
            if own["is_false"] or higher or not own["success"]:
                note = ", false" * own["is_false"] + ", higher" * higher
                print(f"- {name} in {units} units: {own['status']} at {own['value']:.6g}{note}")
