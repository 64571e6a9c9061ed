import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import dense_smooth, descend, flat

import jaxsaddle as js


def flow_matrix(optimizer, problem, steps=100):
    """On a quadratic, descent is a linear map of the start."""

    def end(start):
        return descend(optimizer, lambda x: problem.fun(x, *problem.args), start, steps)[0][-1]

    return np.asarray(jax.vmap(end)(jnp.eye(len(problem.x0)))).T


@pytest.mark.parametrize(
    ("optimizer", "coefficients", "degrees"),
    [
        (js.mlsgd(0.1), (1, 6, 2), -132.63599),
        (js.mlsgd(0.1), (1, 0, -1), -166.85224),
        (optax.sgd(0.1), (1, 6, 2), np.degrees(np.arctan(6 / (np.sqrt(37) - 1)))),
    ],
)
def test_the_start_that_ends_nearest_the_saddle(optimizer, coefficients, degrees):
    x, y = np.linalg.svd(flow_matrix(optimizer, js.problems.planar_quadratic(*coefficients)))[2][-1]
    assert np.degrees(np.arctan(y / x)) == pytest.approx(degrees % 180, abs=2e-5)


@pytest.mark.parametrize("size", [2, 5, 8])
def test_the_attracted_set_keeps_dimension_n_minus_one(size):
    flow = flow_matrix(js.mlsgd(0.1), js.problems.canonical_quadratic(size), steps=150)
    assert np.sum(np.linalg.svd(flow, compute_uv=False) < 0.1) == size - 1


def test_a_start_on_the_axis_traps_only_gradient_descent():
    fun, x0, args, _ = js.problems.canonical_quadratic(5)
    trapped = js.minimize(fun, x0, args=args, solver=optax.sgd(0.1), escape=False)
    free = js.minimize(fun, x0, args=args, solver=js.mlsgd(0.1), escape=False)
    assert (trapped.status, free.status) == (js.Status.SADDLE, js.Status.UNBOUNDED)


@pytest.mark.parametrize(
    ("optimizer", "sigmas"),
    [
        (js.mlsgd(1.0), [2 / 3, 3 / 4, 4 / 5]),
        (js.lsgd(1.0), [1, 1, 1]),
        (js.mlsgd(1.0, lambda count: 10.0 * count), [0, 10, 20]),
    ],
)
def test_all_leaves_form_one_ring_that_follows_the_schedule(optimizer, sigmas, dtype):
    gradient = {"a": jnp.arange(6.0).reshape(2, 3) ** 2, "b": jnp.array(-7.0)}
    state = optimizer.init(gradient)
    for sigma in sigmas:
        updates, state = optimizer.update(gradient, state)
        np.testing.assert_allclose(-flat(updates), dense_smooth(flat(gradient), sigma), atol=1e-5)


def test_per_leaf_rings():
    gradient = [jnp.arange(6.0).reshape(2, 3) ** 2, jnp.array([1.0, 0]), jnp.array(3.0)]
    transform = js.scale_by_laplacian_smoothing(0.7, per_leaf=True)
    updates, _ = transform.update(gradient, transform.init(gradient))
    expected = [dense_smooth(np.ravel(leaf), 0.7) for leaf in gradient]
    np.testing.assert_allclose(flat(updates), flat(expected))
