"""With default tolerances, no unit of a variable or of the function changes the verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import Family, every_method, tuned_methods, with_spectrum

import jaxsaddle as js

TICKS = np.arange(10.0)
WOBBLY = 10 + 2 * TICKS + np.sin(TICKS)


def line_fit(targets):
    def misfit(slope, offset, origin):
        ticks, values = np.array([TICKS, targets], slope.dtype)
        return jnp.sum((offset + slope * (origin + ticks) - values) ** 2)

    return misfit


def decay_fit(height, time, unit):
    ticks = TICKS.astype(height.dtype) / 3
    return jnp.sum((height * jnp.exp(-ticks * unit / time) - 2 * jnp.exp(-ticks)) ** 2)


def smoothed_lasso(x, y, _):
    return jnp.sqrt(x**2 + 1e-14) + jnp.sqrt(y**2 + 1e-14) + (x - 2) ** 2 + (y - 3) ** 2


solve = Family(
    bowl=lambda x, y, unit: (x / unit - 3) ** 2 + (y - 5) ** 2,
    decay=decay_fit,
    bump=lambda x, y, centre: (x - centre) ** 2 - jnp.exp(-(y**2)),
    line=line_fit(TICKS),
    wobbly_line=line_fit(WOBBLY),
    far=lambda x, y, centre: (x / centre - 1) ** 2 + y**2,
    lasso=smoothed_lasso,
).solve


def assert_found(solution, x, digits=1 / 2, atol=0):
    """The solve succeeded with this share of the digits that its precision holds."""
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, x, np.finfo(solution.x.dtype).eps ** digits, atol)


@every_method
def test_one_variable_in_any_unit(method, dtype):
    for unit in 10.0 ** np.array([-15, -11, -7, -3, 0, 3, 7, 11, 15]):
        solution = solve("bowl", [2 * unit, 1], unit, **method)
        assert_found(solution, [3 * unit, 5])
        assert solution.certificate.is_strict


@every_method
def test_a_decay_in_seconds(method, dtype):
    for unit in (1e-12, 1e-7, 1e9):
        assert_found(solve("decay", [1, 2 * unit], unit, **method), [2, unit])


@every_method
def test_a_large_variable_does_not_throw_a_small_one_uphill(method, dtype):
    for centre in (1e5, 1e9):
        assert_found(solve("bump", [centre, 0.7], centre, **method), [centre, 0], atol=1e-3)


@tuned_methods
def test_a_line_through_timestamps(method, dtype):
    solution = solve("line", [0, 0], 6e4 if dtype == np.float32 else 1.7e9, **method)
    assert solution.x[0] == pytest.approx(1, abs=1e-2)
    # Lanczos does not count flat directions, so it cannot tell this valley from a wider one.
    is_undecided = "budget" in method and dtype == np.float64
    assert solution.success != is_undecided, solution
    assert ("ill-conditioned" in solution.message) == is_undecided


@every_method
def test_a_line_through_years_is_not_stalled(method, dtype):
    solution = solve("wobbly_line", [0, 0], 2015, **method)
    assert solution.success, solution
    assert solution.x[0] == pytest.approx(np.polyfit(TICKS, WOBBLY, 1)[0], abs=2e-3)


@every_method
def test_a_far_minimum_is_not_unbounded(method, dtype):
    for centre in (1e13, 6e23):
        assert_found(solve("far", [1, 0], centre, **method), [centre, 0])


@every_method
def test_huge_curvature_at_the_start_excuses_nothing(method, dtype):
    assert_found(solve("lasso", [0, 1], **method), [1.5, 2.5])


@pytest.mark.optimized
def test_ten_million_variables_in_float32(float32):
    def chain(x):
        return jnp.sum((x**2 - 1) ** 2) + jnp.sum(jnp.diff(x) ** 2) / 2

    solution = js.minimize(chain, np.zeros(10**7))
    assert solution.success, solution
    x = np.asarray(solution.x, float)
    slopes = 4 * x * (x**2 - 1) - np.diff(np.pad(x, 1, "edge"), 2)
    assert np.sum(slopes**2) < 1e-5 * solution.value


def rescaled(x, matrix, tilt, units, height):
    x = x * units
    return height * (jnp.sum(x**4) / 4 + x @ matrix @ x / 2 + tilt @ x)


@tuned_methods
@given(seed=st.integers(0, 10_000), lowest=st.sampled_from([-2, -0.1, 0.1]), data=st.data())
def test_random_units_give_the_same_verdict_and_value(method, dtype, seed, lowest, data):
    random, decades = np.random.default_rng(seed), 3 if dtype == np.float32 else 8
    matrix = with_spectrum([lowest, 0.2, 0.5, 1, 3], seed)
    tilt, start = random.normal(size=(2, 5)) * data.draw(st.sampled_from([0, 1]))
    units, height = 10 ** random.uniform(-decades, decades, 5), 10 ** random.uniform(-9, 9)
    plain, other = (matrix, 0 * tilt, np.ones(5), 1.0), (matrix, 0 * tilt, units, height)

    # Without a tilt, the two minima mirror each other, and so have one value.
    first = js.minimize(rescaled, start, args=plain, **method)
    second = js.minimize(rescaled, start / units, args=other, **method)
    assert first.success and second.success
    assert first.certificate.is_strict and second.certificate.is_strict
    margin = 1e3 * float(np.finfo(dtype).eps)
    assert second.value / height == pytest.approx(float(first.value), rel=margin, abs=margin**2)

    def verdict(x, args):
        certificate = js.certify(rescaled, x, args=args, budget=method.get("budget"))
        return certificate.is_stationary, certificate.is_saddle, certificate.is_strict

    assert verdict(0 * start, other) == verdict(0 * start, plain) == (True, lowest < 0, lowest > 0)
    assert verdict((first.x + tilt / 10 + 0.01) / units, other) == (False, False, False)


def test_the_report_is_in_the_users_units(dtype):
    curvatures = np.array([1e-6, 2.0, 1e7])
    certificate = js.certify(lambda x: jnp.sum(curvatures * (x - 1) ** 2) / 2, [3, 1, 1])
    assert certificate.min_eigenvalue == pytest.approx(1e-6, rel=1e-4)
    assert certificate.remaining_decrease == pytest.approx(2e-6, rel=1e-4)
    np.testing.assert_allclose(np.abs(certificate.direction), [1, 0, 0], atol=1e-6)


def test_the_gradient_belongs_to_the_returned_point():
    def fun(x):
        return jnp.sum(jnp.cosh(x["w"] - 2))

    solution = js.minimize(fun, {"w": np.zeros(3), "name": "text"}, max_steps=1)
    np.testing.assert_allclose(solution.grad["w"], np.sinh(solution.x["w"] - 2))
    assert jax.tree.structure(solution.grad) == jax.tree.structure({"w": 0, "name": None})
