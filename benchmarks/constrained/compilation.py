"""The time to compile a constrained solve under ``jit``, and to run it then."""

import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.constrained.control import cart_pole
from benchmarks.constrained.program import Program
from benchmarks.harness import duration, in_new_process
from benchmarks.report import table


def hock_schittkowski_71():
    return Program(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        lambda x: jnp.stack([jnp.prod(x), x @ x]),
        np.array([1.0, 5, 5, 1]),
        bounds=(1, 5),
        limits=(np.array([25, 40]), np.array([np.inf, 40])),
    )


def _measure(build, arguments, strict):
    jax.config.update("jax_enable_x64", True)
    program = build(*arguments)

    def solve(start):
        solution = program.solve(start, strict=strict)
        return solution.x, solution.success

    started = time.process_time()
    compiled = jax.jit(solve).lower(program.start).compile()
    seconds, times = time.process_time() - started, []
    for _ in range(10):
        started = time.perf_counter()
        assert compiled(program.start)[1]
        times.append(time.perf_counter() - started)
    return duration(seconds), duration(min(times))


def run(options):
    def row(name, *case):
        cells = (in_new_process(_measure, *case, strict) for strict in (True, False))
        return [name, *(cell for pair in cells for cell in pair)]

    cases = [("HS71", hock_schittkowski_71, ()), ("Cart-pole, 25 knots", cart_pole, (25,))]
    header = ["Problem", "Compile, strict", "Warm, strict", "Compile, default", "Warm, default"]
    table("Constrained solves under `jit`", header, (row(*case) for case in cases))
