"""The first call of ``find_minima``, beside a loop of SciPy's L-BFGS-B."""

import time

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process
from benchmarks.landscape import surfaces
from benchmarks.report import table


def seven_atoms(random, count):
    return surfaces.lennard_jones, random.uniform(-1.2, 1.2, (count, 7, 3)), ()


def three_components(random, count):
    samples, starts = surfaces.mixture_problem(random, count)
    return surfaces.mixture, starts, (samples,)


def by_lbfgsb(fun, starts, args):
    unflatten = ravel_pytree(jax.tree.map(lambda rows: rows[0], starts))[1]
    loss = jax.jit(jax.value_and_grad(lambda x: fun(unflatten(x), *args)))
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(starts)])
    return min(scipy.optimize.minimize(loss, x, jac=True, method="L-BFGS-B").fun for x in rows)


def first_call(problem, count, is_ours):
    jax.config.update("jax_enable_x64", True)
    fun, starts, args = problem(np.random.default_rng(1), count)
    jax.block_until_ready(jax.device_put(0.0))
    started = time.perf_counter()
    if not is_ours:
        return by_lbfgsb(fun, starts, args), time.perf_counter() - started
    minima = js.find_minima(fun, starts, args=args)
    return (len(minima), minima.failures, minima.values[0]), time.perf_counter() - started


def run(options):
    def row(name, problem, count):
        runs = [
            [in_new_process(first_call, problem, count, own) for own in (True, False)]
            for _ in range(1 if options.quick else 3)
        ]
        ((minima, failures, lowest), _), (their_lowest, _) = runs[0]
        ours, theirs = np.median([[seconds for _, seconds in pair] for pair in runs], axis=0)
        values = f"{lowest:.7g}", f"{their_lowest:.7g}"
        return name, count, minima, failures, *values, duration(ours), f"{ours / theirs:.2f}"

    problems = ("Seven atoms", seven_atoms), ("Mixture", three_components)
    header = [
        "Problem",
        "Starts",
        "Minima",
        "Failures",
        "Lowest",
        "L-BFGS-B's",
        "Time",
        "÷ L-BFGS-B",
    ]
    table(
        "The first call", header, (row(*each, count) for each in problems for count in (500, 2000))
    )
