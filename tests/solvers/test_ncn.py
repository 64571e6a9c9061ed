import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import (
    assert_converged_to,
    descend,
    first_step,
    quadratic,
    tuned_solvers,
    well,
    with_spectrum,
)

import jaxsaddle as js

AS_PRINTED = {"escape": False, "history": "iterates", "max_steps": 100}


@pytest.mark.parametrize("curvature", np.logspace(0, -5, 6))
def test_published_leaves_the_saddle_in_67_steps_for_every_curvature(curvature):
    fun, x0, args, _ = js.problems.quadratic_saddle(curvature, 1e-20)
    solution = js.minimize(fun, x0, args=args, solver=js.NCN.published(1e-9), gtol=0, **AS_PRINTED)
    assert first_step(np.abs(solution.history.x[:, 1]) > 1) == 67


def test_published_leaves_an_exact_saddle_by_its_own_noise(dtype):
    solution = js.minimize(well, [0, 0], solver=js.NCN.published(1e-2), gtol=1e-5, escape=False)
    assert_converged_to(solution, [1, 0], atol=1e-5)
    assert solution.escapes == 0


def noise_at_a_saddle(solver):
    def first_move(key):
        return solver.step(well, solver.init(well, jnp.zeros(2), key=key), gtol=1e-6)

    return jax.jit(jax.vmap(first_move))(jnp.arange(4000))


def test_published_noise_has_standard_deviation_two_eps_over_m():
    moved = noise_at_a_saddle(js.NCN.published(0.1, smoothness=100))
    np.testing.assert_allclose(moved.x.std(axis=0), 2e-6 / 0.1, rtol=0.04)


def test_published_redraws_noise_that_makes_the_gradient_large():
    moved = noise_at_a_saddle(js.NCN.published(0.1, smoothness=2))
    assert moved.grad_norm.max() <= (2 * np.sqrt(2) * 2 / 0.1 + 1) * 1e-6
    assert moved.evaluations.max() > moved.evaluations.min()


def test_published_converges_quadratically():
    solver = js.NCN.published(1e-9)
    solution = js.minimize(well, [1.3, 0.5], solver=solver, gtol=1e-12, **AS_PRINTED)
    norms = solution.history.grad_norm[: solution.steps + 1]
    assert solution.success
    assert solution.steps <= 6
    assert np.all(norms[1:] <= 0.5 * norms[:-1] ** 2 + 1e-15)


def test_published_step_equals_algorithm_one_in_numpy():
    x, solver = np.array([0.55, 1.0]), js.NCN.published(1e-9, alpha=0.2, beta=0.7)
    gradient = np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]])
    direction, size = gradient / np.abs([12 * x[0] ** 2 - 4, 2]), 1.0
    while well(x - size * direction) > well(x) - 0.2 * size * gradient @ direction:
        size *= 0.7
    assert size < 1
    np.testing.assert_allclose(solver.step(well, solver.init(well, x)).x, x - size * direction)


@tuned_solvers
def test_factorisation_reaches_the_svd(solver, dtype):
    matrix = np.random.default_rng(0).random((40, 30))
    fun, zero, args, minimum = js.problems.factorization(matrix, 3)
    far = jax.tree.map(
        lambda leaf: 10 * np.random.default_rng(1).normal(size=leaf.shape).astype(dtype), zero
    )
    for start in (zero, far):
        solution = js.minimize(fun, start, args=args, solver=solver)
        assert solution.success
        assert solution.value == pytest.approx(minimum, rel=1e-4 if dtype == np.float32 else 1e-10)


@tuned_solvers
def test_lennard_jones_leaves_the_plane(solver, dtype):
    fun, x0, _, _ = js.problems.lennard_jones(7)
    solution = js.minimize(fun, x0, solver=solver)
    assert solution.success
    minima = np.array([-16.505384, -15.935043, -15.593211, -15.533060])
    assert np.abs(minima - solution.value).min() < 1e-4


def test_krylov_is_safe_at_breakdown():
    solver = js.KrylovNCN()
    for matrix, start in [
        (2 * np.eye(50), np.ones(50)),
        (np.diag(np.arange(1.0, 51)), np.eye(50)[3]),
    ]:
        assert_converged_to(js.minimize(quadratic, start, args=matrix, solver=solver), 0)


def test_krylov_preconditioner_undoes_bad_scaling():
    weights = np.logspace(-8, 0, 2000)
    solution = js.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2), np.zeros(2000), gtol=1e-12, budget=8
    )
    assert_converged_to(solution, 1, atol=1e-4)
    assert solution.hessian_products < 500


def test_krylov_memory_is_linear():
    def temporaries(size):
        solve = jax.jit(lambda x: js.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), x, budget=32).x)
        compiled = solve.lower(jax.ShapeDtypeStruct((size,), float)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporaries(10**6) < 150 * 8 * 10**6


@pytest.mark.parametrize("m", [None, 0.5])
def test_scale_by_pt_inverse_equals_the_dense_product(m, dtype):
    spectrum = np.array([-4, -1, -0.1, 0.2, 1, 2, 3, 9])
    matrix, x = with_spectrum(spectrum).astype(dtype), np.arange(8, dtype=dtype)
    transform = js.scale_by_pt_inverse(m, rtol=1e-6)
    direction, _ = transform.update(
        matrix @ x, transform.init(x), x, value_fn=lambda x: quadratic(x, matrix)
    )
    expected = with_spectrum(1 / np.maximum(np.abs(spectrum), m or 0)) @ matrix @ x
    np.testing.assert_allclose(direction, expected, atol=2e-3 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize(
    "search", [optax.scale_by_zoom_linesearch(20), optax.scale_by_backtracking_linesearch(30)]
)
def test_scale_by_pt_inverse_chains_with_line_searches(search):
    optimizer = optax.chain(js.scale_by_pt_inverse(), optax.scale(-1), search)
    iterates, _ = descend(optimizer, well, np.array([1e-3, 1]), 30)
    np.testing.assert_allclose(np.abs(iterates[-1]), [1, 0], atol=1e-6)


def test_scale_by_pt_inverse_of_a_zero_gradient_is_zero():
    zero, transform = jnp.zeros(2), js.scale_by_pt_inverse()
    direction, _ = transform.update(zero, transform.init(zero), zero, value_fn=well)
    np.testing.assert_array_equal(direction, 0)
