import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import quadratic, well, with_spectrum

import jaxsaddle as js
from jaxsaddle._function._call import Call
from jaxsaddle._model._model import NewtonStep
from jaxsaddle._verdict._stationarity import predict

SIZE = 300


def at_zero(matrix, **settings):
    return js.certify(quadratic, np.zeros(len(matrix)), args=matrix, **settings)


@pytest.mark.parametrize("size", [20, SIZE])
@given(
    lowest=st.sampled_from([-1, -1e-3, 0, 1e-3, 0.5]),
    spread=st.sampled_from([0, 1, 4]),
    scale=st.sampled_from([1e-12, 1, 1e12]),
    seed=st.integers(0, 1000),
)
def test_bounds_bracket_the_smallest_eigenvalue(size, dtype, lowest, spread, scale, seed):
    spectrum = np.append(lowest, np.logspace(-spread, 0, size - 1))
    matrix = with_spectrum(scale * spectrum, seed)
    certificate = at_zero(matrix, key=seed)
    truth, rounding = scale * spectrum.min(), 100 * float(np.finfo(dtype).eps) * scale
    assert certificate.lower_bound <= truth + rounding
    assert truth <= certificate.min_eigenvalue + rounding
    assert certificate.is_stationary
    assert certificate.is_saddle == (lowest < 0)
    direction = np.asarray(certificate.direction, float)
    assert direction @ direction == pytest.approx(1, abs=1e-5)
    assert direction @ matrix @ direction == pytest.approx(
        float(certificate.min_eigenvalue), abs=10 * rounding
    )


def test_copies_of_a_ritz_value_do_not_spoil_the_direction(dtype):
    matrix = with_spectrum(np.append(-1e-3, np.ones(SIZE - 1)))
    directions = np.array([at_zero(matrix, key=key).direction for key in range(200)], float)
    np.testing.assert_allclose(np.sum(directions @ matrix * directions, axis=1), -1e-3, atol=1e-5)


@pytest.mark.parametrize("value", [2.0, 0.0, -2.0])
def test_breakdown_is_an_exact_answer(value, dtype):
    certificate = at_zero(value * np.eye(SIZE))
    assert certificate.min_eigenvalue == pytest.approx(value, abs=1e-5)
    assert certificate.lower_bound == pytest.approx(value, abs=0.1 * abs(value))
    assert certificate.is_saddle == (value < 0)


@given(seed=st.integers(0, 1000))
def test_rounding_does_not_pick_the_direction(dtype, seed):
    matrix = with_spectrum([-3, -3, -3, -3, -1, 2], seed)
    noise = with_spectrum(np.finfo(dtype).eps * np.arange(6), seed + 1)
    np.testing.assert_allclose(
        at_zero(matrix + noise).direction, at_zero(matrix).direction, atol=1e-4
    )


def test_many_flat_directions_are_no_saddle(dtype):
    certificate = at_zero(with_spectrum(np.append(np.zeros(SIZE - 10), np.arange(1, 11))))
    assert not certificate.is_saddle
    assert certificate.lower_bound >= -certificate.ctol


def test_a_small_budget_proves_less():
    matrix = with_spectrum(np.linspace(1e-3, 1, SIZE))
    short, long = at_zero(matrix, budget=5), at_zero(matrix)
    assert short.lower_bound < -short.ctol < long.lower_bound <= 1e-3
    assert not short.is_saddle


def test_the_bound_fails_no_more_often_than_stated():
    matrix = np.diag(np.append(-0.5, np.linspace(0, 1, 49)))
    bounds = jax.vmap(lambda key: at_zero(matrix, key=key, budget=3, failure_probability=0.2))(
        jax.random.split(jax.random.key(0), 1500)
    ).lower_bound
    assert 0.01 < np.mean(bounds > -0.5) < 0.22


def test_a_slope_is_neither_stationary_nor_a_saddle():
    certificate = js.certify(well, [0.1, 0])
    assert not certificate.is_stationary
    assert not certificate.is_saddle
    assert certificate.grad_norm == pytest.approx(4 * 0.1 * 0.99)
    assert certificate.min_eigenvalue == pytest.approx(12 * 0.01 - 4)
    assert js.certify(well, [0.1, 0], gtol=1, ctol=1e-3).is_saddle
    assert not js.certify(well, [0.1, 0], gtol=1, ctol=5).is_saddle
    assert not js.certify(well, [np.nan, 0]).is_stationary


def test_an_unbalanced_factorisation_does_not_hide_its_saddle():
    matrix = np.random.default_rng(0).random((70, 60))
    left, values, right = np.linalg.svd(matrix)
    root = np.sqrt(values[[0, 2]])
    saddle = 10 * left[:, [0, 2]] * root, right[[0, 2]].T * root / 10
    fun, _, args, _ = js.problems.factorization(matrix, 2)
    certificate = js.certify(fun, saddle, args=args)
    assert certificate.is_saddle
    truth = np.linalg.eigvalsh(js.hessian(fun, saddle, args=args))[0]
    assert certificate.lower_bound <= truth <= certificate.min_eigenvalue + 1e-9
    assert jax.tree.map(jnp.shape, certificate.direction) == ((70, 2), (60, 2))


def test_hessian_in_chunks_matches_its_closed_form():
    design = np.random.default_rng(0).normal(size=(20_000, 301))
    x = np.full(301, 0.01)

    def fun(x, design):
        return jnp.exp(design @ x).sum()

    expected = design.T * np.exp(design @ x) @ design
    np.testing.assert_allclose(js.hessian(fun, x, args=design), expected, rtol=1e-7, atol=1e-7)


def test_hessian_of_a_large_residual_fits_in_bounded_memory():
    fun = js.problems.factorization(np.eye(2), 1).fun
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(943, 2), (1682, 2), (943, 1682)]]
    compiled = jax.jit(lambda u, v, m: js.hessian(fun, (u, v), args=m)).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30


def test_a_newton_step_that_rounding_turned_uphill_still_predicts_a_decrease():
    objective, x, *_ = Call.of(well, jnp.array([2.0, 1.0]), ())
    point = objective.at(x)
    uphill = NewtonStep(point.grad, *jnp.array([True, True, False]), jnp.int32(0))
    prediction = predict(objective, point, uphill, jnp.ones(2))
    assert prediction.reachable_decrease == pytest.approx((24**2 + 2**2) / 2)
