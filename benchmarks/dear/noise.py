"""Functions with noise, as from an ODE solver's tolerance, judged by the functions without it."""

import hashlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.optimize

import jaxsaddle as js
from benchmarks.report import table

LEVELS = 1e-12, 1e-9, 1e-6, 1e-4, 1e-3
ARRIVAL = 30  # Times the noise: a point this near the least value has arrived.


class Smooth(NamedTuple):
    """``fun`` gives the value and the gradient. All of its minima have the ``least`` value."""

    fun: Callable
    start: np.ndarray
    least: float


def bowl(random, size):
    root = np.linalg.qr(random.normal(size=(size, size)))[0] * 10 ** random.uniform(0, 1, size)
    centre = random.normal(0, 2, size)

    def fun(x):
        z = (x - centre) @ root
        return np.sum(np.hypot(1, z)), root @ (z / np.hypot(1, z))

    return Smooth(fun, centre + random.normal(size=size), size)


def valley(random, size):
    size = min(size, 3)
    start = random.uniform(-1.5, 1.5, size)
    return Smooth(lambda x: (1 + scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), start, 1)


def from_a_saddle(random, size):
    root = random.normal(size=(size, size))
    values, axes = np.linalg.eigh(root + root.T)
    matrix = axes * (values - values[0] + np.arange(size) / 2 - 2) @ axes.T

    def fun(x):
        return 2 + (x @ x) ** 2 / 4 + x @ matrix @ x / 2, x @ x * x + matrix @ x

    return Smooth(fun, np.zeros(size), 1)


def ring(random, size):
    def fun(x):
        return 1 + (x @ x - 4) ** 2, 4 * (x @ x - 4) * x

    return Smooth(fun, random.normal(size=size), 1)


def hashed(x, count):
    seed = int.from_bytes(hashlib.blake2b(x.tobytes(), digest_size=8).digest())
    return np.random.default_rng(seed).uniform(-1, 1, count)


def wavy(x, count):
    return np.sin(1e9 * (x @ np.sqrt(np.arange(2, len(x) + 2))) + np.arange(count) ** 2)


def stepped(x, count):
    """Level between jumps, which come a few thousandths apart."""
    return hashed(np.floor(300 * x) + 0.0, count)


class Result(NamedTuple):
    is_right: bool
    claims: bool
    calls: int
    after_arrival: int


def solve(build, roughness, level, jac, seed):
    random = np.random.default_rng(seed)
    problem = build(random, int(random.integers(2, 7)))
    units, gaps = 10 ** (seed % 2 * random.uniform(-3, 3, len(problem.start))), []
    height = 10 ** random.uniform(-3, 3)

    def fun(x):
        value, grad = problem.fun(x / units)
        errors = level * value * roughness(x / units, 1 + len(x))
        gaps.append(value / problem.least - 1)
        both = height * (value + errors[0]), height * (grad + errors[1:]) / units
        return both if jac is True else both[0]

    solution = js.minimize(fun, problem.start * units, jac=jac, max_evaluations=50_000)
    allowed = max(ARRIVAL * level, 1e-9)
    is_right = problem.fun(solution.x / units)[0] / problem.least - 1 <= allowed
    arrival = next((count for count, gap in enumerate(gaps) if gap <= allowed), len(gaps))
    return Result(is_right, bool(solution.success), len(gaps), len(gaps) - arrival)


def predator_and_prey(seed, rtol):
    """Residuals through ``solve_ivp``, the same with a tight tolerance, and a start."""
    random, times = np.random.default_rng(seed), np.linspace(0, 8, 25)
    truth = np.array([1.0, 0.1, 1.5, 0.075]) * random.uniform(0.8, 1.25, 4)

    def path(rates, rtol):
        def change(_, z):
            return z[0] * (rates[0] - rates[1] * z[1]), z[1] * (rates[3] * z[0] - rates[2])

        return scipy.integrate.solve_ivp(
            change, (0, 8), [10, 5], t_eval=times, rtol=rtol, atol=rtol
        ).y

    counts = random.normal(path(truth, 1e-10), 0.5)
    residuals = (lambda x, rtol=each: (path(x, rtol) - counts).ravel() for each in (rtol, 1e-11))
    return *residuals, truth * random.uniform(0.93, 1.07, 4)


def cases(seeds):
    return itertools.product((bowl, valley, from_a_saddle, ring), (hashed, wavy, stepped), seeds)


def run(options):
    def row(jac, level):
        results = [
            solve(build, roughness, level, jac, seed)
            for build, roughness, seed in cases(range(2 if options.quick else 4))
        ]
        is_right, claims, calls, after = np.transpose(results)
        counts = len(results), is_right.sum(), claims.sum(), np.sum(claims > is_right)
        medians = (f"{np.median(each):.0f}" for each in (calls, after))
        return "Given" if jac is True else jac, f"{level:.0e}", *counts, *medians, after.max()

    header = ["Gradient", "Noise", "Solves", "Right", "Successes", "False", "Median calls"]
    header += ["After arrival", "At most"]
    rows = itertools.starmap(row, itertools.product((True, "2-point", "3-point"), LEVELS))
    table("Noise as a share of the value", header, rows)
