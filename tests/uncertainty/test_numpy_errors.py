"""Hessians, errors and intervals of functions in NumPy, against closed forms and autodiff."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import jaxsaddle as js


@pytest.mark.parametrize("jac", [rosen_der, "3-point"], ids=["given", "differences"])
@pytest.mark.parametrize("seed", range(4))
def test_a_hessian_in_any_units(jac, seed, float32):
    random = np.random.default_rng(seed)
    units, point = 10 ** random.uniform(-5, 5, 4), random.normal(size=4) * (random.random(4) < 0.8)
    scaled = (lambda x: jac(x / units) / units) if callable(jac) else jac
    found = js.hessian(lambda x: rosen(x / units), point * units, jac=scaled)
    expected = rosen_hess(point)
    np.testing.assert_allclose(found * np.outer(units, units), expected, atol=1e-6 * expected.max())


def decay(library, seed):
    random, times = np.random.default_rng(seed), np.linspace(0, 3e-3, 30)
    counts = random.normal(5e4 * np.exp(-1e3 * times) + 300, 1e3)
    return lambda x: x[0] * library.exp(-x[1] * times) + x[2] - counts, times


@pytest.mark.parametrize("kind", ["given", "2-point", "3-point"])
@pytest.mark.parametrize(
    "settings", [{}, {"loss": "soft_l1", "f_scale": 1e3}], ids=["plain", "robust"]
)
def test_a_fit_has_the_errors_that_autodiff_gives(kind, settings):
    (residuals, times), (traced, _) = decay(np, 0), decay(jnp, 0)

    def jacobian(x):
        shape = np.exp(-x[1] * times)
        return np.stack([shape, -x[0] * times * shape, 1 + 0 * times], axis=1)

    jac = jacobian if kind == "given" else kind
    fit = js.least_squares(residuals, [1e4, 500, 0], jac=jac, **settings)
    errors, expected = js.uncertainty(residuals, fit, jac=jac), js.uncertainty(traced, fit)
    assert fit.success and errors.is_minimum
    np.testing.assert_allclose(errors.covariance, expected.covariance, rtol=1e-5)
    ends, expected = js.intervals(residuals, fit, jac=jac), js.intervals(traced, fit)
    assert ends.success
    for side in ("lower", "upper"):
        np.testing.assert_allclose(
            getattr(ends, side) - fit.x, getattr(expected, side) - fit.x, 0.01
        )


@pytest.mark.parametrize("jac", [True, "3-point"])
def test_a_likelihood_and_its_sandwich(jac, float32):
    data = np.random.default_rng(0).gamma(2, 1e-4, 50)

    def fun(x):
        terms = x["rate"] * data - np.log(x["rate"])
        output = float(terms.sum()), terms
        return (output, {"rate": np.sum(data - 1 / x["rate"])}) if jac is True else output

    settings, rate = {"jac": jac, "has_aux": True}, 1 / data.mean()
    fit = js.minimize(fun, {"rate": 1e3}, bounds=js.Bounds(0), **settings)
    plain, robust = (js.uncertainty(fun, fit, sandwich=each, **settings) for each in (False, True))
    np.testing.assert_allclose(plain.standard_errors["rate"], rate / 50**0.5, rtol=1e-5)
    np.testing.assert_allclose(robust.standard_errors["rate"], rate**2 * data.std() / 50**0.5, 1e-5)
    assert js.intervals(fun, fit, **settings).upper["rate"] > rate + plain.standard_errors["rate"]


def test_differences_see_that_a_parameter_is_not_determined(float32):
    times, counts = np.arange(6.0), np.array([0.1, 2.1, 3.9, 6.2, 7.9, 10.1])

    def residuals(x):
        return x[0] * np.exp(x[1]) * times + x[2] - counts

    fit = js.least_squares(residuals, [1, 1, 0], jac="3-point")
    errors = js.uncertainty(residuals, fit, jac="3-point").standard_errors
    line = np.polyfit(times, counts, 1, cov=True)[1]
    assert fit.success and not fit.certificate.is_strict
    np.testing.assert_allclose(errors, [np.inf, np.inf, line[1, 1] ** 0.5], rtol=1e-5)


def test_errors_along_a_constraint(float32):
    def residuals(angles):
        return angles - np.array([59.0, 61.5, 60.4])

    settings = {"jac": "3-point", "constraints": js.Constraint(np.sum, 180, 180)}
    fit = js.least_squares(residuals, [50, 50, 50], **settings)
    errors = js.uncertainty(residuals, fit, absolute_sigma=True, **settings)
    np.testing.assert_allclose(errors.standard_errors, (2 / 3) ** 0.5, rtol=1e-6)
