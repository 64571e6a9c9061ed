"""Fits and their error bars, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxsaddle as js

TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def times():
    """New each time, since JAX remembers the precision in which it first saw an array."""
    return np.linspace(0, 5, 40)


def decays(x, counts, units=1.0):
    x = x * units
    return x[0] * jnp.exp(-x[2] * times()) + x[1] * jnp.exp(-x[3] * times()) - counts


def noisy_counts(seed=0, noise=0.01):
    exact = 3 * np.exp(-0.4 * times()) + 2 * np.exp(-3 * times())
    return np.random.default_rng(seed).normal(exact, noise)


def by_scipy(fun, x0, *args, **settings):
    jacobian = jax.jit(jax.jacfwd(fun))
    return scipy.optimize.least_squares(jax.jit(fun), x0, jacobian, args=args, **TIGHT | settings)


@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 8]))
def test_fits_and_errors_match_scipy_in_any_units(seed, decades):
    counts, start = noisy_counts(seed), np.array([2, 1, 0.2, 2])
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 4)
    fit = js.least_squares(decays, start / units, args=(counts, units))
    expected = by_scipy(decays, start, counts)
    assert fit.success and fit.certificate.is_strict
    assert fit.value == pytest.approx(expected.cost, rel=1e-10)
    np.testing.assert_allclose(fit.x * units, expected.x, rtol=1e-7)

    errors = js.uncertainty(decays, fit.x, args=(counts, units))
    covariance = 2 * expected.cost / 36 * np.linalg.inv(expected.jac.T @ expected.jac)
    np.testing.assert_allclose(errors.covariance * units * units[:, None], covariance, rtol=1e-5)
    np.testing.assert_allclose(errors.standard_errors * units, covariance.diagonal() ** 0.5, 1e-5)


def test_equal_rates_are_a_saddle_that_it_leaves(dtype):
    def residuals(x):
        return decays(x, noisy_counts(noise=0).astype(dtype), np.ones(4, dtype))

    units = np.ones(4, dtype)
    fit = js.least_squares(decays, units, args=(noisy_counts(noise=0).astype(dtype), units))
    assert fit.success and np.abs(residuals(fit.x)).max() < 1e-5
    np.testing.assert_allclose(np.sort(fit.x[2:]), [0.4, 3], rtol=1e-4)


def test_a_residual_that_is_nan_is_named():
    counts = np.where(np.arange(40) == 17, np.nan, noisy_counts())
    fit = js.least_squares(decays, np.ones(4), args=(counts, np.ones(4)))
    assert fit.status == js.Status.NON_FINITE and "residuals[17] is NaN" in fit.message


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_match_scipy(loss):
    counts, start = noisy_counts() + 2 * (np.arange(40) % 9 == 4), np.array([3, 2, 0.5, 2.5])
    for f_scale in (0.03, 0.3):
        fit = js.least_squares(decays, start, args=counts, loss=loss, f_scale=f_scale)
        expected = by_scipy(decays, start, counts, loss=loss, f_scale=f_scale)
        assert fit.success and fit.value == pytest.approx(expected.cost, rel=1e-10)
        np.testing.assert_allclose(fit.x, expected.x, rtol=1e-5)


def test_large_residuals_turn_to_the_true_hessian():
    def brown_dennis(x):
        t = np.arange(1, 21) / 5
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = js.least_squares(brown_dennis, [25, 5, -5, -1])
    assert fit.success and fit.steps < 30
    assert 2 * fit.value == pytest.approx(85822.2016, rel=1e-9)


def test_a_pytree_of_complex_residuals_with_more_variables_than_residuals():
    def residuals(x, target):
        return {"product": x["u"] @ x["v"] - target, "phase": x["z"] ** 2 + 1}, x["z"]

    x0 = {"u": np.zeros((2, 3)), "v": np.zeros((3, 2)), "z": 0j, "name": "model"}
    target = np.array([[1.0, 2], [3, 4]])
    fit = js.least_squares(residuals, x0, args=target, has_aux=True, history=True)
    assert fit.success and fit.escapes > 0 and fit.x["name"] == "model" and fit.aux == fit.x["z"]
    assert fit.history.value[0] == 15.5
    np.testing.assert_allclose(fit.x["u"] @ fit.x["v"], target, atol=1e-9)
    assert abs(fit.x["z"].imag) == pytest.approx(1)

    target[1, 0] = np.inf
    fit = js.least_squares(residuals, x0, args=target, has_aux=True, history=True)
    assert "residuals['product'][1, 0]" in fit.message


def test_steps_bend_along_curved_valleys(dtype):
    def valleys(x, numpy=jnp):
        return numpy.concatenate([100 * (x[10:] - x[:10] ** 2), 1 - x[:10]])

    x0 = np.append(np.linspace(-3, -1, 10), np.ones(10))
    fit = js.least_squares(valleys, x0)
    assert fit.success
    np.testing.assert_allclose(fit.x, 1, atol=1e-4)
    assert fit.steps < scipy.optimize.least_squares(valleys, x0, args=(np,)).njev


def test_bounds_read_as_in_scipy_and_hold_their_parameters():
    counts, bounds = noisy_counts(), ([0, 0, 0.45, 0], np.inf)
    fit = js.least_squares(decays, [2, 1, 1, 2], args=counts, bounds=bounds)
    expected = by_scipy(decays, [2, 1, 1, 2], counts, bounds=bounds)
    assert fit.success and fit.certificate.active.tolist() == [0, 0, -1, 0]
    np.testing.assert_allclose(fit.x, expected.x, rtol=1e-6)

    errors = js.uncertainty(decays, fit.x, args=counts, bounds=bounds).standard_errors
    free = expected.jac[:, [0, 1, 3]]
    variances = 2 * expected.cost / 37 * np.linalg.inv(free.T @ free).diagonal()
    np.testing.assert_allclose(errors, np.insert(variances**0.5, 2, np.nan), rtol=1e-5)
    fixed = [0, 0, 0.45, 0], [9, 9, 0.45, 9]
    assert js.uncertainty(decays, fit.x, args=counts, bounds=fixed).standard_errors[2] == 0


def test_a_batch_of_derivatives():
    design = np.random.default_rng(0).normal(size=(5, 2))

    def fitted(data):
        return js.least_squares(lambda x: design @ x - data, np.zeros(2)).x

    jacobians = jax.vmap(jax.jacrev(fitted))(np.arange(10.0).reshape(2, 5))
    np.testing.assert_allclose(jacobians, [np.linalg.pinv(design)] * 2, atol=1e-9)


def test_a_large_jacobian_is_never_formed(dtype):
    def residuals(x, squares):
        return x**2 - squares, 0.1 * jnp.diff(x)

    squares = np.linspace(1, 4, 20_000, dtype=dtype)
    fit = js.least_squares(residuals, np.full(20_000, 3, dtype), args=squares)
    assert fit.success and fit.steps < 30
    np.testing.assert_allclose(fit.x**2, squares, rtol=1e-5)


def test_residuals_with_only_a_gradient():
    def on_host(function, x):
        return jax.pure_callback(function, x, x)

    exp = jax.custom_vjp(lambda x: on_host(np.exp, x))
    exp.defvjp(lambda x: (on_host(np.exp, x),) * 2, lambda slope, weight: (slope * weight,))

    def residuals(x):
        return exp(x * jnp.ones(3)) - jnp.array([1, 2, 6])

    fit = js.least_squares(residuals, 0.0)
    assert fit.success and fit.x == pytest.approx(np.log(3))
    assert js.uncertainty(residuals, fit.x).standard_errors == pytest.approx((7 / 27) ** 0.5)


def test_errors_from_a_likelihood_match_the_closed_form(dtype):
    def negative_log_likelihood(x, data):
        return jnp.sum(jnp.log(x["spread"]) + ((data - x["mean"]) / x["spread"]) ** 2 / 2)

    data = np.random.default_rng(0).normal(3e-7, 2e-8, 50).astype(dtype)
    best = {"mean": data.mean(), "spread": data.std()}
    errors = js.uncertainty(negative_log_likelihood, best, args=data).standard_errors
    expected = data.std() / np.sqrt([50, 100])
    np.testing.assert_allclose([errors["mean"], errors["spread"]], expected, rtol=1e-4)


@pytest.mark.parametrize("kind", ["residuals", "likelihood"])
def test_undetermined_parameters_get_infinite_errors_and_the_others_keep_theirs(kind, dtype):
    line = np.column_stack([times(), np.ones(40)])
    data = noisy_counts()
    slope, level = np.linalg.lstsq(line, data)[0]

    def fun(x):
        residuals = x["a"] * x["b"] * times() + x["level"] - data + 0 * x["unused"]
        return residuals if kind == "residuals" else jnp.sum(residuals**2) / 2

    best = {"a": 1e4 * slope, "b": 1e-4, "level": level, "unused": 5.0}
    result = js.uncertainty(fun, best, absolute_sigma=True)
    errors = result.standard_errors
    assert errors["a"] == errors["b"] == errors["unused"] == np.inf
    assert errors["level"] == pytest.approx(np.linalg.inv(line.T @ line)[1, 1] ** 0.5, rel=1e-4)
    assert repr(result).splitlines()[3].split() == ["x['level']", f"{level:.3f}", "0.310"]


def test_errors_at_a_saddle_are_not_small():
    with pytest.warns(UserWarning, match="no minimum"):
        errors = js.uncertainty(lambda x: 2 * x[0] ** 2 - x[1] ** 2, [0, 0]).standard_errors
    assert errors.tolist() == [0.5, np.inf]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.least_squares(lambda x: x[:0], [1, 2]), "no residuals"),
        (lambda: js.least_squares(lambda x: (x, "note"), [1, 2]), "has_aux"),
        (lambda: js.least_squares(jnp.sin, [1, 2], loss="l1"), "soft_l1"),
        (lambda: js.least_squares(jnp.sin, [1, 2], f_scale=0), "f_scale"),
        (lambda: js.least_squares(jnp.sin, [1, 2], xtol=1e-9), "gtol"),
        (lambda: js.least_squares(jnp.sin, [1, 2, 3], bounds=[(0, 1)] * 3), "lower, upper"),
        (lambda: js.uncertainty(jnp.sin, [1, 2]), "too few.*absolute_sigma"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
