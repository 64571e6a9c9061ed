"""Saddles of real models, kinds of point, and functions that rounding or autodiff fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from support import with_spectrum

import jaxsaddle as js
from benchmarks.families import models, trials
from jaxsaddle import Kind


def equal_components(points):
    return np.repeat([0, points.mean(), np.log(points.std())], [1, 2, 2])


def test_two_gaussians_are_parted(dtype):
    quantiles = scipy.stats.norm.ppf((np.arange(100) + 0.5) / 100)
    for offset in (0, 20, 300, 2000):
        points = offset + np.concatenate([quantiles, quantiles, quantiles + 4])
        solution = js.minimize(models.two_gaussians_misfit, equal_components(points), args=points)
        assert solution.certificate.kind == Kind.STRICT_MINIMUM, offset
        assert solution.value == pytest.approx(323.322, abs=0.01)
    for seed in range(40):
        random = np.random.default_rng(seed)
        points = random.normal(4.0 * (random.random(300) < 1 / 3), 1)
        solution = js.minimize(models.two_gaussians_misfit, equal_components(points), args=points)
        one_gaussian = len(points) * (0.5 + np.log(points.std()))
        assert solution.certificate.is_strict and solution.value < one_gaussian - 10, seed


@pytest.mark.parametrize("name", models.MODELS)
def test_the_families(name):
    """Between them, these draws have every start, method, kind of unit and bounds."""
    for precision, draw in [("float32", 0), ("float32", 3), ("float32", 14), ("float64", 2)]:
        trial = trials.trial(name, draw, precision)
        assert trial.success and not trial.is_false, trial
        assert trial.is_strict or not models.MODELS[name](np.random.default_rng(0)).is_convex


def test_a_rotation_symmetry_is_never_strict():
    for draw in (12, 15, 22, 25, 27, 28):
        assert trials.trial("factor analysis", draw, "float64").ending == "FLAT_MINIMUM"


def test_a_share_that_has_died_comes_back():
    variances, returns = np.linspace(0.01, 0.09, 10), np.linspace(0.01, 0.15, 10)
    logits = np.zeros(10)
    for aversion in (0.2, 0.5, 1, 2):
        solution = js.minimize(models.portfolio_cost, logits, args=(variances, returns, aversion))
        logits, costs = solution.x, 2 * aversion * variances
        price = scipy.optimize.brentq(
            lambda price, costs=costs: np.sum(np.maximum(returns - price, 0) / costs) - 1, -1, 1
        )
        shares = np.maximum(returns - price, 0) / costs
        assert solution.success and np.ptp(logits) < 700
        assert solution.value == pytest.approx(costs @ shares**2 / 2 - returns @ shares, abs=1e-9)
    assert solution.value == pytest.approx(-0.091629, abs=1e-6)


def rotated(x, rotation, curvatures, centre):
    z = rotation @ (x - centre)
    return curvatures @ z**2 / 2 + jnp.sum(z**4) / 400


def rotation_of(seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(210, 210)))[0]


@pytest.mark.parametrize("solver", [None, js.NCN()], ids=["default", "NCN"])
def test_a_faint_saddle_among_210_variables(solver):
    args = rotation_of(0), np.geomspace(1e-6, 1, 210) * np.r_[-1, np.ones(209)], np.zeros(210)
    stopped = js.minimize(rotated, np.zeros(210), args=args, solver=solver, max_steps=0)
    assert stopped.certificate.kind == js.certify(rotated, np.zeros(210), args=args).kind
    assert stopped.status == js.Status.SADDLE
    solution = js.minimize(rotated, np.zeros(210), args=args, solver=solver)
    assert solution.success and solution.value == pytest.approx(-2.5e-11, rel=1e-6)


def test_a_minimum_that_x_cannot_resolve_further():
    for seed in range(10):
        centre = np.random.default_rng(seed).normal(size=210)
        args = rotation_of(seed), np.geomspace(1e-4, 1, 210), centre
        solution = js.minimize(rotated, np.zeros(210), args=args, jit=False)
        assert solution.certificate.kind == Kind.STRICT_MINIMUM and solution.success
        np.testing.assert_allclose(solution.x, centre, atol=1e-12)


def test_residuals_whose_squares_underflow(float32):
    voltages = np.arange(1.0, 10)
    measured = np.exp(-voltages / 3) + 1e-4 * np.cos(voltages)

    def residuals(temperature, height=1e-20):
        return height * (jnp.exp(-voltages / temperature) - measured)

    fit, plain = (js.least_squares(residuals, 1.0, args=height) for height in (1e-20, 1.0))
    assert fit.success and fit.x.dtype == np.float32 and fit.x == pytest.approx(float(plain.x))
    errors = [js.uncertainty(residuals, fit.x, args=h).standard_errors for h in (1e-20, 1.0)]
    assert errors[0] == pytest.approx(float(errors[1]), rel=0.01)
    compiled = js.least_squares(residuals, 1.0, jit=True)
    assert not compiled.success and "underflow" in compiled.message


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_sentinel_does_not_hide_the_fit(loss, dtype):
    times = np.linspace(0, 5, 50)

    def fit(reading, height, seed):
        counts = height * np.random.default_rng(seed).normal(np.exp(-times), 0.01)
        counts[3 + 7 * seed] = reading
        start = [height * 1.3, 0.7] if loss in ("huber", "soft_l1") else [height * 1.02, 0.97]
        return js.least_squares(
            lambda x: x[0] * jnp.exp(-x[1] * times) - counts, start, loss=loss, f_scale=height / 100
        )

    for seed, (height, reading) in enumerate([(3e-5, -9999), (1, 1e9), (1, 1e20), (3e-5, 1e20)]):
        found, tame = fit(reading, height, seed), fit(np.sign(reading) * 10 * height, height, seed)
        assert found.success, (reading, found)
        np.testing.assert_allclose(found.x, tame.x, rtol=2e-3)


def test_regressions_of_modest_condition_are_strict(float32):
    for seed in range(100):
        model = models.ridge_regression(np.random.default_rng(seed))
        solution = js.minimize(model.fun, model.symmetric, args=model.data)
        assert solution.certificate.kind == Kind.STRICT_MINIMUM, seed


DOSES = np.r_[0, np.geomspace(0.1, 100, 11)]


def dose_response(p, responses):
    return p[0] + (p[1] - p[0]) / (1 + (DOSES / p[2]) ** p[3]) - responses


@pytest.mark.parametrize("slope", [1.6, 0.7, -1.5])
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_dose_of_zero(slope, dtype):
    responses = np.random.default_rng(0).normal(dose_response([5, 100, 3, slope], 0), 1)
    start = [1, 90, 5, np.sign(slope)]
    peer = scipy.optimize.least_squares(dose_response, start, args=(responses,), ftol=1e-14)
    fit = js.least_squares(dose_response, start, args=responses)
    plain = js.minimize(lambda p: jnp.sum(dose_response(p, responses) ** 2) / 2, start)
    for solution in (fit, plain):
        assert solution.success and solution.x.dtype == dtype
        np.testing.assert_allclose(solution.x, peer.x, rtol=1e-3)


def test_a_logistic_curve_whose_tail_overflows(float32):
    times = np.linspace(-200, 20, 221)
    counts = np.random.default_rng(0).normal(4 / (1 + np.exp(-0.8 * (times - 3))), 0.01)

    def residuals(x):
        return x["top"] / (1 + jnp.exp(-x["rate"] * (times - x["middle"]))) - counts

    start = {"top": 3.0, "rate": 0.3, "middle": 0.0}
    fit = js.least_squares(residuals, start, bounds=js.Bounds({"rate": 0}))
    assert fit.success and fit.certificate.by_differences
    assert fit.x == pytest.approx({"top": 4, "rate": 0.8, "middle": 3}, rel=0.01)


def test_only_the_flat_variable_is_named(dtype):
    def fun(x):
        return x["a"] * (2 + jnp.sin(2 * x["m"])) + (x["b"] - 3) ** 2 + (x["c"] - 30) ** 2

    for start in (0.3, 1.0, 7.0):
        solution = js.minimize(fun, dict.fromkeys("ambc", start), bounds=js.Bounds({"a": 0}))
        assert "flat along x['m']," in solution.message and solution.message.count("x[") == 1
        assert (solution.certificate.kind, solution.certificate.nullity) == (Kind.FLAT_MINIMUM, 1)


def test_a_cluster_has_six_flat_directions_and_its_saddles_an_index(dtype):
    for atoms in (4, 7, 9):
        cluster = js.problems.lennard_jones(atoms)
        start = np.random.default_rng(atoms).normal(cluster.x0, 0.2)
        found = js.minimize(cluster.fun, start).certificate
        assert (found.kind, found.index, found.nullity) == (Kind.FLAT_MINIMUM, 0, 6)

    def line(gap):
        return jnp.outer(jnp.arange(3) * gap, jnp.array([0.6, 0, 0.8]))

    gap = js.minimize(lambda gap: cluster.fun(line(gap)), 1.1).x
    straight = js.certify(cluster.fun, line(gap))
    assert (straight.kind, straight.index, straight.nullity) == (Kind.SADDLE, 2, 5)


@pytest.mark.parametrize(
    ("fun", "start", "kind", "headline"),
    [
        (lambda x: jnp.cosh(x).sum(), [1, 2], Kind.STRICT_MINIMUM, "at a local minimum"),
        (lambda x: 1 + x[0] ** 2 + x[1] ** 4, [1, 0], Kind.FLAT_MINIMUM, "at a local minimum"),
        (lambda x: 1 + x[0] ** 2 + jnp.exp(x[1]), [1, 0], Kind.PLATEAU, "on a plateau"),
    ],
)
def test_a_message_says_minimum_only_of_a_minimum(fun, start, kind, headline, dtype):
    solution = js.minimize(fun, start)
    assert solution.success and solution.certificate.kind == kind and kind.name in repr(solution)
    assert headline in solution.message and ("minimum" in solution.message) == (
        "minimum" in headline
    )
    assert js.certify(fun, [1, 2]).kind == Kind.NOT_STATIONARY


def test_a_small_budget_leaves_the_point_unproved():
    matrix = with_spectrum(np.geomspace(1e-6, 1, 60))
    solution = js.minimize(lambda x: x @ matrix @ x, np.zeros(60), budget=8)
    certificate = solution.certificate
    assert (certificate.kind, certificate.index, certificate.nullity) == (Kind.UNPROVED, -1, -1)
    assert "larger budget" in solution.message and "minimum" not in solution.message


def test_a_plain_minimum_takes_ten_evaluations(dtype):
    for seed in range(20):
        model = models.logistic_regression(np.random.default_rng(seed))
        minimum = js.minimize(model.fun, model.symmetric, args=model.data).x
        verdict = js.minimize(model.fun, minimum, args=model.data, max_steps=0)
        assert verdict.certificate.is_strict and verdict.evaluations <= 1 + 10


def test_a_held_variable_has_no_derivative_in_any_unit(float32):
    matrix = with_spectrum([1, 2, 3])

    def end(centre, units):
        def fun(x):
            return (x / units - centre) @ matrix @ (x / units - centre)

        return js.minimize(fun, units, bounds=js.Bounds(np.array([0, -np.inf, -np.inf]))).x / units

    expected = np.zeros((3, 3))
    expected[1:] = np.linalg.solve(matrix[1:, 1:], matrix[1:])
    for unit in (1e-6, 1, 1e6):
        slopes = jax.jacfwd(end)(jnp.array([-1.0, 2, 3]), jnp.array([unit, 1, 1 / unit]))
        np.testing.assert_allclose(slopes, expected, atol=1e-4)


def test_a_derivative_beyond_the_precision_is_right_or_nan(float32):
    def end(targets, design):
        return js.minimize(lambda x: jnp.sum((design @ x - targets) ** 2), np.zeros(4)).x

    random = np.random.default_rng(0)
    for condition in np.geomspace(1, 3e4, 10):
        left, _, right = np.linalg.svd(random.normal(size=(12, 4)), full_matrices=False)
        design = left * np.geomspace(1, 1 / condition, 4) @ right
        slopes = jax.jacrev(end)(jnp.asarray(design @ random.normal(size=4)), jnp.asarray(design))
        error = np.abs(slopes - np.linalg.pinv(design)).max() / np.abs(np.linalg.pinv(design)).max()
        assert error < 0.1 or (np.isnan(error) and condition > 100), condition


@pytest.mark.parametrize(
    "pole",
    [
        lambda gap, other: jnp.log(gap) + other**2,
        lambda gap, other: jnp.log(gap**2 + other**2),
        lambda gap, other: other**2 - 1 / jnp.sqrt(gap),
    ],
    ids=["logarithm", "cone", "inverse root"],
)
def test_a_pole_is_no_success(pole, dtype):
    random = np.random.default_rng(1)
    for _ in range(12):
        place, offset = 10 ** random.uniform(-2, 3), random.choice([0, 100.0])

        def fun(x, place=place, offset=offset):
            return offset + pole(x[0] - place, x[1] - 1)

        assert not js.minimize(fun, [1.7 * place, 0], solver=js.QuasiNCN(), max_steps=200).success


def test_a_loose_gtol_does_not_pass_a_shallow_saddle():
    solution = js.minimize(
        lambda x: x[0] ** 2 / 2 - 2e-3 * x[1] ** 2 + x[1] ** 4, [1e-3, 0], gtol=0.01
    )
    assert solution.success and abs(solution.x[1]) == pytest.approx(1e-3**0.5, rel=0.1)
