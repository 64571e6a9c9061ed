"""The two engines: what NumPy costs when warm, when a function moves to XLA, and many leaves."""

import contextlib
import functools
import io
import re
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, timed, warm_times
from benchmarks.report import table
from benchmarks.solvers import Contest, Goal
from jaxsaddle.__main__ import main as demo

CALLS = 2000
SIZE = 200


def _warm():
    jax.config.update("jax_enable_x64", True)
    fun, x0, *_ = js.problems.rosenbrock(2)
    calls = [
        lambda: js.minimize(fun, x0, gtol=1e-6, jit=False).x,
        functools.partial(Contest(fun, (), Goal(1e-6)).solve, "trust-exact", x0, 1000),
    ]
    jax.block_until_ready([call() for call in calls])
    return [*warm_times(dict(enumerate(calls))).values()]


def _many_calls(jit):
    jax.config.update("jax_enable_x64", True)
    fun, starts = js.problems.rosenbrock(2).fun, np.random.default_rng(0).uniform(-2, 2, (CALLS, 2))
    return timed(lambda: [js.minimize(fun, x0, jit=jit).x for x0 in starts])[1]


def _first_under_jit(leaves):
    """The function is the same for any number of leaves, which it joins at once."""

    def fun(x):
        return js.problems.rosenbrock().fun(jnp.concatenate(x))

    x0 = jax.block_until_ready(jnp.split(jnp.zeros(SIZE), leaves))
    return timed(jax.jit(lambda x0: js.minimize(fun, x0, max_steps=10)), x0)[1]


def _cpu_seconds(name):
    """After the imports."""
    readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    code = "".join(re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE))
    started = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        demo() if name == "demo" else exec(code, {})
    return time.process_time() - started


def run(options):
    flat, few, many = (in_new_process(_first_under_jit, leaves) for leaves in (1, 8, SIZE))
    pairs = {
        "Warm with `jit=False`, against trust-exact": in_new_process(_warm),
        f"{CALLS} calls, against `jit=True`": [
            in_new_process(_many_calls, j) for j in (None, True)
        ],
        "First call under `jit`, 8 leaves against one": (few, flat),
        f"First call under `jit`, {SIZE} leaves against one": (many, flat),
    }
    rows = ([name, duration(a), duration(b), f"{a / b:.2f}"] for name, (a, b) in pairs.items())
    table("The engines, on Rosenbrock's function", ["Work", "Time", "Against", "Ratio"], rows)
    rows = ([name, duration(in_new_process(_cpu_seconds, name))] for name in ("README", "demo"))
    table("The examples", ["Example", "CPU time"], rows)
