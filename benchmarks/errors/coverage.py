"""The share of 2,000 data sets whose intervals hold the true parameters, in float32."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import jaxsaddle as js
from benchmarks.report import table

SETS = 2000
LEVELS = 0.6827, 0.95


class Model(NamedTuple):
    """``draw(random)`` gives the arguments of ``fun`` for all data sets."""

    fun: Callable
    truth: list[float]
    draw: Callable
    solve: Callable = js.least_squares


def _line(x, times, heights, is_live=True):
    return jnp.where(is_live, x[0] + x[1] * times - heights, 0)


def _lines(random, noise):
    times = random.uniform(0, 10, noise.shape)
    return times, 2 + 0.5 * times + noise


def _decay(x, counts):
    return x[0] * jnp.exp(-np.arange(6.0) / x[1]) - counts


def _with_outliers(random):
    noise = random.normal(size=(SETS, 40))
    return _lines(random, noise * np.where(random.random(noise.shape) < 0.1, 30, 1))


def _waiting_times(x, times):
    """A mean and a rate, each from five exponential draws."""
    return jnp.sum(jnp.log(x[0]) + times[0] / x[0] - jnp.log(x[1]) + times[1] * x[1])


MODELS = {
    "A line through 30 points": Model(
        _line, [2, 0.5], lambda r: _lines(r, r.normal(size=(SETS, 30)))
    ),
    "A decay through 6 points": Model(
        _decay, [10, 2], lambda r: (r.normal(10 * np.exp(-np.arange(6) / 2), 0.7, (SETS, 6)),)
    ),
    "5 to 20 points, padded to 200": Model(
        _line,
        [2, 0.5],
        lambda r: (
            *_lines(r, r.normal(size=(SETS, 200))),
            np.arange(200) < r.integers(5, 21, (SETS, 1)),
        ),
    ),
    "A line with 10% outliers": Model(
        _line,
        [2, 0.5],
        _with_outliers,
        lambda *both, **more: js.least_squares(*both, loss="huber", f_scale=1.5, **more),
    ),
    "A skewed likelihood": Model(
        _waiting_times,
        [3, 0.2],
        lambda r: (r.exponential([[3], [5]], (SETS, 2, 5)),),
        lambda *both, **more: js.minimize(*both, bounds=js.Bounds(0), **more),
    ),
}


def _rows(name, model):
    args, truth = model.draw(np.random.default_rng(0)), np.array(model.truth)
    fits = jax.vmap(lambda *args: model.solve(model.fun, 1.2 * truth, args=args))(*args)
    errors = jax.vmap(lambda fit, *args: js.uncertainty(model.fun, fit, args=args))(fits, *args)
    for level in LEVELS:
        found = jax.vmap(
            lambda fit, *args, level=level: js.intervals(model.fun, fit, args=args, level=level)
        )(fits, *args)
        reach = scipy.stats.norm.ppf((1 + level) / 2) * errors.standard_errors
        by_errors = np.mean(np.abs(fits.x - truth) <= reach, axis=0)
        by_profile = np.mean((found.lower <= truth) & (truth <= found.upper), axis=0)
        worst = (
            f"{100 * max(each, key=lambda share: abs(share - level)):.1f}"
            for each in (by_profile, by_errors)
        )
        yield name, f"{100 * level:.1f}", *worst, int(found.success.sum())


def run(options):
    with jax.enable_x64(False):
        rows = (
            row
            for pair in list(MODELS.items())[: 2 if options.quick else None]
            for row in _rows(*pair)
        )
        header = ["Model", "Level", "intervals", "± z errors", "Successes"]
        table("Coverage in percent, of the parameter that is furthest off", header, rows)
