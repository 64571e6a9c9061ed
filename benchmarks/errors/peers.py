"""Intervals, bands and sandwich errors beside those of iminuit, lmfit and statsmodels."""

import time

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import scipy.stats
import statsmodels.api as statsmodels

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process
from benchmarks.report import table

TIMES = np.linspace(0, 10, 60)
NOISE = 0.1
TRUTH = {"height": 3.0, "centre": 6.0, "width": 0.7, "level": 4.0, "lifetime": 2.5}
NAMES = sorted(TRUTH)


def curve(t, height, centre, width, level, lifetime, numpy=np):
    return height * numpy.exp(-(((t - centre) / width) ** 2) / 2) + level * numpy.exp(-t / lifetime)


def _residuals(x, data):
    return (curve(TIMES, **x, numpy=jnp) - data) / NOISE


def _data(seed):
    """Weak peaks skew the intervals."""
    random = np.random.default_rng(seed)
    truth = TRUTH | {"height": random.uniform(0.4, 1), "level": random.uniform(0.7, 2)}
    return truth, random.normal(curve(TIMES, **truth), NOISE)


def _minos(start, data, level=None):
    def chi_squared(x):
        return jnp.sum(_residuals(dict(zip(NAMES, x, strict=True)), data) ** 2)

    fit = iminuit.Minuit(
        jax.jit(chi_squared),
        [start[n] for n in NAMES],
        grad=jax.jit(jax.grad(chi_squared)),
        name=NAMES,
    )
    started = time.perf_counter()
    fit.migrad()
    fitted = time.perf_counter()
    fit.hesse().minos(cl=level)
    ends = [
        [fit.values[n] + fit.merrors[n].lower, fit.values[n] + fit.merrors[n].upper] for n in NAMES
    ]
    return np.array(ends), fitted - started, time.perf_counter() - fitted


def _gap(found, ends):
    ours = np.array([[found.lower[name], found.upper[name]] for name in NAMES])
    return np.max(np.abs(ours - ends) / np.diff(ends))


def _gaps(seed):
    truth, data = _data(seed)
    fit = js.least_squares(_residuals, truth, args=data)
    peer = lmfit.Model(curve, ["t"], NAMES).fit(data, t=TIMES, **truth)
    gaps = {}
    for sigmas in (1, 2):
        level = 2 * scipy.stats.norm.cdf(sigmas) - 1
        known = js.intervals(_residuals, fit, args=data, level=level, absolute_sigma=True)
        gaps[f"MINOS at {sigmas}σ"] = _gap(known, _minos(truth, data, level)[0])
        listed = peer.conf_interval(sigmas=[sigmas])
        ends = np.array([[listed[name][0][1], listed[name][-1][1]] for name in NAMES])
        estimated = js.intervals(_residuals, fit, args=data, level=level)
        gaps[f"lmfit's conf_interval at {sigmas}σ"] = _gap(estimated, ends)

    errors = js.uncertainty(_residuals, fit, args=data)
    band = errors.propagate(lambda x: curve(TIMES, **x, numpy=jnp))[1]
    band *= scipy.stats.t.ppf(scipy.stats.norm.cdf(1), errors.degrees_of_freedom)  # As lmfit does.
    gaps["lmfit's band"] = np.max(np.abs(band / peer.eval_uncertainty() - 1))
    return gaps | _regression_gaps(seed)


def _regression_gaps(seed):
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(80), random.normal(size=(80, 2))])
    targets = design @ [1, 2, 3] + random.standard_t(3, 80) * (0.3 + np.abs(design[:, 1]))
    counts = random.poisson(np.exp(design @ [1, 0.3, -0.2] + random.normal(0, 0.5, 80)))

    def poisson(x):
        terms = jnp.exp(design @ x) - counts * (design @ x)
        return terms.sum(), terms

    def gap(peer, fun, **settings):
        return np.max(
            np.abs(js.uncertainty(fun, peer.params, **settings).standard_errors / peer.bse - 1)
        )

    plain, robust = (
        statsmodels.OLS(targets, design).fit(cov_type="HC0"),
        statsmodels.RLM(targets, design).fit(),
    )
    counted = statsmodels.Poisson(counts, design).fit(cov_type="HC0", disp=False)
    huber = {"loss": "huber", "f_scale": 1.345 * robust.scale}
    return {
        "statsmodels' HC0, residuals": gap(plain, lambda x: design @ x - targets, sandwich=True),
        "statsmodels' HC0, a likelihood": gap(counted, poisson, sandwich=True, has_aux=True),
        "statsmodels' RLM": gap(robust, lambda x: design @ x - targets, **huber),
    }


def _first_times(is_ours):
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jnp.zeros(1))
    truth, data = _data(0)
    start = {name: 1.1 * value for name, value in truth.items()}
    if not is_ours:
        return _minos(start, data)[1:]
    started = time.perf_counter()
    fit = js.least_squares(_residuals, start, args=data)
    fitted = time.perf_counter()
    js.uncertainty(_residuals, fit, args=data)
    js.intervals(_residuals, fit, args=data)
    return fitted - started, time.perf_counter() - fitted


def run(options):
    gaps = [_gaps(seed) for seed in range(3 if options.quick else 20)]
    rows = ([name, f"{max(each[name] for each in gaps):.2%}"] for name in gaps[0])
    table(
        f"The largest gap over {len(gaps)} data sets", ["Peer", "Share of the width or error"], rows
    )

    def row(name, is_ours):
        fit, errors = np.median([in_new_process(_first_times, is_ours) for _ in range(3)], axis=0)
        return name, duration(fit), duration(errors), f"{errors / fit:.2f}"

    header = ["Fitter", "First fit", "Errors and intervals", "Their ratio"]
    table(
        "Five parameters, in a new process", header, [row("jaxsaddle", True), row("iminuit", False)]
    )
