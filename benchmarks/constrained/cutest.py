"""The small constrained problems of CUTEst, from the given starts and from moved ones."""

import json
import statistics
import time
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.constrained.solvers import COMPILED, DIRECT, SOLVERS
from benchmarks.constrained.task import cutest_problems, cutest_task
from benchmarks.harness import duration
from benchmarks.report import table


class Outcome(NamedTuple):
    verdict: str
    claims_success: bool
    value: float
    seconds: float


def outcome(task, solve, x0):
    started = time.perf_counter()
    try:
        x, claim = solve(x0)
    except (ValueError, RuntimeError, np.linalg.LinAlgError):  # SciPy raises on NaN.
        x, claim = np.full_like(x0, np.nan), False
    seconds = time.perf_counter() - started
    return Outcome(task.verdict(x), bool(claim), float(task.value_and_grad(x)[0]), seconds)


def measure(problem, solver):
    """The first call, which compiles all that it needs; the same again; and the moved start."""
    jax.clear_caches()
    task = cutest_task(problem)
    started = time.perf_counter()
    solve = SOLVERS[solver](task)
    setup = time.perf_counter() - started
    first = outcome(task, solve, task.x0)
    repeats = 3 if first.verdict == "minimum" else 0
    again = [outcome(task, solve, task.x0).seconds for _ in range(repeats)]
    return {
        "given": first._replace(seconds=first.seconds + setup),
        "warm": min(again, default=first.seconds),
        "moved": outcome(task, solve, task.moved_start()),
    }


def _run(options, name, solvers, stride):
    results = {solver: {} for solver in solvers}
    for problem in cutest_problems()[:: 20 if options.quick else stride]:
        for solver in solvers:
            results[solver][problem.name] = measure(problem, solver)
        (options.output / f"{name}.json").write_text(json.dumps(results))
    return results


def solved(options):
    peers = ["POUNCE", "SLSQP"] if options.alone else [*SOLVERS][2:]
    results = _run(options, "constrained", [DIRECT, *peers], stride=1)
    report_solved(results)
    report_speed({solver: results[solver] for solver in (DIRECT, "POUNCE")})


def speed(options):
    """Each problem takes half a minute to compile, so this takes every seventh."""
    results = _run(options, "constrained-speed", [COMPILED, "POUNCE"], stride=7)
    report_solved(results)
    report_speed(results)


def report_solved(results):
    def counts(runs, start):
        ends = [run[start] for run in runs.values()]
        claimed = [end.verdict for end in ends if end.claims_success]
        solved = sum(end.verdict == "minimum" for end in ends)
        certified = claimed.count("minimum")
        return solved, certified, claimed.count("saddle"), len(claimed) - certified

    count = len(next(iter(results.values())))
    for start in ("given", "moved"):
        table(
            f"{count} constrained problems, from the {start} starts",
            ["Solver", "Solved", "With success", "Success at a saddle", "Any false success"],
            ([solver, *counts(runs, start)] for solver, runs in results.items()),
        )


def report_speed(results):
    def is_solved(name):
        return all(runs[name]["given"].verdict == "minimum" for runs in results.values())

    names = list(filter(is_solved, results["POUNCE"]))

    def times(runs):
        first = statistics.geometric_mean(runs[name]["given"].seconds for name in names)
        return first, statistics.geometric_mean(runs[name]["warm"] for name in names)

    def row(solver):
        for own, peer in zip(times(results[solver]), times(results["POUNCE"]), strict=True):
            yield from (duration(own), f"{own / peer:.2f}")

    table(
        f"Geometric means over the {len(names)} problems that all solve",
        ["Solver", "First answer", "÷ POUNCE", "Warm", "÷ POUNCE"],
        ([solver, *row(solver)] for solver in results),
    )
