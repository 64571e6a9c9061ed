"""Charges on a sphere, from a ring on its equator, which is a saddle."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.constrained.cutest import outcome
from benchmarks.constrained.solvers import COMPILED, DIRECT, SOLVERS
from benchmarks.constrained.task import Task
from benchmarks.harness import duration
from benchmarks.report import table

WITH_PEERS = 4, 12, 30, 60, 100


def ring(count):
    first, second = np.triu_indices(count, 1)

    def energy(x):
        x = x.reshape(count, 3)
        return jnp.sum(jax.lax.rsqrt(jnp.sum((x[first] - x[second]) ** 2, axis=1)))

    def radii(x):
        return jnp.sum(x.reshape(count, 3) ** 2, axis=1) - 1

    angles = 2 * np.pi * np.arange(count) / count
    start = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]).ravel()
    return Task(f"{count} charges", energy, radii, count, start)


def _end(count, solver):
    jax.clear_caches()
    task = ring(count)
    task.seconds = 60
    return outcome(task, SOLVERS[solver](task), task.x0)


def run(options):
    counts = WITH_PEERS[:2] if options.quick else range(4, 101)
    ends = {count: _end(count, DIRECT) for count in counts}
    missed = [n for n, end in ends.items() if not (end.claims_success and end.verdict == "minimum")]
    seconds = [end.seconds for end in ends.values()]
    table(
        "The Thomson problem from a ring",
        ["Sizes", "Certified, and a minimum for NumPy", "Missed", "Median time", "Longest"],
        [
            [
                len(ends),
                len(ends) - len(missed),
                missed,
                *map(duration, np.quantile(seconds, [0.5, 1])),
            ]
        ],
    )

    def cell(count, solver):
        end = ends[count] if solver == DIRECT else _end(count, solver)
        return f"{end.value:.6g}, {end.verdict}" + ", success" * end.claims_success

    shown = [count for count in WITH_PEERS if count in ends]
    solvers = [DIRECT] if options.alone else [name for name in SOLVERS if name != COMPILED]
    table(
        "Where each solver ends",
        ["Charges", *solvers],
        ([count, *(cell(count, solver) for solver in solvers)] for count in shown),
    )
