"""Each transformation against the optimiser that it wraps or replaces."""

import json
import math
import time
from typing import NamedTuple

import jax
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.harness import duration, timed
from benchmarks.plateaus import tasks
from benchmarks.plateaus.training import (
    INNER,
    SEEDS,
    draw,
    steps_to_goal,
    trainer,
    training_step,
)
from benchmarks.report import table

SLOWDOWNS = (1, 3, 10)
_SHORT = 0.05  # Seconds. Such a run is timed more often.


class Pair(NamedTuple):
    """Medians over the seeds, plain and then inside ``escape_saddles``."""

    task: str
    inner: str
    rate: float
    steps: list[float]
    seconds: list[float]
    max_steps: int

    @property
    def ratios(self):
        """A run that never arrives counts as ``max_steps``."""
        plain, wrapped = np.minimum(self.steps, self.max_steps)
        return wrapped / plain, self.seconds[1] / self.seconds[0]


def _count(steps):
    return f"{steps:,.0f}" if np.isfinite(steps) else "never"


def _one_seed(task, trainers, settings, drawn):
    steps = [steps_to_goal(task, train, settings, drawn) for train in trainers]
    lengths = [int(min(count, task.max_steps)) for count in steps]

    def seconds():
        both = zip(trainers, lengths, strict=True)
        return [timed(train, settings, drawn, length, length)[1] for train, length in both]

    first = seconds()
    return steps, np.min([first, *(seconds() for _ in range(4 * (max(first) < _SHORT)))], axis=0)


def _pairs(name, task, slowdowns):
    draws = {seed: draw(task, seed) for seed in SEEDS}
    for (inner, make), best in zip(INNER.items(), task.rates, strict=True):
        trainers = [
            trainer(task, lambda rate, _, make=make: make(rate)),
            trainer(task, lambda rate, seed, make=make: js.escape_saddles(make(rate), seed)),
        ]
        for rate in (float(f"{best / slowdown:.0e}") for slowdown in slowdowns):
            runs = [_one_seed(task, trainers, (rate, jax.random.key(s)), draws[s]) for s in SEEDS]
            yield Pair(name, inner, rate, *np.median(runs, axis=0).tolist(), task.max_steps)


def summarize(pairs):
    def row(label, names, inner):
        own = [pair.ratios for pair in pairs if pair.task in names and pair.inner == inner]
        figures = *np.exp(np.mean(np.log(own), axis=0)), np.max(own, axis=0)[0]
        return label, inner, *(f"{figure:.2f}" for figure in figures)

    rows = ([p.task, p.inner, f"{p.rate:g}", *map(_count, p.steps)] for p in pairs)
    table("Steps to the goal", ["Task", "Optimiser", "Rate", "Plain", "escape_saddles"], rows)
    groups = {pair.task: [pair.task] for pair in pairs}
    groups |= {"All plateaus": tasks.PLATEAUS, "Both controls": tasks.CONTROLS}
    rows = (row(label, names, inner) for label, names in groups.items() for inner in INNER)
    table("escape_saddles ÷ plain", ["Task", "Optimiser", "Steps", "Time", "Worst steps"], rows)


def run(options):
    pairs = []
    with jax.enable_x64(False):
        for name, build in (tasks.PLATEAUS | tasks.CONTROLS).items():
            pairs += _pairs(name, build(options), SLOWDOWNS[: 1 if options.quick else None])
            (options.output / "plateaus.json").write_text(json.dumps(pairs))
    summarize(pairs)


def _kicked(inner, key):
    return js.perturbed(inner, key, threshold=math.inf)


def smoothing(options):
    """Each optimiser at its best rate on a grid of quarter decades around SGD's."""
    optimizers = {
        "SGD": lambda rate, key: optax.sgd(rate),
        "perturbed(SGD)": lambda rate, key: _kicked(optax.sgd(rate), key),
        "mlsgd": lambda rate, key: js.mlsgd(rate),
        "perturbed(mlsgd)": lambda rate, key: _kicked(js.mlsgd(rate), key),
        "σ = 0.3": lambda rate, key: js.mlsgd(rate, 0.3),
        "σ = 0.1": lambda rate, key: js.mlsgd(rate, 0.1),
    }

    def row(name, task):
        draws = {seed: draw(task, seed) for seed in range(5)}

        def best(make):
            train = trainer(task, make)

            def median_steps(rate):
                runs = (((rate, jax.random.key(seed)), draws[seed]) for seed in range(5))
                return np.median([steps_to_goal(task, train, *run) for run in runs])

            rates = (task.rates[0] * 10 ** (power / 4) for power in range(-2, 5))
            steps, rate = min((median_steps(rate), rate) for rate in rates)
            return f"{_count(steps)} at {rate:.2g}"

        return name, *map(best, optimizers.values())

    chosen = {"Digits": tasks.digits} | dict(
        list(tasks.PLATEAUS.items())[: 3 * (not options.quick)]
    )
    with jax.enable_x64(False):
        rows = [row(name, build(options)) for name, build in chosen.items()]
    table("Steps to the goal, at the best rate", ["Task", *optimizers], rows)


def compile_times(options):
    """Tracing and compiling one step of Adam, as the least of three."""

    def row(name, task):
        params, examples, batches = draw(task, 0)
        batch, adam = [column[batches[0]] for column in examples], optax.adam(1e-3)

        def compiling(optimizer):
            state, started = optimizer.init(params), time.perf_counter()
            jax.jit(training_step(task.loss, optimizer)).lower(params, state, *batch).compile()
            return time.perf_counter() - started

        optimizers = adam, js.perturbed(adam, 0), js.escape_saddles(adam, 0)
        plain, *others = np.min([list(map(compiling, optimizers)) for _ in range(3)], axis=0)
        return name, duration(plain), *(f"{seconds / plain:.1f}" for seconds in others)

    with jax.enable_x64(False):
        rows = [
            row("Four layers", tasks.digits(options, hidden=(256, 128, 64))),
            *(row(name, build(options)) for name, build in tasks.CONTROLS.items()),
        ]
    table("Compiling a step, ÷ plain", ["Task", "Plain", "perturbed", "escape_saddles"], rows)
