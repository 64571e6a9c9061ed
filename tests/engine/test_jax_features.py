"""JAX's strictness flags, key types, ``shard_map`` and batches."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P
from support import SOLVERS, assert_converged_to, every_solver

import jaxsaddle as js

TRANSFORMATIONS = {
    "perturbed": js.perturbed(optax.sgd(0.1), 0, threshold=math.inf),
    "escape_saddles": js.escape_saddles(optax.sgd(0.1), 0),
    "mlsgd": js.mlsgd(0.1),
    "lsgd": js.lsgd(0.1, 1e3),
    "pt_inverse": js.scale_by_pt_inverse(),
}
every_transformation = pytest.mark.parametrize(
    "optimizer", TRANSFORMATIONS.values(), ids=TRANSFORMATIONS
)


def wells(x, target):
    return jnp.sum((x**2 - target) ** 2)


@contextlib.contextmanager
def strictly():
    with (
        jax.checking_leaks(),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
    ):
        yield


def one_update(optimizer, x, target):
    update = optax.with_extra_args_support(optimizer).update
    grad = jax.grad(wells)(x, target)
    return update(grad, optimizer.init(x), x, value_fn=lambda x: wells(x, target))[0]


@every_solver
def test_a_solve_under_every_strictness_flag(solver, float32):
    start, target, key = jnp.array([0.0, 2.0]), jnp.ones(2), jax.random.key(0, impl="rbg")
    with strictly():
        solution = js.minimize(wells, start, args=target, solver=solver, key=key, history=True)
    assert_converged_to(solution, 1, atol=1e-3)


def test_the_rest_under_every_strictness_flag(float32):
    x, target = jnp.ones(2), jnp.ones(2)
    slope = jax.jit(jax.grad(lambda x, t: js.minimize(wells, x, args=t).x.sum(), 1))
    with strictly():
        dense, free = (js.certify(wells, x, args=target, budget=budget) for budget in (None, 9))
        matrix, slopes = js.hessian(wells, x, args=target), slope(x, target)
    assert dense.is_strict and free.is_strict
    np.testing.assert_allclose(matrix, 8 * np.eye(2))
    np.testing.assert_allclose(slopes, 0.5, rtol=1e-5)


@every_transformation
def test_an_update_under_every_strictness_flag(optimizer, float32):
    x, target = jnp.linspace(0.1, 2, 6).reshape(2, 3), jnp.ones((2, 3))
    with strictly():
        strict = jax.jit(lambda *at: one_update(optimizer, *at))(x, target)
    assert np.isfinite(strict).all() and np.any(strict)


def test_the_flags_still_check_the_function():
    with strictly(), pytest.raises(ValueError, match="rank"):
        js.hessian(wells, np.ones((2, 2)), args=np.ones(2))


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_other_keys(impl):
    with jax.default_prng_impl(impl):
        keys = [jax.random.key(0), jax.random.PRNGKey(1), 2]
        kicks = [one_update(js.pgd(0.1, key), jnp.zeros(2), 1.0).tolist() for key in keys]
    assert len(set(map(tuple, kicks))) == 3


def on_each_shard(function, *arguments):
    mesh = jax.sharding.Mesh(jax.devices(), "d")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("d"), out_specs=P("d")))(
        *arguments
    )


@pytest.mark.parametrize(
    "name", ["QuasiNCN", "NCN", "KrylovNCN", "NCN.published", "PGD", "momentum"]
)
def test_a_solve_inside_shard_map(name):
    solver = SOLVERS.get(name, optax.sgd(0.02, 0.5))  # optax's line searches fail in shard_map.

    def solve(target):
        solution = js.minimize(wells, np.zeros(2), args=target, solver=solver, history=True)
        return solution.x, solution.success[None]

    x, success = on_each_shard(solve, jnp.array([1.0, 2.0]))
    assert success.all()
    np.testing.assert_allclose(x**2, [1, 2], atol=1e-6)


def test_the_rest_inside_shard_map():
    def inspect(x, target):
        lowest = [js.certify(wells, x, args=target, budget=b).min_eigenvalue for b in (None, 9)]
        slopes = jax.grad(lambda target: js.minimize(wells, x, args=target).x.sum())(target)
        return jnp.stack(lowest), js.hessian(wells, x, args=target), slopes

    lowest, matrix, slopes = on_each_shard(inspect, jnp.array([1.0, 2.0]), jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(lowest, 8, rtol=1e-3)
    np.testing.assert_allclose(matrix, np.diag([8, 32]))
    np.testing.assert_allclose(slopes, [1 / 2, 1 / 4])


@every_transformation
def test_an_update_inside_shard_map(optimizer):
    def update(x, target):
        return one_update(optimizer, x, target)

    at = jnp.linspace(0.1, 2, 6), jnp.ones(6)
    np.testing.assert_allclose(on_each_shard(update, *at), jax.jit(update)(*at), atol=1e-12)


def test_no_matrix_that_is_not_finite_reaches_eigh(monkeypatch):
    seen, eigh = [], jnp.linalg.eigh

    def watched(matrix):
        jax.debug.callback(lambda matrix: seen.append(np.isfinite(matrix).all()), matrix)
        return eigh(matrix)

    def both(x):
        def fun(x):
            return jnp.sum(jnp.sqrt(x) * (x**2 - 3) ** 2)

        solution = js.minimize(fun, x)
        return solution.success, js.linalg.pt_inverse(js.hessian(fun, x), 1.0)

    monkeypatch.setattr(jnp.linalg, "eigh", watched)
    success, inverses = jax.vmap(both)(jnp.array([[1.0, 2], [-1, 2]]))
    jax.effects_barrier()
    assert success.tolist() == [True, False] and np.isnan(inverses[1]).all()
    assert len(seen) > 4 and all(seen)


def test_a_batched_certificate_calls_no_eigh(float32):
    certify = jax.vmap(lambda x: js.certify(wells, x, args=1.0).is_saddle)
    assert "eigh" not in str(jax.make_jaxpr(certify)(jnp.zeros((64, 300))))
