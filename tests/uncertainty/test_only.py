"""The errors of a few parameters, against those of all from dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from benchmarks.sparse import problems
from jaxsaddle._uncertainty import _analysis

TIMES = np.linspace(0, 4, 30)
COUNTS = np.random.default_rng(0).normal(3 * np.exp(-TIMES) + 0.5, 0.05)
START = {"height": 1.0, "rate": 1.0, "level": 0.0}


def decay(x, counts=COUNTS):
    return x["height"] * jnp.exp(-x["rate"] * TIMES) + x["level"] - counts


def test_a_dense_fit():
    fit, only = js.least_squares(decay, START), {"rate": True, "height": True}
    every, some = js.uncertainty(decay, fit), js.uncertainty(decay, fit, only=only)
    assert some.names == ["x['height']", "x['rate']"] and "level" not in repr(some)
    assert np.isnan(some.standard_errors["level"])
    np.testing.assert_allclose(some.covariance, every.covariance[::2, ::2], rtol=1e-12)

    def outputs(x):
        return jnp.stack([x["height"] / x["rate"], x["rate"] + x["level"]])

    expected = [every.propagate(outputs)[1][0], np.nan]
    np.testing.assert_allclose(some.propagate(outputs)[1], expected, rtol=1e-12)

    ends, all_ends = js.intervals(decay, fit, only={"rate": True}), js.intervals(decay, fit)
    assert ends.success and ends.upper["rate"] == all_ends.upper["rate"]
    assert np.isnan(ends.lower["height"]) and "height" not in repr(ends)

    batch = jax.jit(jax.vmap(lambda y: js.uncertainty(decay, fit.x, args=(y,), only=only)))
    both = batch(np.stack([COUNTS, COUNTS]))
    assert both.names == some.names
    np.testing.assert_allclose(both.covariance[1], some.covariance, rtol=1e-9)


def test_a_bad_mask_is_an_error():
    for only, error, words in [
        ({"rate": False}, ValueError, "picks no parameter"),
        ({"rat": True}, ValueError, "`only` does not match x"),
        ([0, 2], TypeError, "`only` must hold Booleans"),
        ("rate", TypeError, "`only` must hold Booleans"),
    ]:
        with pytest.raises(error, match=words):
            js.uncertainty(decay, START, only=only)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda only: js.uncertainty(decay, START, only=only))(True)


def compared(monkeypatch, case, rows, rtol, fit=None, **settings):
    fit, only = fit or case.solve(), np.isin(np.arange(len(case.start)), rows)
    every = js.uncertainty(case.fun, fit, args=case.data, **settings)
    for dense in ("hessian_axes", "jacobian_axes"):
        monkeypatch.setattr(_analysis, dense, None)
    some = js.uncertainty(case.fun, fit, args=case.data, only=only, **settings)
    monkeypatch.undo()
    assert some.is_minimum and some.degrees_of_freedom == every.degrees_of_freedom
    np.testing.assert_allclose(some.standard_errors[only], every.standard_errors[only], rtol=rtol)
    assert np.isnan(some.standard_errors[~only]).all()
    correlation = every.correlation[np.ix_(only, only)]
    np.testing.assert_allclose(some.correlation, correlation, atol=rtol)
    return some


@pytest.mark.parametrize("name", ["pose graph", "mixed model", "pendulum"])
def test_a_sparse_fit(name, dtype, monkeypatch):
    rtol = 1e-7 if dtype == "float64" else 1e-2
    compared(monkeypatch, problems.build(name, 300), [0, 1, 297, 298, 299], rtol)


def test_robust_and_sandwich_errors_of_a_sparse_fit(monkeypatch):
    graph = problems.build("robust pose graph", 300)
    compared(monkeypatch, graph, [297, 298, 299], 0.1, graph.solve(f_scale=5))
    pendulum = problems.build("pendulum", 300)
    fit, settings = pendulum.solve(), {"args": pendulum.data, "sandwich": True}
    some = js.uncertainty(pendulum.fun, fit, only=np.arange(300) < 2, **settings)
    every = js.uncertainty(pendulum.fun, fit, **settings)
    np.testing.assert_allclose(some.covariance, every.covariance[:2, :2], rtol=1e-9)


def test_what_a_sparse_fit_leaves_open_is_infinite(monkeypatch):
    """Two chains are each seen only by their differences, and the first is also anchored."""
    steps = np.random.default_rng(0).normal(size=(2, 2, 149))

    def residuals(x):
        return jnp.append(jnp.diff(x[:300].reshape(2, 150)) - steps, x[0])

    case = problems.Case(residuals, np.zeros(302), loss="linear")
    fit = case.solve(fixed=np.arange(302) == 301)
    errors = compared(monkeypatch, case, [100, 200, 210, 300, 301], 1e-7, fit)
    assert np.isinf(errors.standard_errors[np.array([200, 210, 300])]).all()
    gap = errors.propagate(lambda x: x[210] - x[200])[1]
    assert gap == pytest.approx(np.sqrt(5 * errors.sum_of_squares / errors.degrees_of_freedom))


def test_a_sparse_saddle_is_in_doubt():
    case = problems.build("allen cahn", 400)
    with pytest.warns(UserWarning, match="curves down"):
        js.uncertainty(case.fun, case.start, args=case.data, only=np.arange(400) == 0)


def test_sparse_intervals(dtype):
    case, only = problems.build("mixed model", 2000), np.arange(2000) == 2
    fit = case.solve()
    error = js.uncertainty(case.fun, fit, args=case.data, only=only).standard_errors[2]
    ends = js.intervals(case.fun, fit, args=case.data, only=only)
    assert ends.success and np.isnan(ends.lower[~only]).all()
    assert (ends.upper[2] - ends.lower[2]) / 2 == pytest.approx(float(error), rel=0.02)
