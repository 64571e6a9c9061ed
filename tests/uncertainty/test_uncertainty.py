"""Error bars are right or infinite. The references are closed forms and NumPy in float64."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint
import pytest
from support import assert_close

import jaxsaddle as js
from benchmarks.errors import designs

RANDOM = np.random.default_rng(0)
TIMES = np.linspace(0, 5, 40)
DESIGN = np.column_stack([np.ones(40), TIMES])
HEIGHTS = RANDOM.normal(1 + 2 * TIMES, 0.1 + 0.2 * TIMES)


def line(x, heights=HEIGHTS):
    return DESIGN @ x - heights


def by_numpy(design, heights):
    """The fit, and its covariance."""
    x, (total,), *_ = np.linalg.lstsq(design, heights)
    return x, total / (len(design) - len(x)) * np.linalg.inv(design.T @ design)


@pytest.mark.parametrize("kind", designs.FUNCTIONS)
def test_ill_conditioned_designs_are_right_or_infinite(kind, dtype):
    ratios = np.array([designs.ratios(number, dtype.name, kind) for number in range(150)])
    assert ratios.min() > 0.9 and ratios[ratios < np.inf].max() < 1.1
    assert np.mean(ratios < np.inf) > 0.25


@pytest.mark.parametrize("kind", designs.FUNCTIONS)
@pytest.mark.filterwarnings("ignore:float32 cannot resolve")
def test_a_cubic_in_calendar_years(kind, dtype):
    design = np.vander(np.arange(2000.0, 2021), 4, increasing=True)
    found = js.uncertainty(designs.FUNCTIONS[kind], np.zeros(4), args=design, absolute_sigma=True)
    errors, is_resolved = np.asarray(found.standard_errors), (kind, dtype) == ("residuals", "f8")
    is_right = np.isclose(errors, [1.0e7, 1.5e4, 7.6, 1.3e-3], rtol=0.04)
    assert is_right.all() if is_resolved else np.all(is_right | (errors == np.inf))


@pytest.mark.parametrize("settings", [{}, {"sandwich": True}, {"loss": "huber", "f_scale": 0.5}])
def test_padding_is_no_data(settings, dtype):
    def padded(x, weights):
        return jnp.where(weights > 0, weights * jnp.resize(line(x), weights.shape), 0)

    robust = {name: value for name, value in settings.items() if name != "sandwich"}
    fit = js.least_squares(lambda x: line(x)[:20], [0, 0], **robust)
    live = js.uncertainty(lambda x: line(x)[:20], fit, **settings)
    for rows in (40, 200):
        found = js.uncertainty(padded, fit, args=1.0 * (np.arange(rows) < 20), **settings)
        assert found.degrees_of_freedom == 18
        np.testing.assert_allclose(found.covariance, live.covariance, rtol=1e-4)
    if not settings:
        np.testing.assert_allclose(
            live.covariance, by_numpy(DESIGN[:20], HEIGHTS[:20])[1], rtol=1e-4
        )


def test_padded_fits_in_a_batch():
    def errors(x, count):
        return js.uncertainty(lambda x: jnp.where(np.arange(40) < count, line(x), 0), x)

    counts = np.array([2, 5, 40])
    fits = [np.linalg.lstsq(DESIGN[:count], HEIGHTS[:count])[0] for count in counts]
    found = jax.vmap(errors)(np.array(fits), counts)
    assert found.degrees_of_freedom.tolist() == [0, 3, 38] and found.names == ["x[0]", "x[1]"]
    assert np.all(found.standard_errors[0] == np.inf) and found.is_minimum[1:].all()
    np.testing.assert_allclose(found.covariance[1], by_numpy(DESIGN[:5], HEIGHTS[:5])[1])
    bands = jax.vmap(lambda each: each.propagate(line)[1])(found)
    np.testing.assert_allclose(bands[2, 0], found.standard_errors[2, 0])


def terms(x):
    return jnp.log(x[1]) + ((HEIGHTS - x[0]) / x[1]) ** 2 / 2


BEST = np.array([HEIGHTS.mean(), HEIGHTS.std()])


@pytest.mark.parametrize(
    ("fun", "x", "words", "formula"),
    [
        (line, [0, 0], "still slopes", "JᵀJ"),
        (lambda x: terms(x).sum(), 1.2 * BEST, "still slopes", "H⁻¹"),
        (lambda x: -terms(x).sum(), BEST, "curves down.*minus the log-likelihood", "H⁻¹"),
        (terms, BEST, "terms of a likelihood, sum them", "for residuals"),
        (lambda x: jnp.array([x[0] ** 2 - 1, 0.1 * x[0]]), [0], "curves down", "JᵀJ"),
        (lambda x: jnp.sum(x[0] ** 2 + x[1]), [0, 0], "still slopes", "H⁻¹"),
        (lambda x: terms(x).sum(), -BEST, "not finite", "H⁻¹"),
    ],
)
def test_a_point_that_is_no_minimum_is_named(fun, x, words, formula, dtype):
    with pytest.warns(UserWarning, match=words) as caught:
        found = js.uncertainty(fun, x)
    assert caught[0].filename == __file__
    assert not found.is_minimum and formula in found.formula
    assert found.formula in repr(found) and found.message in repr(found)


def test_rounded_and_exact_fits_are_minima(dtype):
    assert js.uncertainty(line, by_numpy(DESIGN, HEIGHTS)[0].round(3)).is_minimum
    for offset in (0, 1e3):

        def exact(x, offset=offset):
            return offset + x[0] * jnp.exp(-TIMES * x[1]) - (offset + 3 * np.exp(-TIMES / 7))

        fit = js.least_squares(exact, [1, 1])
        assert js.uncertainty(exact, fit).is_minimum
        ends = js.intervals(exact, fit)
        np.testing.assert_allclose([ends.lower, ends.upper], [[3, 1 / 7]] * 2, rtol=1e-4)


def test_a_fixed_parameter_costs_no_degree_of_freedom(dtype):
    def parabola(x):
        return np.vander([0.0, 1, 3], 3, increasing=True) @ x - np.array([1.0, 3, 4])

    bounds = js.Bounds([-np.inf, -np.inf, 0], [np.inf, np.inf, 0])
    fit = js.least_squares(parabola, [0, 0, 0], bounds=bounds)
    expected = by_numpy(np.vander([0.0, 1, 3], 2, increasing=True), [1.0, 3, 4])[1]
    restored = pickle.loads(pickle.dumps(fit))
    for found in (
        js.uncertainty(parabola, fit.x, bounds=bounds),
        js.uncertainty(parabola, restored),
    ):
        assert found.degrees_of_freedom == 1 and "with 1 degree of" in repr(found)
        np.testing.assert_allclose(found.covariance, np.pad(expected, (0, 1)), rtol=1e-4)


def test_a_band_holds_a_parameter_on_its_bound(dtype):
    fit = js.least_squares(line, [3, 0], bounds=js.Bounds([2, -np.inf]))
    found = js.uncertainty(line, fit)
    variance = by_numpy(TIMES[:, None], HEIGHTS - 2)[1].item()
    assert np.isnan(found.standard_errors[0]) and np.isnan(found.correlation[0]).all()
    value, band = found.propagate(lambda x: {"curve": DESIGN @ x, "square": x[0] ** 2})
    np.testing.assert_allclose(value["curve"], DESIGN @ fit.x, rtol=1e-6)
    np.testing.assert_allclose(band["curve"], TIMES * variance**0.5, rtol=1e-4)
    assert band["square"] == 0


def test_names_correlations_and_a_ratio(dtype):
    (level, slope), covariance = by_numpy(DESIGN, HEIGHTS)
    found = js.uncertainty(
        lambda x: line(jnp.append(x["level"], x["slope"])),
        {"level": level, "slope": np.array([slope])},
    )
    errors = np.sqrt(covariance.diagonal())
    assert found.names == ["x['level']", "x['slope'][0]"] and found.degrees_of_freedom == 38
    np.testing.assert_allclose(found.correlation, covariance / np.outer(errors, errors), rtol=1e-4)
    assert f"x['level'] and x['slope'][0]: {found.correlation[0, 1]:+.3f}" in repr(found)
    assert found.sum_of_squares == pytest.approx(np.sum(line([level, slope]) ** 2), rel=1e-5)
    ratio, error = found.propagate(lambda x: x["level"] / x["slope"][0])
    slopes = np.array([1 / slope, -level / slope**2])
    assert (ratio, error) == pytest.approx(
        (level / slope, (slopes @ covariance @ slopes) ** 0.5), rel=1e-4
    )


@pytest.mark.parametrize("kind", ["residuals", "likelihood"])
def test_only_outputs_along_an_open_direction_are_infinite(kind, dtype):
    def fun(x):
        residuals = line(jnp.array([x[0], x[1] * x[2]])) + 0 * x[3]
        return residuals if kind == "residuals" else residuals @ residuals / 2

    level, slope = by_numpy(DESIGN, HEIGHTS)[0]
    found = js.uncertainty(fun, [level, 100 * slope, 0.01, 1], absolute_sigma=True)
    _, errors = found.propagate(lambda x: [x[0], x[1] * x[2], x[1] / x[2], x[0] + x[3], 2.0])
    known = np.linalg.inv(DESIGN.T @ DESIGN).diagonal() ** 0.5
    np.testing.assert_allclose(errors, [*known, np.inf, np.inf, 0], rtol=1e-3)


def test_a_band_far_from_the_origin_does_not_cancel(float32):
    design = np.vander(300 + np.linspace(-10, 10, 21), 3)
    found = js.uncertainty(lambda x: design @ x, np.zeros(3), absolute_sigma=True)
    leverages = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
    np.testing.assert_allclose(found.propagate(lambda x: design @ x)[1], leverages**0.5, rtol=0.01)


def test_the_sandwich(dtype):
    x, bread = by_numpy(DESIGN, HEIGHTS)[0], np.linalg.inv(DESIGN.T @ DESIGN)
    scores = DESIGN * line(x)[:, None]
    expected = bread @ scores.T @ scores @ bread

    def likelihood(x):
        return line(x) @ line(x) / 2, line(x) ** 2 / 2

    for found in (
        js.uncertainty(line, x, sandwich=True),
        js.uncertainty(likelihood, x, sandwich=True, has_aux=True),
    ):
        assert "sandwich" in found.formula
        np.testing.assert_allclose(found.covariance, expected, rtol=1e-3)


def test_the_sandwich_has_no_small_error_where_one_datum_decides():
    found = js.uncertainty(
        lambda x: jnp.append(x[0] - HEIGHTS, x[1] - 7), [HEIGHTS.mean(), 7], sandwich=True
    )
    assert found.standard_errors[1] == pytest.approx(HEIGHTS.std(ddof=1))


RHOS = {
    "soft_l1": lambda z: 2 * jnp.sqrt(1 + z),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(z) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@pytest.mark.parametrize("loss", RHOS)
def test_errors_after_a_robust_fit(loss):
    heights = HEIGHTS + 50 * (np.arange(40) % 13 == 5)
    fit = js.least_squares(line, [1, 2], args=heights, loss=loss, f_scale=0.9)
    psi = jax.grad(lambda r: 0.81 * RHOS[loss](r**2 / 0.81) / 2)
    pulls, bends = (
        np.asarray(jax.vmap(each)(line(fit.x, heights))) for each in (psi, jax.grad(psi))
    )

    factor = (1 + 2 / 40 * bends.var() / bends.mean() ** 2) / bends.mean()
    expected = factor**2 * pulls @ pulls / 38 * np.linalg.inv(DESIGN.T @ DESIGN)
    by_solution = js.uncertainty(line, fit, args=heights)
    assert_close(by_solution, js.uncertainty(line, fit.x, args=heights, loss=loss, f_scale=0.9))
    np.testing.assert_allclose(by_solution.covariance, expected)

    bread = np.linalg.inv(DESIGN.T * bends @ DESIGN)
    expected = bread @ (DESIGN.T * pulls**2 @ DESIGN) @ bread
    np.testing.assert_allclose(
        js.uncertainty(line, fit, args=heights, sandwich=True).covariance, expected
    )


def test_a_parameter_that_only_outliers_see_has_no_small_error():
    def fun(x):
        return jnp.append(x[0] - HEIGHTS, x[1] - np.array([-100.0, 100]))

    fit = js.least_squares(fun, [0, 0], loss="huber", f_scale=5)
    errors = js.uncertainty(fun, fit).standard_errors
    assert errors[0] < 1 and errors[1] > 100


def test_a_robust_fit_without_inliers_has_no_small_errors():
    fit = js.least_squares(line, [1, 2], loss="soft_l1", f_scale=1e-5)
    with pytest.warns(UserWarning, match="raise `f_scale`"):
        assert np.all(js.uncertainty(line, fit).standard_errors == np.inf)


def test_complex_parameters_have_two_rows():
    data = RANDOM.normal(size=9) + 3j * RANDOM.normal(size=9)
    found = js.uncertainty(lambda z: z - data, data.mean())
    error = (np.sum(abs(data - data.mean()) ** 2) / 16 / 9) ** 0.5
    assert found.names == ["x.real", "x.imag"] and "x.imag" in repr(found)
    assert found.propagate(lambda z: 2 * z)[1] == pytest.approx(2 * error * (1 + 1j))


def test_errors_have_a_gradient_in_the_design():
    def error(spacing):
        return js.uncertainty(
            lambda x: x[0] + x[1] * spacing * TIMES, [0, 0], absolute_sigma=True
        ).standard_errors[1]

    assert jax.grad(error)(2.0) == pytest.approx(-1 / (4 * TIMES.std() * 40**0.5))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.uncertainty(lambda x: terms(x).sum(), BEST, sandwich=True), "total, terms"),
        (lambda: js.uncertainty(lambda x: terms(x).sum(), BEST, loss="huber"), "for residuals"),
        (lambda: js.uncertainty(line, [0, 0], loss="l1"), "soft_l1"),
        (lambda: js.intervals(line, [0, 0], level=95), "`level`"),
        (lambda: js.intervals(lambda z: z - HEIGHTS, 1j), "real `x`"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_a_checkpoint_keeps_the_bounds_the_loss_and_the_errors(tmp_path):
    fit = js.least_squares(line, [3, 0], bounds=js.Bounds([2, -np.inf]), loss="huber", f_scale=0.9)
    errors = js.uncertainty(line, fit)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "both", {"fit": fit, "errors": errors})
        checkpointer.wait_until_finished()
        stored = checkpointer.restore(tmp_path / "both")
    assert "Huber" in repr(errors)
    assert repr(js.uncertainty(line, js.Solution.from_dict(stored["fit"]))) == repr(errors)
    assert_close(js.Uncertainty(**stored["errors"]).propagate(line), errors.propagate(line))
