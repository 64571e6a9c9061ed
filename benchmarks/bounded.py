"""The bounded CUTEst problems of sif2jax, judged by NumPy and SciPy."""

import json
import time
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks.cutest import GTOL, Result, summarize
from benchmarks.cutest_units import is_as_low
from benchmarks.harness import is_minimum, timed
from benchmarks.solvers import DIRECT, OURS, until

DEFAULTS = "jaxsaddle, default tolerances"
PEERS = ("L-BFGS-B", "TNC", "SLSQP")
SMALL = 200
_NEVER = 10**8


def problems(smallest, largest):
    import sif2jax  # It takes a minute to import.

    by_name = {problem.name: problem for problem in sif2jax.bounded_minimisation_problems}
    return [problem for problem in by_name.values() if smallest <= problem.y0.size <= largest]


class Race:
    """One problem. Every solver stops once the projected gradient's largest entry is ``GTOL``."""

    def __init__(self, problem):
        self.fun = fun = lambda x: problem.objective(x, problem.args)
        self.lower, self.upper = (np.asarray(side, float) for side in problem.bounds)
        self.x0 = np.clip(np.asarray(problem.y0, float), self.lower, self.upper)
        self.value_and_grad = jax.jit(jax.value_and_grad(fun))
        self.product = jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1])
        self.latest = None
        self.evaluate(self.x0)

    def evaluate(self, x):
        value, grad = self.value_and_grad(x)
        self.latest = x.copy(), float(value), np.asarray(grad, float)
        return self.latest[1:]

    def slope(self, x, grad):
        return np.max(np.abs(np.clip(x - grad, self.lower, self.upper) - x))

    def is_minimum(self, x):
        """Also no negative curvature among the free variables."""
        free = np.flatnonzero((x > self.lower + GTOL) & (x < self.upper - GTOL))
        is_inside = np.all((self.lower <= x) & (x <= self.upper))
        if not (is_inside and self.slope(x, self.evaluate(x)[1]) <= GTOL):
            return False

        def product(part):
            vector = np.zeros_like(x)
            vector[free] = part.ravel()
            return np.asarray(self.product(x, vector))[free]

        if len(free) <= 1000:
            return not len(free) or is_minimum(0, lambda: list(map(product, np.eye(len(free)))), 0)
        return _lowest_ritz_share(product, len(free)) >= -1

    def is_improvable(self, x):
        """By L-BFGS-B, from ``x`` and from a point nearby, which shows a saddle."""
        value, nudge = self.evaluate(x)[0], np.random.default_rng(0).normal(0, 1e-6, x.shape)
        starts = x, np.clip(x + nudge * np.maximum(np.abs(x), 1e-3), self.lower, self.upper)
        ends = (self.scipy("L-BFGS-B", start, 0.5, gtol=0)[0] for start in starts)
        return not is_as_low(value, np.nanmin([value, *(self.evaluate(end)[0] for end in ends)]))

    def scipy(self, method, x0, seconds, gtol=GTOL):
        """The point, the steps, and whether it met the goal. Its own tests are turned off."""
        deadline, steps = time.perf_counter() + seconds, 0

        def evaluate(x):
            if time.perf_counter() > deadline:
                raise TimeoutError
            return self.evaluate(x)

        def count(x):
            nonlocal steps
            steps += 1
            if method != "L-BFGS-B" and self.slope(self.latest[0], self.latest[2]) <= gtol:
                raise TimeoutError

        options = {
            "L-BFGS-B": {"gtol": gtol, "ftol": 0, "maxiter": _NEVER, "maxfun": _NEVER},
            "TNC": {"gtol": 0, "ftol": 0, "xtol": 0, "maxfun": _NEVER},
            "SLSQP": {"ftol": 1e-30, "maxiter": _NEVER},
        }[method]
        settings = {"bounds": scipy.optimize.Bounds(self.lower, self.upper), "options": options}
        try:
            with warnings.catch_warnings(action="ignore"):
                x = scipy.optimize.minimize(
                    evaluate, x0, jac=True, method=method, callback=count, **settings
                ).x
        except TimeoutError:
            x = self.latest[0]
        return x, steps, self.slope(x, self.evaluate(x)[1]) <= gtol

    def solver(self, gtol):
        """Ours under ``jit``, as the peers' derivatives are."""

        @jax.jit
        def solve(x0, bounds, max_steps):
            return js.minimize(self.fun, x0, bounds=bounds, gtol=gtol, max_steps=max_steps)

        return solve

    def direct(self, gtol, seconds):
        def solve(x0, bounds, max_steps):
            limits = {"max_steps": max_steps, "callback": until(time.perf_counter() + seconds)}
            return js.minimize(self.fun, x0, bounds=bounds, gtol=gtol, jit=False, **limits)

        return solve

    def ours(self, seconds, is_direct):
        """With ``GTOL`` on the Euclidean norm, which is stricter, and with the defaults."""
        start = jax.device_put((self.x0, js.Bounds(self.lower, self.upper)))

        def within_time(solve):
            steps = 4
            while True:
                solution, elapsed = timed(solve, *start, steps)
                if solution.status != js.Status.MAX_STEPS or elapsed > seconds or steps > 10**5:
                    return solution, _least_time(elapsed, solve, *start, steps)
                steps = int(steps * np.clip(1.3 * seconds / elapsed, 1.5, 8))

        for name, gtol in {DIRECT if is_direct else OURS: GTOL, DEFAULTS: None}.items():
            solve = self.direct(gtol, seconds) if is_direct else self.solver(gtol)
            compiling = timed(solve, *start, 1)[1]
            solution, elapsed = timed(solve, *start, None) if is_direct else within_time(solve)
            x, success = np.asarray(solution.x), bool(solution.success)
            valid = self.is_minimum(x) if gtol else success and not self.is_improvable(x)
            claims = success and (elapsed <= seconds or not valid)
            figures = int(solution.steps), float(solution.value), elapsed, compiling
            yield name, Result(bool(valid and elapsed <= seconds), claims, *figures)


