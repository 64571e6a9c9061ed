"""Small problems, where overhead is everything: single solves and first calls."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, is_minimum, timed, warm_times
from benchmarks.report import table
from benchmarks.solvers import ALL, JAX, OURS, Contest, Goal

GOAL = Goal(gtol=1e-6)
MAX_STEPS = 100_000
BFGS = "optimistix BFGS"
fun = js.problems.rosenbrock().fun


def is_solved(x):
    x = np.asarray(x)
    return is_minimum(scipy.optimize.rosen_der(x), lambda: scipy.optimize.rosen_hess(x), GOAL.gtol)


def single(options):
    sizes = (2, 100) if options.quick else (2, 10, 100, 1000)
    columns = []
    for size in sizes:
        contest, x0 = Contest(fun, (), GOAL), js.problems.rosenbrock(size).x0
        calls, slow, notes = {}, {}, {}
        for name in ALL:
            contest.compile(name, x0)
            call = functools.partial(contest.solve, name, x0, MAX_STEPS, 20)
            outcome, seconds = timed(call)
            notes[name] = "" if is_solved(outcome.x) else ", unsolved"
            if seconds < 2:
                calls[name] = call
            else:
                slow[name] = seconds
        for name in (OURS, BFGS) if size <= 100 else ():
            calls[f"{name}, called directly"] = functools.partial(
                JAX[name], fun, GOAL, x0, (), MAX_STEPS
            )
        times = warm_times(calls, seconds=4) | slow
        columns.append(
            {name: f"{duration(time)}{notes.get(name, '')}" for name, time in times.items()}
        )
    rows = [[name, *(column.get(name, "") for column in columns)] for name in columns[0]]
    table(
        "Rosenbrock from (−1.2, 1, …): warm time",
        ["Solver", *(f"n = {n}" for n in sizes)],
        rows,
    )


def busy(options):
    """LAPACK's threads wait for each other, so a solve can slow down far more than its share."""

    def warm():
        return warm_times(calls, seconds=4)

    contest, calls = Contest(fun, (), GOAL), {}
    for size in (64, 100):
        x0 = js.problems.rosenbrock(size).x0
        for name in (OURS, BFGS):
            contest.compile(name, x0)
            calls[size, name] = functools.partial(contest.solve, name, x0, MAX_STEPS)
    idle, spin = warm(), [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count())]
    try:
        loaded = warm()
    finally:
        for process in others:
            process.kill()
            process.wait()
    rows = ([*key, duration(idle[key]), f"{loaded[key] / idle[key]:.1f}"] for key in calls)
    table("With a busy process on every core", ["n", "Solver", "Idle", "Busy ÷ idle"], rows)


def _first_call(name):
    jax.config.update("jax_enable_x64", True)
    x0 = jax.block_until_ready(jnp.array([-1.2, 1]))
    return timed(JAX[name], fun, GOAL, x0, (), MAX_STEPS)[1]


def first_call(options):
    samples = [[in_new_process(_first_call, name) for name in (OURS, BFGS)] for _ in range(3)]
    ours, peer = np.median(samples, axis=0)
    row = [duration(ours), duration(peer), f"{ours / peer:.1f}"]
    table("The first call in a new process, n = 2", [OURS, BFGS, "Ratio"], [row])
