"""Flat directions, tails, funnels and NaN gradients: how a solve ends, and what it says."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import Family, every_method, tuned_methods

import jaxsaddle as js
from jaxsaddle import Status


def separable(weight, bias, ridge):
    points = jnp.array([-2, -1, -0.5, 0.5, 1, 2])
    return jnp.sum(jax.nn.softplus(-jnp.sign(points) * (weight * points + bias))) + ridge * bias**2


def unsafe_softplus(x, y, _):
    return jnp.where(x > 30, x, jnp.log(1 + jnp.exp(x))) - 200 * jnp.log(x) + y**2


def by_norm(x, y, _):
    return jnp.linalg.norm(jnp.stack([x, y])) ** 2 - x - y


PLANE = Family(
    tail=lambda x, y, _: (x - 1) ** 2 + jnp.exp(-2 * y) + 478,
    separable=separable,
    cubic=lambda x, y, unit: x**2 + (y / unit) ** 3 + (y / unit) ** 4,
    quartic=lambda x, y, unit: x**2 - (y / unit) ** 4 + (y / unit) ** 6,
    flat_minimum=lambda x, y, _: x**2 + y**4,
    ring=lambda x, y, _: (x**2 + y**2 - 1) ** 2,
    by_norm=by_norm,
    softplus=unsafe_softplus,
)
solve = PLANE.solve


@tuned_methods
def test_a_flat_tail_is_not_chased(method, dtype):
    solution = solve("tail", [0, 0], **method)
    assert solution.success and solution.steps <= 40
    assert solution.value == pytest.approx(478, rel=20 * float(np.finfo(dtype).eps))
    assert not solution.certificate.is_strict
    assert "x[1]" in solution.message and "x[0]" not in solution.message


@every_method
def test_separable_points_have_no_strict_minimum(method, dtype):
    for ridge, names in [(0, "x"), (1, "x[0]:")]:
        solution = solve("separable", [0, 0], ridge, **method)
        assert not solution.certificate.is_strict
        assert f"runs away along {names}" in solution.message


@every_method
@pytest.mark.parametrize(("shape", "minimum"), [("cubic", -27 / 256), ("quartic", -4 / 27)])
def test_degenerate_saddles_are_left(shape, minimum, method, dtype):
    for unit in (1e-5, 1, 1e5):
        solution = solve(shape, [0, 0], unit, **method)
        assert solution.success and solution.escapes >= 1
        assert solution.value == pytest.approx(minimum, rel=1e-5)


@pytest.mark.parametrize("budget", [None, 50], ids=["dense", "matrix-free"])
def test_certify_reports_what_the_look_finds(budget, dtype):
    cubic = PLANE.certify("cubic", [0, 0], budget=budget)
    assert cubic.is_saddle and cubic.min_eigenvalue == pytest.approx(0, abs=1e-6)
    assert PLANE(0.1 * cubic.direction, PLANE.index("cubic"), 1.0) < 0

    for shape, point in [("flat_minimum", [0, 0]), ("ring", [0.6, 0.8])]:
        flat = PLANE.certify(shape, point, budget=budget)
        assert flat.is_stationary and not flat.is_saddle and not flat.is_strict


@every_method
def test_a_symmetry_succeeds_and_is_named(method, dtype):
    solution = solve("ring", [0, 2], **method)
    assert solution.success and not solution.certificate.is_strict
    assert "flat along x[0]" in solution.message
    assert ("float64" in solution.message) == (dtype == np.float32)


@every_method
def test_a_start_that_lacks_only_its_gradient(method, dtype):
    solution = solve("by_norm", [0, 0], **method)
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.5, atol=1e-4)


@every_method
def test_a_nan_gradient_is_explained(method, float32):
    solution = solve("softplus", [10, 0], jit=method["solver"] is None, **method)
    assert not solution.success
    assert "x[0], the gradient is NaN where the function is finite" in solution.message
    assert "jnp.where" in solution.message


def test_a_direct_call_solves_it_by_differences_and_says_so(float32):
    solution = solve("softplus", [10, 0])
    assert solution.success and solution.x[0] == pytest.approx(200)
    assert "gradient is NaN where the function is finite" in solution.message
    assert "jnp.where" in solution.message


def tensor_fit():
    random = np.random.default_rng(0)
    factors = [random.normal(size=(size, 2)) for size in (6, 5, 4)]
    return "ir,jr,kr->ijk", [(6, 2), (5, 2), (4, 2)], np.einsum("ir,jr,kr->ijk", *factors)


def three_layers():
    return "ij,jk,kl->il", [(8, 8)] * 3, np.random.default_rng(2).normal(size=(8, 8))


@every_method
@pytest.mark.parametrize("build", [tensor_fit, three_layers])
def test_products_of_three_factors_leave_zero(build, method, dtype):
    formula, shapes, target = build()
    target = target.astype(dtype)
    solution = js.minimize(
        lambda x: jnp.sum((jnp.einsum(formula, *x) - target) ** 2),
        list(map(np.zeros, shapes)),
        **method,
    )
    assert solution.success and not solution.certificate.is_strict, solution
    assert solution.value < 1e3 * np.finfo(dtype).eps ** 2 * np.sum(target**2) * target.size


def centred_schools(x, effects, errors):
    spread = jnp.exp(x["log_tau"])
    prior = (x["mu"] / 5) ** 2 / 2 + jnp.log1p((spread / 5) ** 2) - x["log_tau"]
    pooling = x["log_tau"] + ((x["theta"] - x["mu"]) / spread) ** 2 / 2
    return prior + jnp.sum(pooling + ((effects - x["theta"]) / errors) ** 2 / 2)


@every_method
def test_a_funnel_is_no_success(method, dtype):
    random, start = np.random.default_rng(0), {"mu": 0.0, "log_tau": 0.0, "theta": np.zeros(8)}
    for _ in range(5):
        errors = random.uniform(9, 18, 8)
        effects = 8 + errors * random.normal(size=8)
        solution = js.minimize(centred_schools, start, args=(effects, errors), **method)
        assert not solution.success
        assert "float64" not in solution.message
        assert solution.value < centred_schools(start, effects, errors)
        assert "runs away" in solution.message and "x['log_tau']" in solution.message, solution


def test_a_network_whose_loss_still_falls_is_no_success(float32):
    random, points = np.random.default_rng(0), jnp.linspace(0, 1, 100)
    shapes = [(1, 32), (32, 32), (32, 1)]
    start = [(random.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in shapes]

    def residuals(layers):
        def u(t):
            hidden = t[None]
            for weights, bias in layers[:-1]:
                hidden = jnp.tanh(hidden @ weights + bias)
            return (hidden @ layers[-1][0] + layers[-1][1])[0]

        inside = jax.vmap(jax.grad(jax.grad(u)))(points) + np.pi**2 * jnp.sin(np.pi * points)
        return jnp.r_[inside / 10, u(points[0]), u(points[-1])]

    def loss(layers):
        return jnp.sum(residuals(layers) ** 2)

    early = js.minimize(loss, start, max_steps=40)
    later = js.minimize(loss, early.x, max_steps=40)
    assert early.status == Status.MAX_STEPS and later.value < early.value
    assert later.status == Status.MAX_STEPS
    fit = js.least_squares(residuals, later.x)
    # About one fit in seven stalls just above the noise of float32. That refusal must be true.
    for _ in range(3):
        if not fit.success:
            stalled, fit = fit, js.least_squares(residuals, fit.x)
            assert stalled.status == Status.STALLED and fit.value <= stalled.value
    assert fit.success and fit.value < min(later.value / 10, 1e-8)


def test_a_jump_in_the_function_is_not_taken_for_rounding(dtype):
    def walled(x, height):
        return (x[0] - 3) ** 2 + 5 * (x[1] - 2) ** 2 + jnp.where(x.sum() > 1.5, height, 0)

    for height in (100.0, 1e10, np.inf):
        for start in ([0.1, 0.2], [-2, 1]):
            solution = js.minimize(walled, start, args=height)
            assert not solution.success and solution.value < walled(np.array(start), height)
    beyond = js.minimize(walled, [4, 4], args=100.0)
    assert beyond.success and beyond.value == pytest.approx(100)


def test_a_given_gtol_is_reached_below_the_noise_of_the_value():
    pressures = np.linspace(80, 760, 14)

    def volumes(b):
        return b[0] * (1 - (1 + b[1] * pressures / 2) ** -2)

    def fit(measured):
        return js.minimize(lambda b: jnp.sum((volumes(b) - measured) ** 2), [500, 1e-4], gtol=1e-6)

    solutions = jax.vmap(fit)(
        np.random.default_rng(0).normal(volumes([340, 4e-4]), 0.07, (1000, 14))
    )
    assert solutions.success.all()
    assert np.linalg.norm(solutions.grad, axis=1).max() <= 1e-6


@pytest.mark.parametrize(
    ("fun", "start", "settings", "words"),
    [
        (lambda x: jnp.log(x[0]), [-1, 0], {}, "NaN or infinite at x0"),
        (
            lambda x: jnp.sqrt(x @ x),
            [0, 0],
            {"max_steps": 0, "jit": False, "solver": optax.sgd(1)},
            "gradient is NaN in",
        ),
        (lambda x: jnp.cosh(x - 9).sum(), [0, 0], {"max_steps": 1}, "still falls along"),
        (lambda x: jnp.sum((x**2 - 2) ** 2), [1, 1], {"gtol": 1e-30}, "gtol is too small"),
        (
            lambda x: jnp.abs(x[0] - 1 / 3) + x[0] / 7 + x[1] ** 2,
            [2, 1],
            {},
            "Check that it is smooth",
        ),
        (
            lambda x: x[0] + x[1] ** 2 + 0 * jnp.log(x[0] - 1),
            [2, 0],
            {},
            "to where the function is NaN",
        ),
        (
            lambda x: x @ (1 + 2 * (1 - np.eye(12))) @ x,
            np.zeros(12),
            {"bounds": js.Bounds(0)},
            "too many variables rest",
        ),
    ],
)
def test_each_finding_has_its_message(fun, start, settings, words):
    solution = js.minimize(fun, start, **settings)
    assert words in solution.message and "minimum." not in solution.message.partition(". ")[0]


def test_an_unknown_curvature_is_named():
    fun = jax.custom_jvp(lambda x: x**2)
    fun.defjvps(lambda tangent, _, x: (2 * x + 0 * jnp.sqrt(0 * x)) * tangent)
    solution = js.minimize(fun, 0.0, solver=optax.sgd(0.1))
    assert not solution.success and "Hessian is NaN or infinite" in solution.message
