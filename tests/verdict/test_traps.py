"""Points that look like minima and are none. A success that is not strict must earn it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import tuned_methods

import jaxsaddle as js
from benchmarks.families import traps
from jaxsaddle._solve import _run

engines = pytest.mark.parametrize("jit", [False, True], ids=["NumPy", "XLA"])


def assert_solved(trap, **settings):
    solution = trap.solve(**settings)
    assert solution.success and trap.is_minimum(np.asarray(solution.x, float)), solution
    return solution


@pytest.mark.parametrize("name", traps.TRAPS)
def test_the_families_are_solved(name, dtype):
    draws = (0, 2) if name == "beams and plates" else range(8)
    assert {traps.ending(name, draw, dtype.name) for draw in draws} == {"right"}


@engines
def test_one_wild_reading_does_not_move_a_robust_fit(jit, dtype):
    random = np.random.default_rng(0)
    for reading in [5, 1e9, 2.0**32, 1e20, -1e37] * 3:
        solution = assert_solved(traps.misread("saturation", "soft_l1", reading, random), jit=jit)
        np.testing.assert_allclose(solution.x, [5, 2], rtol=0.06)


@tuned_methods
def test_a_huge_constant_does_not_change_the_answer(method, dtype):
    def valley(x, constant):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + constant

    for constant in (1e4, 1e12, -1e20, 1e30):
        solution = js.minimize(valley, [-1.2, 1], args=constant, **method)
        assert solution.success and solution.steps < 80
        np.testing.assert_allclose(solution.x, 1, rtol=np.finfo(dtype).eps ** 0.45)


def test_a_minimum_at_zero_is_not_chased_into_the_noise(dtype):
    random = np.random.default_rng(0)
    design, targets = random.normal(size=(50, 8)), random.normal(size=50)
    targets -= design @ np.linalg.lstsq(design, targets)[0]
    solution = js.least_squares(lambda w: design @ w - targets, random.normal(size=8))
    assert solution.certificate.is_strict and solution.evaluations < 15


def test_a_narrow_valley_is_finished_in_float64(float32):
    for seed in range(10):
        trap = traps.uncentred(3000, np.random.default_rng(seed))
        solution = assert_solved(trap)
        assert "finished in float64" in solution.message
        assert solution.x.dtype == solution.value.dtype == np.float32

        u, z, y = trap.data
        design = np.c_[u**0, u - 3000, (u - 3000) ** 2, z]
        variance = np.linalg.lstsq(design, y)[1][0] / (len(y) - 4)
        error = np.sqrt(variance * np.linalg.inv(design.T @ design)[-1, -1])
        errors = js.uncertainty(trap.fun, solution, args=trap.data).standard_errors
        assert errors[-1] == pytest.approx(error, rel=0.01)
    found = js.intervals(trap.fun, solution, args=trap.data, level=0.6827)
    assert (found.upper - found.lower)[-1] == pytest.approx(2 * error, rel=0.02)
    squares = js.certify(lambda x: jnp.sum(trap.fun(x, *trap.data) ** 2), solution.x)
    assert squares.kind == solution.certificate.kind


def test_compiled_it_fails_and_names_the_precision(float32):
    for seed in range(10):
        solution = traps.uncentred(3000, np.random.default_rng(seed)).solve(jit=True)
        assert not solution.success and "float64" in solution.message


@pytest.mark.parametrize(("size", "seed"), [(8, 2), (9, 3)])
def test_four_layers_from_zero_reach_zero(size, seed, dtype):
    target = np.random.default_rng(seed).normal(size=(size, size))
    assert assert_solved(traps.product_of(4, target)).value < 1e-6


@pytest.mark.optimized
@pytest.mark.parametrize(("jit", "stiffnesses"), [(False, [(2.5, 0)]), (True, [(2.5, 0), (0, 1)])])
def test_a_rod_past_its_load_is_no_success_while_straight(jit, stiffnesses):
    for local, stretching in stiffnesses:
        solution = traps.buckling((1000,), 1.5, local, stretching).solve(jit=jit, max_steps=3)
        assert not solution.success and solution.certificate.kind != js.Kind.FLAT_MINIMUM


def test_differences_give_one_verdict_and_count_both_attempts(dtype):
    doses = np.linspace(0, 10, 30)
    responses = np.random.default_rng(0).normal(5 * doses**2 / (9 + doses**2), 0.05)

    def hill(p):
        return jnp.sum((p[0] / (1 + (p[1] / doses) ** p[2]) - responses) ** 2)

    solution = js.minimize(hill, [4, 2, 1], history=True)
    assert solution.certificate.is_strict and "differences" in solution.message
    assert js.certify(hill, solution.x).is_strict
    first = js.minimize(hill, [4, 2, 1], solver=js.QuasiNCN())
    assert not first.success and solution.evaluations > first.evaluations + solution.steps
    assert solution.history.value[solution.steps] == pytest.approx(float(solution.value))


def test_a_reciprocal_runs_away_early(dtype):
    solution = js.minimize(lambda y: 1 / y, 1.0, bounds=js.Bounds(0))
    assert not solution.success and "runs away" in solution.message and solution.steps < 500


def factorisation(random):
    matrix = random.normal(size=(8, 6))
    return lambda x: jnp.sum((x[:8] @ x[8:].T - matrix) ** 2), random.normal(size=(14, 2)), 4


def cluster(random):
    fun, x0, _, _ = js.problems.lennard_jones(13)
    return fun, x0 + 0.1 * random.normal(size=x0.shape), 6


@pytest.mark.parametrize("build", [factorisation, cluster])
def test_a_symmetry_takes_one_hessian_and_twenty_gradients(build, dtype):
    for seed in range(3):
        fun, x0, nullity = build(np.random.default_rng(seed))
        again = js.minimize(fun, js.minimize(fun, x0).x, max_steps=0)
        assert again.success and again.certificate.kind == js.Kind.FLAT_MINIMUM
        assert again.certificate.nullity == nullity
        assert again.hessian_products == x0.size and again.evaluations <= 20


@engines
def test_float64_inside_a_float32_function(jit, float32):
    times = 3000 + np.linspace(0, 1, 20)

    def misfit(x):
        with jax.enable_x64(True):
            line = x[0].astype(float) * (times - 3000) + x[1] + 1e9
            return jnp.sum((line - (2 * (times - 3000) + 1e9 + 0.125)) ** 2)

    solution = js.minimize(misfit, np.ones(2), jit=jit, strict=jit)
    assert solution.success and solution.value.dtype == np.float32
    np.testing.assert_allclose(solution.x, [2, 0.125], rtol=1e-5)


@pytest.mark.parametrize("budget", [None, 30])
def test_curvature_that_autodiff_misses_is_no_obstacle(budget, dtype):
    """At its zero, the square of a complex modulus has a Hessian of zero."""

    def fun(x, centres, weights, offset):
        return weights @ jnp.abs(x["z"] - centres) ** 2 + (x["v"] ** 2 - 2) ** 2 + offset

    random = np.random.default_rng(0)
    for offset in np.repeat([0, 1e-12, 1e-6, 1e-3, 1], 3):
        centres, weights = random.normal(size=(2, 2)) @ [1, 1j], 10 ** random.uniform(-3, 3, 2)
        start, args = {"z": centres, "v": 1.0}, (centres, weights, offset)
        solution = js.minimize(fun, start, args=args, budget=budget)
        assert solution.success and abs(solution.x["v"]) == pytest.approx(2**0.5, rel=1e-3)


def test_a_given_gtol_passes_a_curved_and_narrow_valley():
    """Three close decays. It stops too far from the minimum for f to rise as a parabola."""
    times = np.linspace(0, 1.15, 24)

    def misfit(p, counts):
        return jnp.sum((jnp.exp(-jnp.outer(times, p[3:])) @ p[:3] - counts) ** 2)

    random = np.random.default_rng(0)
    for _ in range(6):
        truth = np.array([0.1, 0.9, 1.5, 1, 3, 5]) * random.uniform(0.9, 1.1, 6)
        counts = random.normal(np.exp(-np.outer(times, truth[3:])) @ truth[:3], 1e-6)
        solution = js.minimize(misfit, truth * random.uniform(0.8, 1.2, 6), args=counts, gtol=1e-6)
        assert solution.success and solution.evaluations < 5000
        assert np.linalg.norm(jax.grad(misfit)(solution.x, counts)) <= 1e-6


@pytest.mark.parametrize(("size", "gtol"), [(1000, None), (5000, 1e-6)])
def test_a_large_sum_of_fourth_powers_succeeds(size, gtol):
    """Some variables end on their minimum, where the Hessian gives them no unit."""
    for centres in (np.arange(1.0, size + 1), np.random.default_rng(0).uniform(1, size, size)):
        start = np.full(size, 2.0)
        solution = js.minimize(lambda x, c: jnp.sum((x - c) ** 4), start, args=centres, gtol=gtol)
        assert solution.success, solution
        np.testing.assert_allclose(solution.x, centres, atol=1e-2 if gtol else 1e-9)


def test_a_kick_is_not_shortened_until_any_valley_looks_level(float32, monkeypatch):
    monkeypatch.setattr(_run, "may_be_retraced", lambda *_: False)  # As under `jit`.
    assert traps.ending("narrow valleys", 58, "float32") == "none"


def test_a_sharply_bent_valley_is_strict():
    """Three decays of similar rates, whose floor leaves a straight ray within its noise."""
    times = np.linspace(0, 1.15, 24)

    def curve(x):
        return jnp.exp(-times[:, None] * x[3:]) @ x[:3]

    truth = np.array([0.1, 0.9, 1.5, 1, 3, 5])
    data = np.round(curve(truth), 4)
    solution = js.minimize(lambda x: jnp.sum((curve(x) - data) ** 2), truth, solver=js.NCN())
    assert solution.certificate.is_strict


@pytest.mark.optimized
def test_a_slow_descent_is_not_stopped_as_it_falls_through_the_level(float32):
    beam = traps.beams_and_plates(np.random.default_rng([13, *b"beams and plates"]), 13)
    assert not beam.solve(max_steps=0, jit=False).success
