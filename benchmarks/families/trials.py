"""One solve for each draw, and SciPy's judgement of it in float64."""

import collections
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks.families.models import MODELS
from benchmarks.harness import general_loops
from benchmarks.report import table

DRAWS = 50
DECADES = {"float32": 3, "float64": 6}
MARGINS = {"float32": 1e-4, "float64": 1e-8}  # Of the value, and a hundredth of its whole fall.


class Trial(NamedTuple):
    """A success ``is_false`` if SciPy gets lower close by, and ``is_high`` if from the start."""

    label: str
    ending: str
    success: bool
    is_strict: bool
    is_false: bool
    is_high: bool
    is_settled_at_once: bool

    @property
    def is_good(self):
        return self.success and not self.is_false and (self.is_strict or not self.is_high)


@functools.cache
def _value_and_grad(name):
    model = MODELS[name](np.random.default_rng(0))

    def value(z, *data):
        output = model.fun(z, *data)
        if model.loss == "soft_l1":
            return jnp.sum(jnp.sqrt(1 + output**2) - 1)
        return jnp.sum(output**2) / 2 if model.loss else output

    return jax.jit(jax.value_and_grad(value))


def _lowest(evaluate, start, scales, lower, upper, random):
    """Where L-BFGS-B ends from a nudged copy of the start."""
    nudged = np.clip(start + 1e-3 * scales * random.normal(size=start.shape), lower, upper)
    options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 300}
    bounds = scipy.optimize.Bounds(lower, upper)
    with warnings.catch_warnings(action="ignore"):
        return scipy.optimize.minimize(
            evaluate, nudged, jac=True, bounds=bounds, options=options
        ).fun


def trial(name, draw, dtype, jit=False):
    """The draw's number chooses the start, the units, the bounds and the method."""
    random = np.random.default_rng([draw, *name.encode()])
    model = MODELS[name](random)
    size, is_symmetric, is_free = len(model.symmetric), draw % 2 == 0, draw % 5 == 4
    start = model.symmetric + (0 if is_symmetric else model.scales * random.normal(size=size))
    units = 10 ** (random.uniform(-1, 1, size + 1) * DECADES[dtype] * (draw % 4 >= 2))
    units, height = units[1:].astype(dtype), float(units[0].astype(dtype))
    constant = 0 if model.loss else random.choice([0, 0, 100])
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    if is_bounded := draw % 3 == 2:  # Some hold at the end, and some at the start.
        lower, upper = (start + way * random.choice([0, 1, 9, 9, 9, 9], size) for way in (-1, 1))
        upper = np.where(lower == upper, np.inf, upper)
    data = jax.tree.map(lambda array: np.asarray(array, dtype), model.data)

    def scaled(x, *data):
        output = model.fun(x * units, *data)
        return output if model.loss == "soft_l1" else height * (output + constant)

    settings = {"solver": js.KrylovNCN(), "budget": 100} if is_free else {}
    settings |= {"bounds": js.Bounds(lower / units, upper / units)} if is_bounded else {}
    solve = functools.partial(js.least_squares, loss=model.loss) if model.loss else js.minimize
    with jax.enable_x64(dtype == "float64"), general_loops() as general:
        solution = solve(scaled, start / units, args=data, jit=jit, **settings)
        solution = jax.device_get(solution)

    with jax.enable_x64(True):
        wide = jax.tree.map(lambda array: jnp.asarray(array, float), data)

        def evaluate(z):
            return jax.tree.map(np.array, _value_and_grad(name)(z, *wide))

        end = np.clip(np.asarray(solution.x, float) * units, lower, upper)
        value, reach = evaluate(end)[0], 0.1 * model.scales
        margin = MARGINS[dtype] * (abs(value) + constant + abs(evaluate(start)[0] - value) / 100)
        near = np.maximum(lower, end - reach), np.minimum(upper, end + reach)
        nearby = min(_lowest(evaluate, end, model.scales, *near, random) for _ in range(2))
        from_start = _lowest(evaluate, start, model.scales, lower, upper, random)
    success, kind = bool(solution.success), js.Kind(int(solution.certificate.kind))
    return Trial(
        f"{name} {draw} in {dtype}",
        kind.name if success else js.Status(int(solution.status)).name,
        success,
        bool(solution.certificate.is_strict),
        is_false=success and bool(nearby < value - margin),
        is_high=bool(from_start < value - margin),
        is_settled_at_once=not general.called,
    )


def _row(name, trials, jit):
    counts = (
        lambda t: t.is_good,
        lambda t: t.is_strict,
        lambda t: t.is_false,
        lambda t: t.success and not t.is_strict and t.is_high,
        lambda t: not t.success,
        *[lambda t: t.is_settled_at_once] * (not jit),
    )
    return name, len(trials), *(sum(map(count, trials)) for count in counts)


def run(options, jit=False):
    draws, trials = range(10 if options.quick else DRAWS), collections.defaultdict(list)
    for name in MODELS:
        trials[name] = [trial(name, draw, dtype, jit) for dtype in DECADES for draw in draws]
        jax.clear_caches()
    trials["All"] = [each for own in trials.values() for each in own]
    header = ["Model", "Solves", "Good", "Strict", "False", "Not strict, and high", "No success"]
    header += ["Settled by the strict test"] * (not jit)
    table(f"The families, with `jit={jit}`", header, (_row(*row, jit) for row in trials.items()))
    for each in trials["All"]:
        if not each.is_good:
            print(
                f"- {each.label}: {each.ending}"
                + ", false" * each.is_false
                + ", high" * each.is_high
            )
