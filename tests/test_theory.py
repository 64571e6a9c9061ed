"""Each bound against a real run."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import descend, first_step

import jaxsaddle as js
from jaxsaddle import theory


def waves(x):
    """Both Lipschitz constants are 1, and at every critical point each ``|λ|`` is 1."""
    return jnp.sum(jnp.cos(x))


M = 0.45
DELTA = theory.ncn_neighbourhood(M, 1)


def ncn_gradients(start):
    settings = {"escape": False, "history": True, "gtol": 0, "max_steps": 100}
    return js.minimize(waves, start, solver=js.NCN.published(M), **settings).history.grad_norm


@pytest.mark.parametrize("eps", [1e-3, 1e-5, 1e-7])
def test_ncn_escape(eps):
    steps = first_step(ncn_gradients([np.pi + eps, 1.01 * eps]) >= DELTA / 2)
    assert steps <= theory.ncn_escape_steps(M, 1, eps) <= 2 * steps


@pytest.mark.parametrize("eps", [1e-3, 1e-6, 1e-12])
def test_ncn_quadratic_convergence(eps):
    norms = ncn_gradients([np.pi + 0.7 * DELTA, np.pi - 0.7 * DELTA])
    assert norms[0] < DELTA
    assert 0 < first_step(norms <= eps) <= theory.ncn_quadratic_steps(M, 1, eps) <= 6


@pytest.mark.parametrize(
    ("optimizer", "bound"),
    [(optax.sgd(1.0), theory.gradient_descent_steps), (js.mlsgd(1.0), theory.mlsgd_steps)],
)
def test_descent_reaches_a_small_gradient(optimizer, bound):
    start = np.array([0.5, 1.0, -2.0, 0.3])
    norms = np.linalg.norm(
        jax.vmap(jax.grad(waves))(descend(optimizer, waves, start, 200)[0]), axis=1
    )
    for eps in (0.5, 0.1):
        assert first_step(norms <= eps) + 1 <= bound(1, float(waves(start)) + 4, eps)


def test_the_gradient_descent_bound_is_nearly_attained():
    """A slope just above ε needs Δ / ε² steps, half of the bound."""

    def ramp(x):
        return optax.huber_loss(x, delta=0.101)

    iterates, _ = descend(optax.sgd(1.0), ramp, 10.0, 200)
    steps = first_step(np.abs(jax.vmap(jax.grad(ramp))(iterates)) <= 0.1) + 1
    assert steps <= theory.gradient_descent_steps(1, float(ramp(10.0)), 0.1) <= 2.1 * steps


def test_pgd_ends_at_a_second_order_point():
    solver = js.PGD.published(1, 1, eps=0.1, c=1, delta=0.1, gap=6)
    solve = jax.vmap(
        lambda key: js.minimize(waves, jnp.zeros(3), solver=solver, key=key, escape=False).x
    )
    ends = np.asarray(solve(jnp.arange(50)))
    assert np.linalg.norm(np.sin(ends), axis=1).max() <= 0.1
    assert (-np.cos(ends)).min() >= -np.sqrt(0.1)
