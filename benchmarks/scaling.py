"""Time and memory against size: a chain of coupled double wells, from the saddle at zero."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, peak_gigabytes, timed
from benchmarks.report import table


def coupled_wells(x):
    return jnp.sum((x**2 - 1) ** 2) + 0.1 * jnp.sum(jnp.diff(x) ** 2)


def _measure(size):
    jax.config.update("jax_enable_x64", True)
    solve = functools.partial(js.minimize, coupled_wells, jnp.zeros(size))
    first = timed(solve)[1]
    solution, warm = timed(solve)
    x = np.asarray(solution.x)
    gradient = 4 * x * (x**2 - 1) - 0.2 * np.diff(np.diff(x), prepend=0, append=0)
    # The coupling is convex, so wells that all curve upward prove a minimum.
    checked = np.linalg.norm(gradient) <= solution.certificate.gtol and np.all(3 * x**2 > 1)
    verdict = js.Status(int(solution.status)).name if checked else "wrong"
    bound = float(solution.certificate.lower_bound)
    return verdict, bound, int(solution.hessian_products), warm, first - warm, peak_gigabytes()


def run(options):
    rows = []
    for size in (10**4, 10**5) if options.quick else (10**5, 10**6):
        verdict, bound, products, warm, compiling, memory = in_new_process(_measure, size)
        times = map(duration, (warm, warm / products, compiling))
        rows.append([f"{size:,}", verdict, f"{bound:.2f}", products, *times, f"{memory:.2f} GB"])
    header = ["n", "Status", "Lower bound", "Products", "Warm", "Per product", "Compile", "Memory"]
    table("Coupled double wells from the saddle at zero", header, rows)
