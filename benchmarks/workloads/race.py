"""Each solver runs each job in a new process. A peer stops as soon as it is as low as we end."""

import functools
import json
import math
from typing import NamedTuple

import jax
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, table, timed, warm_times
from benchmarks.solvers import OURS, Contest, Goal
from benchmarks.workloads.jobs import JOBS, network

PEERS = ("L-BFGS-B", "optax.lbfgs", "optimistix BFGS", "optimistix L-BFGS")
MARGINS = {"float32": 1e-5, "float64": 1e-9}  # Of our value, for a peer to count as low.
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
    result, first = timed(call)
    return result, first, warm_times({"": call}, seconds=0.5, rounds=3)[""]


def _ours(make, dtype):
    fun, x0, args = _build(make, dtype)
    solution, *times = _first_and_warm(lambda: js.minimize(fun, x0, args=args))
    return Run(*times, float(solution.value), js.Status(int(solution.status)).name)


def _peer(name, make, dtype, target):
    fun, x0, args = _build(make, dtype)
    contest = Contest(fun, args, Goal(gtol=0, value=target))
    outcome, *times = _first_and_warm(functools.partial(contest.solve, name, x0, MAX_STEPS))
    value = float(contest.value_and_grad(outcome.x, *args)[0])
    return Run(*times, value, "as low" if outcome.claims_success else "higher")


def _race(make, dtype):
    ours = in_new_process(_ours, make, dtype)
    target = ours.value + MARGINS[dtype] * abs(ours.value)
    return {OURS: ours} | {name: in_new_process(_peer, name, make, dtype, target) for name in PEERS}


def _network_losses(dtype):
    fun, x0, args = _build(network, dtype)
    cells = []
    for name in (OURS, *PEERS):
        contest = Contest(fun, args, Goal(gtol=None if name == OURS else 0))
        outcome, seconds = contest.solve_by_clock(name, x0, 10**8, NETWORK_SECONDS)
        early = f" (stops at {duration(seconds)})" * (seconds < 0.9 * NETWORK_SECONDS)
        cells.append(f"{contest.value_and_grad(outcome.x, *args)[0]:.1e}{early}")
    return cells


def _row(job, runs):
    def times(run):
        if run.ending == "higher":
            return f"{duration(run.first)} / ends {run.value - ours.value:.1g} higher"
        return f"{duration(run.first)} / {duration(run.warm)}"

    ours = runs[OURS]
    fastest = min((run.warm for run in runs.values() if run.ending == "as low"), default=math.inf)
    return [
        job,
        f"{ours.value:.7g}, {ours.ending}",
        *map(times, runs.values()),
        f"{ours.first / runs['optax.lbfgs'].first:.1f}",
        f"{ours.warm / fastest:.2g}" if fastest < math.inf else "",
    ]


def run(options):
    header = ["Job", "Our value", OURS, *PEERS, "First call ÷ optax's", "Warm ÷ the fastest peer"]
    for dtype in MARGINS:
        jobs = [*JOBS][:: 4 if options.quick else 1]
        results = {job: _race(JOBS[job], dtype) for job in jobs}
        (options.output / f"workloads_{dtype}.json").write_text(json.dumps(results))
        title = f"Real jobs in {dtype}: first call / warm"
        table(title, header, (_row(job, runs) for job, runs in results.items()))
    rows = ([dtype, *in_new_process(_network_losses, dtype)] for dtype in MARGINS)
    table(f"The network's loss after {NETWORK_SECONDS} s", ["Precision", OURS, *PEERS], rows)
