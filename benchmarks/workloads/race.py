"""Each solver runs each job in a new process. A peer stops as soon as it is as low as we end."""

import functools
import json
import math
from typing import NamedTuple

import jax
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, timed, warm_times
from benchmarks.report import table
from benchmarks.solvers import OURS, Contest, Goal
from benchmarks.workloads.jobs import JOBS, network

PEERS = ("L-BFGS-B", "optax.lbfgs", "optimistix BFGS", "optimistix L-BFGS")
MARGINS = {"float32": 1e-5, "float64": 1e-9}  # Of our value, for a peer to count as low.
UNDER_JIT = "jaxsaddle under jit"
MAX_STEPS = 5000
NETWORK_SECONDS = 10


class Run(NamedTuple):
    first: float
    warm: float
    value: float
    ending: str


def _build(make, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    return jax.block_until_ready(make(np.random.default_rng(0)))


def _first_and_warm(call):
    """One repeat is enough for a call that takes seconds."""
    (result, first), second = timed(call), timed(call)[1]
    return result, first, second if second > 1 else warm_times({"": call}, 0.5, rounds=3)[""]


def _ours(make, dtype):
    fun, x0, args = _build(make, dtype)
    solution, first = timed(lambda: js.minimize(fun, x0, args=args))
    return Run(first, math.nan, float(solution.value), js.Status(int(solution.status)).name)


def _ours_under_jit(make, dtype):
    fun, x0, args = _build(make, dtype)
    solve = functools.partial(Contest(fun, args, Goal(gtol=None)).solve, OURS, x0, MAX_STEPS)
    return Run(*_first_and_warm(solve)[1:], math.nan, "")


def _peer(name, make, dtype, target):
    fun, x0, args = _build(make, dtype)
    contest = Contest(fun, args, Goal(gtol=0, value=target))
    outcome, *times = _first_and_warm(functools.partial(contest.solve, name, x0, MAX_STEPS))
    value = float(contest.value_and_grad(outcome.x, *args)[0])
    return Run(*times, value, "as low" if outcome.claims_success else "higher")


def _race(make, dtype, is_whole):
    """Unless it ``is_whole``, only those that the first call is compared with."""
    runs = {OURS: in_new_process(_ours, make, dtype)}
    target = runs[OURS].value + MARGINS[dtype] * abs(runs[OURS].value)
    for name in PEERS if is_whole else PEERS[:2]:
        runs[name] = in_new_process(_peer, name, make, dtype, target)
    return runs | ({UNDER_JIT: in_new_process(_ours_under_jit, make, dtype)} if is_whole else {})


def _network_losses(dtype):
    fun, x0, args = _build(network, dtype)
    cells = []
    for name in (OURS, *PEERS):
        contest = Contest(fun, args, Goal(gtol=None if name == OURS else 0))
        outcome, seconds = contest.solve_by_clock(name, x0, 10**8, NETWORK_SECONDS)
        early = f" (stops at {duration(seconds)})" * (seconds < 0.9 * NETWORK_SECONDS)
        cells.append(f"{contest.value_and_grad(outcome.x, *args)[0]:.1e}{early}")
    return cells


def _first_calls(runs):
    ours, scipy = runs[OURS], runs["L-BFGS-B"]
    by_scipy = ours.first / scipy.first if scipy.ending == "as low" else math.nan
    return ours.first, ours.first / runs["optax.lbfgs"].first, by_scipy


def _compiled(runs):
    ours = runs[UNDER_JIT]
    fastest = min((run.warm for run in runs.values() if run.ending == "as low"), default=math.nan)
    return ours.first / runs["optax.lbfgs"].first, ours.warm, ours.warm / fastest


def _report(title, header, figures):
    """With a last row of geometric means. A blank is a peer that ends higher."""
    means = np.exp(np.nanmean(np.log(list(figures.values())), axis=0))
    rows = (
        [job, *("" if math.isnan(figure) else f"{figure:.3g}" for figure in row)]
        for job, row in (figures | {"Geometric mean": means}).items()
    )
    table(title, ["Job", *header], rows)


def _run(options, is_whole):
    for dtype in MARGINS:
        jobs = [*JOBS][:: 4 if options.quick else 1]
        results = {job: _race(JOBS[job], dtype, is_whole) for job in jobs}
        (options.output / f"workloads_{dtype}.json").write_text(json.dumps(results))
        figures = {f"{job}, {r[OURS].ending}": _first_calls(r) for job, r in results.items()}
        header = ["Seconds", "÷ optax.lbfgs", "÷ L-BFGS-B"]
        _report(f"The first direct call, in {dtype}", header, figures)
        if is_whole:
            header = ["First call ÷ optax.lbfgs", "Warm seconds", "÷ the fastest peer"]
            figures = {job: _compiled(runs) for job, runs in results.items()}
            _report(f"Under `jit`, in {dtype}", header, figures)


def first_calls(options):
    _run(options, is_whole=False)


def run(options):
    _run(options, is_whole=True)


def network_losses(options):
    rows = ([dtype, *in_new_process(_network_losses, dtype)] for dtype in MARGINS)
    table(f"The network's loss after {NETWORK_SECONDS} s", ["Precision", OURS, *PEERS], rows)
