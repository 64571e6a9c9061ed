"""Control with a receding horizon, where each solve starts from the last solution as it is."""

import statistics

import numpy as np

from benchmarks.constrained import control
from benchmarks.harness import duration, timed
from benchmarks.report import table


def yard(knots, seed):
    """One to four discs lie across the straight line, on either side."""
    random = np.random.default_rng(seed)
    along = np.linspace(1, 9, random.integers(1, 5) + 2)[1:-1]
    along += 0.2 * random.normal(size=len(along))
    across = random.choice([-1, 1], len(along)) * random.uniform(0.3, 0.8, len(along))
    return control.obstacles(knots, np.stack([along, along + across], axis=1))


def ticks(program, knots, size, count=30, noise=0.01):
    """The program, solution and seconds of each tick, with the state one knot on and disturbed.

    The ``size`` entries of the first state are held by equal bounds.
    """
    solution, random = program.solve(), np.random.default_rng(0)
    width = (len(program.start) - 1) // knots
    for _ in range(count):
        state = np.asarray(solution.x)[width : width + size] + noise * random.normal(size=size)
        state = np.clip(state, *(side[width : width + size] for side in program.bounds))
        bounds = tuple(np.concatenate([state, side[size:]]) for side in program.bounds)
        moved = program._replace(bounds=bounds)
        solution, seconds = timed(lambda moved=moved, last=solution: moved.solve(last))
        yield moved, solution, seconds


def run(options):
    def row(name, program, knots, size, count=30):
        _, solutions, times = zip(*ticks(program, knots, size, count), strict=True)
        steps = [int(each.steps) if each.success else np.inf for each in solutions]
        solved, (cold, seconds) = list(filter(np.isfinite, steps)), timed(program.solve)
        warm = f"{len(solved)} of {count}", np.median(steps), max(solved)
        tick = statistics.median(times)
        return name, knots, *warm, int(cold.steps), duration(tick), f"{tick / seconds:.2f}"

    def rows():
        sizes = 4, 2, 3, 2, 2, 3
        for build, size in zip(control.FAMILY, sizes, strict=True):
            for knots in (25, 100, 300)[: 1 if options.quick else None]:
                # A rocket that is disturbed at full thrust can no longer land.
                count = min(knots // 7, 30) if build is control.rocket else 30
                yield row(build.__name__, build(knots), knots, size, count)
        for seed, knots in enumerate(range(40, 60 if options.quick else 200, 20)):
            yield row(f"yard {seed}", yard(knots, seed), knots, 3)

    header = "Problem, Knots, Successes, Median steps, Most, Cold start's, Median time, ÷ cold"
    table("Solves with a receding horizon", header.split(", "), rows())
