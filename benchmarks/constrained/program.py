"""A nonlinear program as both solvers take it, and their race from the same JAX functions."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxsaddle as js


class Program(NamedTuple):
    """Minimise ``cost`` within the ``bounds``, with ``rows`` within the ``limits``."""

    cost: Callable
    rows: Callable
    start: np.ndarray
    bounds: tuple
    limits: tuple

    def solve(self, start=None, **settings):
        return js.minimize(
            self.cost,
            self.start if start is None else start,
            bounds=js.Bounds(*self.bounds),
            constraints=js.Constraint(self.rows, *self.limits),
            **settings,
        )

    def violation(self, x):
        """Of the bounds and the limits, as a share of any that is larger than 1."""
        entries = np.concatenate([x, self.rows(x)])
        lower, upper = map(np.concatenate, zip(self.bounds, self.limits, strict=True))
        inside = np.clip(entries, lower, upper)
        return (np.abs(entries - inside) / np.maximum(np.abs(inside), 1)).max()


class Run(NamedTuple):
    success: bool
    value: float
    violation: float
    steps: int
    first: float
    warm: float


def _ours(program):
    def solve():
        solution = program.solve()
        return np.asarray(solution.x), bool(solution.success), int(solution.steps)

    return solve


def _pounce(program):
    """With its default tolerance, its own sparse derivatives, and at most a minute."""
    from pounce.jax import from_jax

    sides = dict(zip(("lb", "ub", "cl", "cu"), (*program.bounds, *program.limits), strict=True))
    sizes = {"n": len(program.start), "m": len(program.limits[0])}
    problem = from_jax(program.cost, program.rows, sparse=True, **sizes, **sides)
    problem.add_option("print_level", 0)
    problem.add_option("max_wall_time", 60.0)

    def solve():
        x, info = problem.solve(program.start)
        return x, info["status"] in (0, 1), info["iter_count"]

    return solve


SOLVERS = {"jaxsaddle": _ours, "POUNCE": _pounce}


def measure(solver, build, *arguments):
    """For a new process. The first answer includes all compiling, but not the imports."""
    jax.config.update("jax_enable_x64", True)
    if solver == "POUNCE":
        import pounce.jax  # noqa: F401
    program = build(*arguments)
    jax.block_until_ready(jax.numpy.zeros(1) + 1)
    started = time.process_time()
    solve = SOLVERS[solver](program)
    x, success, steps = solve()
    first, again = time.process_time() - started, []
    while success and first < 15 and sum(again) < 1 and len(again) < 5:
        started = time.process_time()
        solve()
        again.append(time.process_time() - started)
    value, violation = float(program.cost(x)), float(program.violation(x))
    return Run(success, value, violation, steps, first, min(again, default=np.nan))
