import jax
import numpy as np
import pytest
import scipy.optimize

import jaxsaddle as js
from jaxsaddle import problems


def test_rosenbrock_equals_scipy():
    fun, x0, _, minimum = problems.rosenbrock(5)
    assert fun(x0) == pytest.approx(scipy.optimize.rosen(np.array([-1.2, 1, -1.2, 1, -1.2])))
    assert fun(np.ones(5)) == minimum


def test_scipy_stops_at_the_flat_hexagon():
    fun, x0, _, _ = problems.lennard_jones(7)
    energy = jax.jit(jax.value_and_grad(lambda x: fun(x.reshape(7, 3))))
    stop = scipy.optimize.minimize(energy, x0.ravel(), jac=True, method="BFGS")
    certificate = js.certify(fun, stop.x.reshape(7, 3), gtol=1e-4)
    assert stop.fun == pytest.approx(-12.534867)
    assert certificate.is_saddle
    assert certificate.min_eigenvalue == pytest.approx(-1.486, abs=1e-3)


@pytest.mark.parametrize("atoms", [4, 7])
def test_cluster_energies_are_the_best_of_many_starts(atoms):
    fun, _, _, minimum = problems.lennard_jones(atoms)
    starts = np.random.default_rng(0).uniform(-1, 1, (60, atoms, 3))
    values = jax.vmap(lambda x: js.minimize(fun, x, max_steps=200).value)(starts)
    assert values.min() == pytest.approx(minimum, abs=1e-6)


def test_the_chain_is_twice_differentiable_across_its_joins():
    fun, _, args, minimum = problems.chain_of_saddles(2, steepness=1.5)
    assert fun(np.array([4, -4]) * np.e, *args) == pytest.approx(minimum)
    for derivative in map(jax.jit, (fun, jax.grad(fun), jax.hessian(fun))):
        for join in (0, np.e, 2 * np.e):
            below, at, above = (
                derivative(np.array([join + d, 0.3]), *args) for d in (-1e-8, 0, 1e-8)
            )
            np.testing.assert_allclose([below, above], [at, at], atol=1e-5)


def test_symmetric_minimum_cannot_fit_negative_eigenvalues():
    assert problems.symmetric_factorization(np.diag([3.0, -2, -1]), 2).minimum == pytest.approx(2.5)


def test_gradient_descent_runs_into_the_planar_saddle():
    fun, x0, args, minimum = problems.planar_quadratic()
    np.testing.assert_allclose(jax.grad(fun)(x0, *args), (3 + np.sqrt(37)) * x0)
    assert minimum == -np.inf
