"""Profile-likelihood intervals, against closed forms and SciPy's own minimisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import compilations

import jaxsaddle as js

TIMES = np.arange(7.0)
LEVELS = pytest.mark.parametrize("level", [0.6827, 0.95])


def assert_ends(found, lower, upper):
    assert found.success, found
    width = np.subtract(upper, lower)
    np.testing.assert_allclose(
        (np.array([found.lower, found.upper]) - [lower, upper]) / width, 0, atol=2e-3
    )


@LEVELS
@pytest.mark.parametrize("rows", [4, 300])
def test_a_line_has_students_intervals(level, rows, dtype):
    design = np.vander(np.linspace(1, 3, rows), 2)
    heights = np.random.default_rng(rows).normal(design @ [2, 1])
    x, (total,), *_ = np.linalg.lstsq(design, heights)
    errors = (total / (rows - 2) * np.linalg.inv(design.T @ design).diagonal()) ** 0.5
    reach = scipy.stats.t.ppf((1 + level) / 2, rows - 2) * errors
    assert_ends(js.intervals(lambda x: design @ x - heights, x, level=level), x - reach, x + reach)


def decay(x, counts, units):
    return x["height"] * units[0] * jnp.exp(-TIMES / (x["lifetime"] * units[1])) - counts


def test_decays_in_any_units_agree_with_a_search(dtype):
    """For a given lifetime, the best height has a closed form."""
    for seed in range(12):
        random = np.random.default_rng(seed)
        counts, units = random.normal(10 * np.exp(-TIMES / 2), 0.8), 10 ** random.uniform(-4, 4, 2)
        start = {"height": 9 / units[0], "lifetime": 3 / units[1]}
        fit = js.least_squares(decay, start, args=(counts, units))
        found = js.intervals(decay, fit, args=(counts, units), level=0.95)
        limit = 2 * float(fit.value) * (1 + scipy.stats.f.ppf(0.95, 1, 5) / 5)

        def excess(lifetime, counts=counts, limit=limit):
            shape = np.exp(-TIMES / lifetime)
            return counts @ counts - (counts @ shape) ** 2 / (shape @ shape) - limit

        best = float(fit.x["lifetime"]) * units[1]
        ends = [scipy.optimize.brentq(excess, best, far) for far in (0.05, 100)]
        ours = np.array([found.lower["lifetime"], found.upper["lifetime"]]) * units[1]
        assert found.success
        np.testing.assert_allclose(ours, ends, atol=2e-3 * np.ptp(ends))


def counting(rate, count, offset=0.0):
    return offset + rate - jax.scipy.special.xlogy(count, rate)


@LEVELS
def test_a_skewed_likelihood_whose_first_trial_leaves_its_domain(level, dtype):
    rise = scipy.stats.chi2.ppf(level, 1) / 2
    ends = [scipy.optimize.brentq(lambda r: r - np.log(r) - 1 - rise, 1, far) for far in (1e-9, 99)]
    assert_ends(js.intervals(counting, 1.0, args=1.0, level=level), *ends)


def test_a_value_too_large_to_show_the_rise(float32):
    found = js.intervals(lambda x: 3e8 + jnp.sum(((x - 2) / np.array([0.1, 5])) ** 2) / 2, [2, 2])
    assert_ends(found, [1.9, -3], [2.1, 7])


def test_an_end_that_meets_a_bound_is_the_bound(dtype):
    def fun(x):
        return ((x[0] - 0.3) ** 2 + (x[1] + 1) ** 2 + (x[2] - x[0]) ** 2) / 2

    fit = js.minimize(fun, [1, 1, 1], bounds=js.Bounds([0, 0, 0.3], [9, 9, 0.3]))
    found = js.intervals(fun, fit)
    assert found.success and found.lower.tolist() == [0, 0, fit.x[2]]
    np.testing.assert_allclose(found.upper, [0.3 + 0.5**0.5, 2**0.5 - 1, 0.3], rtol=2e-3)


def test_an_end_that_never_closes_is_infinite(dtype):
    def fun(x):
        saturating = 0.3 * (1 - jnp.exp(-x[0])) ** 2
        return saturating + (x[1] * x[2] - 2) ** 2 + (x[3] - x[1] * x[2]) ** 2 / 2 + 0 * x[4]

    found = js.intervals(fun, [0, 1, 2, 2, 0])
    reach = 1.5**0.5
    assert found.success
    np.testing.assert_allclose(found.upper, [np.inf, np.inf, np.inf, 2 + reach, np.inf], rtol=1e-3)
    edge = -np.log(1 + (0.5 / 0.3) ** 0.5)
    np.testing.assert_allclose(found.lower, [edge, -np.inf, -np.inf, 2 - reach, -np.inf], rtol=1e-3)


def test_the_edge_of_the_domain_is_an_end(dtype):
    found = js.intervals(lambda x: 0.1 * (jnp.sqrt(x) - 1) ** 2, 1.0)
    assert found.lower == pytest.approx(0, abs=2e-3)
    assert found.upper == pytest.approx((1 + 5**0.5) ** 2, rel=2e-3)


def test_a_profile_leaves_a_saddle_of_the_others(dtype):
    """Beyond |x| = 0.5, y = 0 is a saddle, and staying there would end the interval at 1."""
    found = js.intervals(
        lambda x: x[0] ** 2 / 2 + (0.25 - x[0] ** 2) * x[1] ** 2 + x[1] ** 4 * (1 + x[0] ** 2),
        [0, 0],
    )
    end = scipy.optimize.brentq(
        lambda x: x**2 / 2 - (x**2 - 0.25) ** 2 / (4 + 4 * x**2) - 0.5, 0.5, 3
    )
    assert end > 1.05 and found.upper[0] == pytest.approx(end, rel=2e-3)


def test_a_lower_minimum_on_the_way_is_reported(dtype):
    def tilted(x):
        return 0.2 * (x[0] ** 2 - 1) ** 2 + 0.15 * x[0] + (x[1] - x[0]) ** 2

    fit = js.minimize(tilted, [1, 1])
    with pytest.warns(UserWarning, match="found a lower point"):
        found = js.intervals(tilted, fit)
    assert found.found_lower and not found.success and "`lowest`" in repr(found)
    assert tilted(found.lowest) < fit.value and js.minimize(tilted, found.lowest).x[0] < -1


def test_a_robust_fit_is_not_widened_by_its_outliers():
    heights = np.random.default_rng(0).normal(size=60) + 100 * (np.arange(60) % 20 == 0)
    fit = js.least_squares(lambda x: x - heights, 0.0, loss="huber", f_scale=1.5)
    found, error = (each(lambda x: x - heights, fit) for each in (js.intervals, js.uncertainty))
    assert (found.upper - found.lower) / 2 == pytest.approx(float(error.standard_errors), rel=0.1)
    assert error.standard_errors < 0.2


def test_no_parameter_compiles_anything_new():
    def fun(x, data):
        return jnp.sum(jnp.cosh(x - data)) + jnp.sum(x) ** 2 / 9

    fit = js.minimize(fun, np.zeros(9), args=np.zeros(9))
    with compilations() as seen:
        assert js.intervals(fun, fit, args=np.zeros(9)).success
    assert len(seen) <= 1


def test_a_batch_equals_separate_calls():
    counts = np.array([[1.0, 4], [30, 2], [0, 7]])

    def ends(counts):
        best = jnp.maximum(counts - 0.5, 0)  # Above a background.
        return js.intervals(lambda x: counting(x + 0.5, counts).sum(), best, bounds=js.Bounds(0))

    together = jax.vmap(ends)(counts)
    assert together.success.all() and together.upper[2, 0] == pytest.approx(0.5, rel=2e-3)
    for index, each in enumerate(map(ends, counts)):
        np.testing.assert_allclose(
            [together.lower[index], together.upper[index]], [each.lower, each.upper], rtol=1e-6
        )
