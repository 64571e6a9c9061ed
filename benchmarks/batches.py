"""Thousands of small solves under ``jit(vmap(...))``, beside optimistix at its best.

Times are CPU seconds. Each program is compiled in a process of its own.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxsaddle as js
from benchmarks.harness import cpu_seconds, in_new_process
from benchmarks.report import table

TOLERANCE = 1e-10


class Batch(NamedTuple):
    """``ours`` and ``peer`` take one member's data. ``value`` judges a point on those data."""

    data: np.ndarray
    ours: Callable
    peer: Callable
    value: Callable


def _bfgs(fun, x0, data):
    solver = optimistix.BFGS(TOLERANCE, TOLERANCE)
    return optimistix.minimise(fun, solver, x0, data, max_steps=5000, throw=False).value


def peaks(random, count=10_000):
    times, start = np.linspace(-4, 4, 64), np.array([1.0, 0, 1])
    solver = optimistix.LevenbergMarquardt(TOLERANCE**0.8, TOLERANCE**0.8)

    def residuals(x, counts):
        return x[0] * jnp.exp(-(((times - x[1]) / x[2]) ** 2) / 2) - counts

    height, centre, width = random.uniform([1, -1, 0.5], [3, 1, 1.5], (count, 3)).T[..., None]
    return Batch(
        random.normal(height * np.exp(-(((times - centre) / width) ** 2) / 2), 0.05),
        lambda counts, **settings: js.least_squares(residuals, start, args=(counts,), **settings),
        lambda y: optimistix.least_squares(residuals, solver, start, y, throw=False).value,
        lambda x, counts: jnp.sum(residuals(x, counts) ** 2) / 2,
    )


def regressions(random, count=2000):
    features, start = jnp.asarray(random.normal(size=(200, 8))), np.zeros(8)

    def loss(weights, signs):
        return jnp.sum(jax.nn.softplus(-signs * (features @ weights))) + weights @ weights / 2

    logits = random.normal(size=(count, 8)) @ np.asarray(features).T
    return Batch(
        np.sign(random.logistic(logits)),
        lambda signs, **settings: js.minimize(loss, start, args=(signs,), **settings),
        lambda signs: _bfgs(loss, start, signs),
        loss,
    )


def _valleys(random, size):
    def valley(x, _=None):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Batch(
        random.uniform(-2, 2, (2000, size)),
        lambda x0, **settings: js.minimize(valley, x0, **settings),
        lambda x0: _bfgs(valley, x0, None),
        valley,
    )


BATCHES = {
    "10,000 peak fits": peaks,
    "2,000 logistic regressions": regressions,
    "2,000 Rosenbrock starts, n = 2": lambda random: _valleys(random, 2),
    "2,000 Rosenbrock starts, n = 10": lambda random: _valleys(random, 10),
}
PROGRAMS = {
    "default": lambda batch: jax.vmap(lambda data: batch.ours(data).x),
    "strict": lambda batch: jax.vmap(lambda data: batch.ours(data, strict=True).x),
    "peer vmap": lambda batch: jax.vmap(batch.peer),
    "peer map": lambda batch: lambda data: jax.lax.map(batch.peer, data),
}


class Run(NamedTuple):
    compiling: float
    warm: float
    result: float


def _measured(program, data):
    jax.jit(jnp.linalg.eigh)(jnp.eye(3))  # The first compilation of a process also starts XLA.
    compiled, compiling = cpu_seconds(lambda: jax.jit(program).lower(data).compile())
    deadline, times = time.perf_counter() + 1, []
    while len(times) < 5 or time.perf_counter() < deadline:
        result, seconds = cpu_seconds(lambda: compiled(data))
        times.append(seconds)
    return compiling, min(times), result


def solving(name, program):
    """Its result is the mean of the values reached."""
    jax.config.update("jax_enable_x64", True)
    batch = BATCHES[name](np.random.default_rng(0))
    *times, x = _measured(PROGRAMS[program](batch), jnp.asarray(batch.data))
    return Run(*times, float(jnp.mean(jax.vmap(batch.value)(x, batch.data))))


def differentiating(name, program):
    """The gradient of a sum over 32 solves. Its result is that gradient's norm."""
    jax.config.update("jax_enable_x64", True)
    batch = BATCHES[name](np.random.default_rng(0), count=32)
    solve = PROGRAMS[program](batch)
    *times, grad = _measured(jax.grad(lambda data: jnp.sum(solve(data) ** 2)), batch.data)
    return Run(*times, float(jnp.linalg.norm(grad)))


def _warm_row(name, runs):
    ours, best = runs["default"], min(runs["peer vmap"].warm, runs["peer map"].warm)
    values = (f"{runs[program].result:.6g}" for program in ("default", "peer vmap"))
    return name, f"{1e3 * ours.warm:.1f}", f"{1e3 * best:.1f}", f"{ours.warm / best:.2f}", *values


def _compile_row(name, runs):
    seconds = [runs[program].compiling for program in ("default", "strict", "peer vmap")]
    return name, *(f"{each:.1f}" for each in seconds), f"{seconds[1] / seconds[2]:.2f}"


def run(options):
    names = [*BATCHES][:: 4 if options.quick else 1]
    runs = {
        n: {program: in_new_process(solving, n, program) for program in PROGRAMS} for n in names
    }
    ratios = [
        r["default"].warm / min(r["peer vmap"].warm, r["peer map"].warm) for r in runs.values()
    ]
    mean = "Geometric mean", "", "", f"{np.exp(np.mean(np.log(ratios))):.2f}", "", ""
    header = ["Batch", "Ours, ms", "optimistix, ms", "Ratio", "Our mean f", "Its mean f"]
    table("Batches, warm", header, [*map(_warm_row, runs, runs.values()), mean])
    header = ["Batch", "Default, s", "`strict=True`, s", "optimistix, s", "Strict ÷ optimistix"]
    table("Batches, compiling", header, map(_compile_row, runs, runs.values()))


def gradients(options):
    def row(name):
        ours, peer = (in_new_process(differentiating, name, p) for p in ("strict", "peer vmap"))
        assert np.isclose(ours.result, peer.result, rtol=1e-4), (ours, peer)
        compiling = f"{ours.compiling:.1f}", f"{ours.compiling / peer.compiling:.2f}"
        label = "32 " + name.partition(" ")[2]
        return label, *compiling, f"{1e3 * ours.warm:.2f}", f"{ours.warm / peer.warm:.2f}"

    header = ["Solves", "Compiling, s", "Compiling ÷ optimistix", "Warm, ms", "Warm ÷ optimistix"]
    table("A gradient through solves with `strict=True`", header, map(row, [*BATCHES][:2]))


def _compiling_one(name):
    jax.config.update("jax_enable_x64", True)
    batch = BATCHES[name](np.random.default_rng(0))
    return _measured(lambda data: batch.ours(data).x, jnp.asarray(batch.data[0]))[0]


def compiling(options):
    """One member of each batch, with every default."""
    rows = ([name, f"{in_new_process(_compiling_one, name):.1f}"] for name in BATCHES)
    table("Compiling one solve with every default", ["One of", "Seconds"], rows)
