import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from support import assert_converged_to, descend, first_step, well

import jaxsaddle as js

CONSTANTS = {"hessian_lipschitz": 2, "eps": 0.05, "c": 1, "delta": 0.05, "gap": 1}


def test_reference_constants(dtype):
    expected = [31.12047, 0.5, 2.581354e-5, 5.162709e-5, 2.623019e-7, 197]
    np.testing.assert_allclose(js.theory.pgd_thresholds(2, 2, **CONSTANTS), expected, rtol=2e-6)


@pytest.mark.parametrize(("size", "descent_steps"), [(2, 207), (16, 1501)])
def test_ahead_of_gradient_descent_on_the_sigmoid_saddle(size, descent_steps):
    fun, x0, _, _ = js.problems.sigmoid_saddle(size)
    solver = js.PGD.published(size, **CONSTANTS)
    solution = js.minimize(fun, x0, solver=solver, escape=False, history=True, gtol=1e-6, ctol=1e-6)
    iterates, _ = descend(optax.sgd(1 / size), fun, x0, 2000)
    assert first_step(jax.vmap(fun)(iterates) < 0.25) + 1 == descent_steps
    assert first_step(solution.history.value < 0.25) < descent_steps / 2


def test_ahead_of_gradient_descent_on_the_chain_of_saddles():
    fun, x0, args, minimum = js.problems.chain_of_saddles(5, steepness=2.0)
    settings = {"args": args, "escape": False, "max_steps": 3000}
    kick = {"radius": np.e / 100, "threshold": np.e / 100, "interval": 1}
    for solver in (js.PGD(1 / 8), js.pgd(1 / 8, 0, **kick)):
        solution = js.minimize(fun, x0, solver=solver, history=True, **settings)
        assert first_step(solution.history.value < minimum + 0.1) < 1000
    assert js.minimize(fun, x0, solver=optax.sgd(1 / 8), **settings).value > minimum + 100


def test_symmetric_factorisation_from_zero(dtype):
    factor = np.random.default_rng(0).normal(size=(8, 2))
    fun, x0, args, minimum = js.problems.symmetric_factorization(factor @ factor.T, 2)
    solution = js.minimize(fun, x0, args=args, solver=js.PGD(0.01), escape=False)
    assert solution.success
    assert minimum == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose(solution.x @ solution.x.T, factor @ factor.T, atol=1e-3)


def test_the_stopping_rule_returns_the_remembered_point():
    start = jnp.array([1 + 1e-7, 0])
    solution = js.minimize(well, start, solver=js.PGD.published(10, **CONSTANTS), escape=False)
    assert solution.success
    assert solution.steps == js.theory.pgd_thresholds(2, 10, **CONSTANTS).interval
    np.testing.assert_array_equal(solution.x, start)


def test_local_improvement_goes_on_to_full_accuracy():
    solver = js.PGD.published(10, **CONSTANTS, local_smoothness=10)
    assert_converged_to(js.minimize(well, [0, 0], solver=solver, escape=False), [1, 0], atol=1e-7)


def test_kicks_are_uniform_in_the_ball():
    zero = {"a": jnp.zeros(2), "b": jnp.zeros(2), "c": jnp.zeros(())}
    optimizer = js.pgd(123.0, 0, radius=0.5, interval=0)
    _, kicks = jax.lax.scan(
        lambda state, _: optimizer.update(zero, state)[::-1], optimizer.init(zero), length=4000
    )
    points = np.column_stack(jax.tree.leaves(kicks)) / 0.5
    assert scipy.stats.kstest(np.linalg.norm(points, axis=1) ** 5, "uniform").pvalue > 0.01
    for coordinate in points.T:
        assert scipy.stats.kstest(coordinate, scipy.stats.beta(3, 3, -1, 2).cdf).pvalue > 0.001
    np.testing.assert_allclose(np.cov(points.T), np.eye(5) / 7, atol=0.01)


def test_kicks_wait_for_a_small_gradient_and_for_the_interval():
    optimizer = js.perturbed(optax.set_to_zero(), 0, threshold=0.1, interval=3)
    gradients = jnp.array([1, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0.1])
    _, kicks = jax.lax.scan(
        lambda state, g: optimizer.update(g, state)[::-1], optimizer.init(0.0), gradients
    )
    assert np.flatnonzero(kicks).tolist() == [2, 6, 11]


@pytest.mark.parametrize("inner", [optax.sgd(1e-6), optax.sgd(1e3), optax.adam(10.0)])
def test_the_kick_ignores_the_learning_rate(inner):
    zero = jnp.zeros(50)
    optimizer = js.perturbed(inner, 0, radius=0.1)
    updates, _ = optimizer.update(zero, optimizer.init(zero), zero)
    assert 0.08 < jnp.linalg.norm(updates) <= 0.1


def test_defaults_leave_a_saddle(dtype):
    assert_converged_to(
        js.minimize(well, [0, 0], solver=js.pgd(0.05, 0), escape=False), [1, 0], 1e-3
    )
