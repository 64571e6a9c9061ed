"""``least_squares`` on generated data: two saddles, a network and a large fit."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, peak_gigabytes, timed
from benchmarks.report import table
from benchmarks.solvers import OURS, Contest, Goal
from benchmarks.workloads import jobs
from benchmarks.workloads.race import NETWORK_SECONDS


def _optimistix(residuals, x0, args=None):
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return optimistix.least_squares(residuals, solver, x0, args, throw=False)


def saddles(options):
    times, random = np.linspace(0, 5, 50), np.random.default_rng(0)
    counts = 3 * np.exp(-0.4 * times) + 2 * np.exp(-3 * times)
    matrix = random.normal(size=(8, 2)) @ random.normal(size=(2, 6))
    cases = {
        "Two exponentials, from equal rates and amplitudes": (
            lambda x, _=None: jnp.exp(-times[:, None] * x[2:]) @ x[:2] - counts,
            np.ones(4),
        ),
        "An 8 × 6 matrix of rank 2, from zero": (
            lambda x, _=None: (x[:16].reshape(8, 2) @ x[16:].reshape(2, 6) - matrix).ravel(),
            np.zeros(28),
        ),
    }

    def row(name, residuals, x0):
        ours, peer = js.least_squares(residuals, x0), _optimistix(residuals, jnp.asarray(x0))
        ends = [(ours.x, ours.success)]
        for method in ("trf", "lm"):
            jacobian = jax.jit(jax.jacfwd(residuals))
            result = scipy.optimize.least_squares(residuals, x0, jacobian, method=method)
            ends.append((result.x, result.success))
        ends.append((peer.value, peer.result == optimistix.RESULTS.successful))
        words = {True: "success", False: "failure"}
        return name, *(f"{np.sum(residuals(x) ** 2) / 2:.3g}, {words[bool(s)]}" for x, s in ends)

    header = ["The minimum is 0", OURS, "SciPy, trf", "SciPy, lm", "optimistix"]
    table("Fits that pass a saddle", header, (row(name, *case) for name, case in cases.items()))


def network(options):
    def stop_when_late(_):
        if time.perf_counter() > deadline:
            raise StopIteration

    def row(dtype):
        nonlocal deadline
        with jax.enable_x64(dtype == "float64"):
            fun, x0, args = jobs.network_residuals(np.random.default_rng(0))
            solve = functools.partial(js.least_squares, fun, x0, args=args, callback=stop_when_late)
            compiling = timed(solve)[1]
            deadline = time.perf_counter() + NETWORK_SECONDS - 1  # The rest is for the verdict.
            solution, seconds = timed(solve)
            loss = jobs.network(np.random.default_rng(0)).fun
            contest = Contest(loss, args, Goal(gtol=0))
            peer = contest.solve_by_clock("optax.lbfgs", x0, 10**8, NETWORK_SECONDS)[0]
            losses = (f"{loss(x, *args):.1e}" for x in (solution.x, peer.x))
            status = js.Status(int(solution.status)).name
            return dtype, *losses, f"{status} at {duration(seconds)}", duration(compiling)

    deadline = 0
    header = ["Precision", OURS, "optax.lbfgs", "Our ending", "Our compile"]
    table(f"The network's loss after {NETWORK_SECONDS} s", header, map(row, ("float64", "float32")))


def _large_fit(size):
    """Each of ``size`` positive gains is seen in ten noisy products with another."""

    def residuals(gains, first, second, observed):
        return gains[first] * gains[second] - observed

    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    truth = random.uniform(0.5, 2, size)
    first, second = np.arange(10 * size) % size, random.integers(size, size=10 * size)
    args = jax.device_put((first, second, random.normal(truth[first] * truth[second], 0.01)))
    solve = functools.partial(js.least_squares, residuals, np.ones(size), args=args)
    compiling = timed(functools.partial(solve, max_steps=0))[1]
    solution, warm = timed(solve)
    return [
        f"{10 * size:,} × {size:,}",
        js.Status(int(solution.status)).name,
        f"{np.std(solution.x - truth):.1e}",
        duration(warm),
        duration(compiling),
        f"{peak_gigabytes():.2f} GB",
    ]


def large(options):
    header = ["Jacobian", "Status", "Error of the gains", "Warm", "First verdict", "Memory"]
    table("A matrix-free fit", header, [in_new_process(_large_fit, 10 ** (5 - options.quick))])
