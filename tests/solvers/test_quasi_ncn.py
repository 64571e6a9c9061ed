"""The default solver shares Hessians between steps where they are dear, or blind."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import jaxsaddle as js
from jaxsaddle.linalg._secant import secant_update

seeds = st.integers(0, 2**32 - 1)


def logistic(x, features, signs):
    return jnp.sum(jnp.logaddexp(0, -signs * (features @ x)))


def test_a_dear_function_takes_fewer_hessians_in_any_units(dtype):
    random = np.random.default_rng(0)
    features, truth = random.normal(size=(20_000, 12)), random.normal(size=12)
    signs = np.sign(features @ truth + random.logistic(size=len(features)))

    def slope(x):
        return features.T @ (-signs * scipy.special.expit(-signs * (features @ x)))

    expected = scipy.optimize.root(slope, truth, tol=1e-12).x
    for units in (np.ones(12), 10 ** random.uniform(-3, 3, 12)):
        solution = js.minimize(logistic, np.zeros(12), args=(features * units, signs))
        assert solution.success and solution.certificate.is_strict
        assert solution.hessian_products / 12 <= solution.steps / 2
        np.testing.assert_allclose(solution.x * units, expected, atol=np.finfo(dtype).eps ** 0.4)


def deviations(x, design, observed):
    return jnp.sum(jnp.abs(design @ x - observed))


@given(seed=seeds)
def test_least_absolute_deviations_end_near_the_linear_program(seed):
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(50), random.uniform(0, 10, 50)])
    observed = design @ random.normal(0, 3, 2) + random.standard_t(2, 50)
    lowest = -scipy.optimize.linprog(-observed, A_eq=design.T, b_eq=[0, 0], bounds=(-1, 1)).fun
    units = 10 ** random.uniform(-3, 3, 2)
    solution = js.minimize(deviations, np.zeros(2), args=(design * units, observed))
    assert solution.value == pytest.approx(lowest, rel=1e-9 if solution.success else 1e-3)


@given(seed=seeds)
def test_the_update_is_that_of_bfgs_and_stays_definite(seed):
    random = np.random.default_rng(seed)
    root, step, change = random.normal(size=(4, 4)), *random.normal(size=(2, 4))
    matrix = root @ root.T + np.eye(4)
    assert np.linalg.eigvalsh(secant_update(matrix, step, change))[0] > 0

    peer = scipy.optimize.BFGS(exception_strategy="damp_update", init_scale=matrix)
    peer.initialize(4, "hess")
    peer.update(step, change)
    np.testing.assert_allclose(secant_update(matrix, step, change), peer.get_matrix(), atol=1e-9)
    np.testing.assert_array_equal(secant_update(matrix, 0 * step, 0 * change), matrix)