def _least_time(first, *call):
    """A short time is noisy, so it is the best of five."""
    return first if first > 0.05 else min(first, *(timed(*call)[1] for _ in range(4)))


def _lowest_ritz_share(product, size, steps=200):
    """The lowest Ritz value of a Krylov space, over the curvature that counts as zero."""
    basis, images = np.zeros((steps, size)), np.zeros((steps, size))
    vector = np.random.default_rng(0).normal(size=size)
    for step in range(steps):
        for _ in range(2):
            vector = vector - (basis[:step] @ vector) @ basis[:step]
            vector = vector / (np.linalg.norm(vector) or 1)
        basis[step], images[step] = vector, product(vector)
        vector = images[step]
    values = np.linalg.eigvalsh(basis @ images.T)
    return values[0] / max(1e-6, 1e-8 * values[-1])


def compete(problem, peers, seconds):
    race = Race(problem)
    results = dict(race.ours(seconds, is_direct=not peers))
    for name in peers:
        (x, steps, arrived), elapsed = timed(race.scipy, name, race.x0, seconds)
        elapsed = _least_time(elapsed, race.scipy, name, race.x0, seconds)
        valid = arrived and race.is_minimum(x)
        results[name] = Result(bool(valid), bool(arrived), steps, race.evaluate(x)[0], elapsed, 0)
    jax.clear_caches()
    return results


def _run(options, name, chosen, peers, seconds):
    results = {}
    for problem in chosen[:: 12 if options.quick else 1]:
        results[problem.name] = compete(problem, () if options.alone else peers, seconds)
        (options.output / f"bounded_{name}.json").write_text(json.dumps(results))
    summarize(f"Bounded CUTEst, {name}: {len(results)} problems, {seconds} s", results)


def small(options):
    _run(options, "small", problems(1, SMALL), PEERS, 4)


def large(options):
    """SLSQP is left out: it is dense, and a single step outlasts the limit."""
    _run(options, "large", problems(SMALL + 1, _NEVER), PEERS[:2], 4)
