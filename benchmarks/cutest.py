"""The unconstrained CUTEst problems of sif2jax, judged by NumPy."""

import functools
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import general_loops, is_minimum
from benchmarks.report import table
from benchmarks.solvers import ALL, DIRECT, JAX, OURS, SCIPY, Contest, Goal

GTOL = 1e-6


class Result(NamedTuple):
    solved: bool
    claims_success: bool
    steps: int
    value: float
    seconds: float
    compile_seconds: float
    is_settled_at_once: bool = False


def problems(smallest, largest):
    import sif2jax  # It takes a minute to import.

    by_name = {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}
    return [problem for problem in by_name.values() if smallest <= problem.y0.size <= largest]


def compete(problem, names, max_steps, seconds, is_moved=False):
    contest = Contest(lambda x: problem.objective(x, problem.args), (), Goal(GTOL))
    x0 = jnp.asarray(problem.y0, float)
    if is_moved:
        draws = np.random.default_rng(list(problem.name.encode())).normal(size=x0.shape)
        x0 += draws * jnp.abs(x0) / 5

    def hessian(x):
        if len(x) <= 200:
            return contest.hessian(x)
        return np.array([contest.product(x, unit) for unit in np.eye(len(x))])

    results = {}
    for name in names:
        compile_seconds = contest.compile(name, x0)
        with general_loops() as general:
            outcome, elapsed = contest.solve_within(name, x0, max_steps, seconds)
        value, gradient = contest.value_and_grad(outcome.x)
        valid = is_minimum(gradient, functools.partial(hessian, outcome.x), GTOL)
        results[name] = Result(
            solved=valid and elapsed <= seconds,
            claims_success=bool(outcome.claims_success) and (elapsed <= seconds or not valid),
            steps=int(outcome.steps),
            value=float(value),
            seconds=elapsed,
            compile_seconds=compile_seconds,
            is_settled_at_once=name == DIRECT and not general.called,
        )
    jax.clear_caches()
    return results


def run_all(chosen, names, max_steps, seconds, log, is_moved=False):
    results = {}
    for problem in chosen:
        results[problem.name] = compete(problem, names, max_steps, seconds, is_moved)
        log.write_text(json.dumps(results))
    return results


def summarize(title, results):
    """The first solver is the one that the others are compared with."""
    ours = next(iter(next(iter(results.values()))))

    def row(name):
        own = [result[name] for result in results.values()]
        pairs = [(r[ours], r[name]) for r in results.values() if r[ours].solved and r[name].solved]
        gaps = [(a.value - b.value) / max(1, abs(b.value)) for a, b in pairs]
        steps = [max(a.steps, 1) / max(b.steps, 1) for a, b in pairs]
        seconds = [a.seconds / b.seconds for a, b in pairs]
        return [
            name,
            sum(result.solved for result in own),
            sum(result.claims_success and not result.solved for result in own),
            *(f"{np.exp(np.mean(np.log(ratios))):.2f}" for ratios in (steps, seconds)),
            np.sum(np.less(gaps, -1e-6)),
            np.sum(np.greater(gaps, 1e-6)),
            f"{np.median([r.compile_seconds for r in own]):.1f} s" if name in JAX else "",
        ]

    header = [
        "Solver",
        "Solved",
        "False successes",
        "Our steps ÷ its",
        "Our time ÷ its",
        "We end lower",
        "We end higher",
        "Median compile",
    ]
    names = list(next(iter(results.values())))
    width = len(header) if len(names) > 1 else 3
    table(title, header[:width], (row(name)[:width] for name in names))
    if settled := sum(r[DIRECT].is_settled_at_once for r in results.values() if DIRECT in r):
        table(
            "The direct call", ["Problems", "Settled by the strict test"], [[len(results), settled]]
        )
    for problem, result in results.items():
        if not result[ours].solved:
            winners = [name for name in result if result[name].solved]
            print(f"- {problem} is unsolved; solved by {', '.join(winners) or 'none'}")


def draw_profile(results, path):
    """Dolan and Moré's performance profile, by warm time."""
    from matplotlib.figure import Figure

    names = list(next(iter(results.values())))
    seconds = np.array(
        [[r.seconds if r.solved else np.nan for r in row.values()] for row in results.values()]
    )
    ratios = seconds / np.fmin.reduce(seconds, axis=1, keepdims=True)
    factors = np.logspace(0, 4, 200)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, column in zip(names, ratios.T, strict=True):
        shares = np.mean(column[:, None] <= factors, axis=0)
        ax.step(factors, shares, where="post", label=name, linewidth=2.5 if name == OURS else 1.2)
    ax.set(
        xscale="log", ylim=(0, 1), xlabel="warm time ÷ the fastest solver's", ylabel="share solved"
    )
    ax.legend(loc="lower right", ncols=2, fontsize="small")
    figure.savefig(path, dpi=100)


def small(options):
    chosen = problems(1, 200)[:: 12 if options.quick else 1]
    names = (DIRECT,) if options.alone else (*ALL, DIRECT)
    results = run_all(chosen, names, 1000, 10, options.output / "cutest_small.json")
    summarize(f"CUTEst, n ≤ 200: {len(chosen)} problems, 1,000 steps, 10 s", results)
    draw_profile(results, options.output / "profile.png")


def moved(options):
    """Each variable is moved by about a fifth of its size."""
    chosen = problems(1, 200)[:: 12 if options.quick else 1]
    names = (DIRECT,) if options.alone else (DIRECT, *SCIPY)
    results = run_all(chosen, names, 1000, 10, options.output / "cutest_moved.json", is_moved=True)
    summarize(f"CUTEst, n ≤ 200, from moved starts: {len(chosen)} problems", results)


def large(options):
    chosen = problems(1001, 5000)[:: 12 if options.quick else 1]
    names = (DIRECT,) if options.alone else (OURS, "trust-krylov", "L-BFGS-B")
    results = run_all(chosen, names, 10**6, 4, options.output / "cutest_large.json")
    summarize(f"CUTEst, 1,000 < n ≤ 5,000: {len(chosen)} problems, 4 s", results)
