"""Small problems, where overhead is everything: single solves, batches and first calls."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, is_minimum, table, timed, warm_times
from benchmarks.solvers import ALL, JAX, OURS, Contest, Goal, Outcome

GOAL = Goal(gtol=1e-6)
MAX_STEPS = 100_000
BFGS = "optimistix BFGS"
OWN_RULE = "optimistix BFGS, by its own stopping rule"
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
            {
                name: f"{duration(time)} ({time / times[OURS]:.2f}){notes.get(name, '')}"
                for name, time in times.items()
            }
        )
    rows = [[name, *(column.get(name, "") for column in columns)] for name in columns[0]]
    table(
        "Rosenbrock from (−1.2, 1, …): warm time (÷ ours)",
        ["Solver", *(f"n = {n}" for n in sizes)],
        rows,
    )


@jax.jit
@jax.vmap
def _bfgs_by_its_own_rule(x0):
    """A few starts that stall above the gradient norm hold up a batch; this rule ends them."""
    solver = optimistix.BFGS(rtol=1e-9, atol=1e-9)
    solution = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=4000, throw=False)
    return Outcome(
        solution.value,
        solution.stats["num_steps"],
        solution.result == optimistix.RESULTS.successful,
    )


def batch(options):
    rows = []
    for size in (2, 10):
        contest = Contest(fun, (), GOAL)
        starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (2000, size)))
        calls = {
            name: functools.partial(
                jax.jit(jax.vmap(contest.jitted[name], (0, None, None))), starts, (), 1000
            )
            for name in (OURS, BFGS)
        }
        calls[OWN_RULE] = functools.partial(_bfgs_by_its_own_rule, starts)
        firsts = {name: timed(call) for name, call in calls.items()}
        times = warm_times(calls, seconds=4)
        for name, (outcome, first) in firsts.items():
            solved = sum(map(is_solved, np.asarray(outcome.x)))
            rows.append(
                [
                    size,
                    name,
                    solved,
                    duration(times[name]),
                    f"{times[name] / min(times[BFGS], times[OWN_RULE]):.2f}",
                    duration(first - times[name]),
                ]
            )
    table(
        "2,000 starts in [−2, 2]ⁿ under vmap",
        ["n", "Solver", "Solved", "Warm", "÷ the faster BFGS", "Compile"],
        rows,
    )
    _certify_batch()


def _certify_batch():
    def certify(x):
        return js.certify(fun, x)

    points = jnp.ones((64, 300))
    mapped = {"vmap": jax.vmap(certify), "lax.map": functools.partial(jax.lax.map, certify)}
    calls = {name: functools.partial(jax.jit(each), points) for name, each in mapped.items()}
    jax.block_until_ready([call() for call in calls.values()])
    times = warm_times(calls)
    table("`certify` at 64 minima, n = 300", [*times], [map(duration, times.values())])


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
