"""Tests on four simulated devices. ``test_devices.py`` runs them in a process of their own."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from support import assert_close, flat, well

import jaxsaddle as js

RANDOM = np.random.default_rng(0)
TARGET = {
    "rows": RANDOM.uniform(1, 2, 1024),
    "columns": RANDOM.uniform(1, 2, (8, 128)),
    "bias": 2.0,
}
SPECS = {"rows": P("d"), "columns": P(None, "d"), "bias": P()}
START = jax.tree.map(lambda leaf: np.asarray(0.5 * leaf - 0.4), TARGET)

TRANSFORMATIONS = {
    "perturbed": js.perturbed(optax.adam(0.1), 0, threshold=math.inf),
    "escape_saddles": js.escape_saddles(optax.adam(0.1), 0),
    "mlsgd": js.mlsgd(0.1),
    "lsgd": js.lsgd(0.1, 1e3, per_leaf=True),
    "smoothing": js.scale_by_laplacian_smoothing(lambda count: count + 1.0, per_leaf=True),
    "pt_inverse": js.scale_by_pt_inverse(0.5, budget=8),
}


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return jax.make_mesh((4,), ("d",), axis_types=(request.param,))


def shard(tree, mesh, specs=SPECS):
    return jax.device_put(tree, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))


def loss(params, target):
    return sum(jnp.sum((params[name] ** 2 - target[name]) ** 2) for name in params)


def run_without_gathering(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile()
    for shape in re.findall(r"\[([\d,]+)\]\S* all-gather", compiled.as_text()):
        assert math.prod(map(int, shape.split(","))) < 256, shape
    return compiled(*arguments)


def assert_sharded_like(result, model):
    for name, leaf in model.items():
        assert result[name].sharding.is_equivalent_to(leaf.sharding, leaf.ndim), name


def test_sharded_parameters_leave_a_saddle(mesh):
    zero = shard(jax.tree.map(np.zeros_like, START), mesh)
    with jax.set_mesh(mesh):
        solution = run_without_gathering(
            lambda x, t: js.minimize(loss, x, args=t), zero, shard(TARGET, mesh)
        )
    assert solution.success
    assert_sharded_like(solution.x, zero)
    assert_close(jax.tree.map(np.square, solution.x), TARGET, atol=1e-6)


def test_a_bounded_fit_keeps_the_sharding(mesh):
    def residuals(params, target):
        return {name: params[name] ** 2 - target[name] for name in params}

    def fit(x, target, upper):
        return js.least_squares(residuals, x, args=target, bounds=js.Bounds(0, upper))

    zero, upper = (jax.tree.map(lambda a, c=c: np.full_like(a, c), START) for c in (0, 1.2))
    zero = shard(zero, mesh)
    with jax.set_mesh(mesh):
        solution = run_without_gathering(fit, zero, shard(TARGET, mesh), shard(upper, mesh))
    assert solution.success
    assert_sharded_like(solution.x, zero)
    assert_sharded_like(solution.certificate.active, zero)
    assert_close(solution.x, jax.tree.map(lambda t: np.minimum(t**0.5, 1.2), TARGET), atol=1e-6)


def test_certify(mesh):
    def certify(x, target):
        return js.certify(loss, x, args=target, budget=40)

    start = shard(START, mesh)
    sharded = run_without_gathering(certify, start, shard(TARGET, mesh))
    single = certify(START, TARGET)
    assert_sharded_like(sharded.direction, start)
    assert_close(sharded, single, atol=1e-8)


@pytest.mark.parametrize("solver", [js.NCN(), js.KrylovNCN()], ids=["NCN", "KrylovNCN"])
def test_sharded_data(mesh, solver):
    def misfit(x, data):
        return jnp.sum((x**2 - data) ** 2)

    data = shard(TARGET["columns"].T, mesh, P("d"))
    solution = js.minimize(misfit, np.zeros(8), args=data, solver=solver)
    np.testing.assert_allclose(solution.x**2, TARGET["columns"].mean(axis=1), atol=1e-6)


def test_sharded_starts_on_auto_axes():
    mesh = jax.sharding.Mesh(jax.devices(), "d")
    starts = shard(np.append(RANDOM.normal(size=(7, 2)), [[0, 0]], axis=0), mesh, P("d"))
    with jax.set_mesh(mesh):
        solutions = jax.jit(jax.vmap(lambda x: js.minimize(well, x)))(starts)
    np.testing.assert_allclose(np.abs(solutions.x), [[1, 0]] * 8, atol=1e-6)


def test_shard_map_on_auto_axes():
    def solve(target):
        solution = js.minimize(lambda x: jnp.sum((x**2 - target) ** 2), np.zeros(2))
        return solution.x, solution.success[None]

    mesh, targets = jax.sharding.Mesh(jax.devices(), "d"), RANDOM.uniform(1, 9, 8)
    x, success = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=P("d"), out_specs=P("d")))(
        targets
    )
    assert success.all()
    np.testing.assert_allclose(x**2, targets, atol=1e-6)


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_keep_the_sharding(mesh, name):
    optimizer = optax.with_extra_args_support(TRANSFORMATIONS[name])

    def update(params, state, target):
        grads = jax.grad(loss)(params, target)
        return optimizer.update(grads, state, params, value_fn=lambda x: loss(x, target))

    start = shard(START, mesh)
    with jax.set_mesh(mesh):
        updates, state = run_without_gathering(
            update, start, optimizer.init(start), shard(TARGET, mesh)
        )
    assert_sharded_like(updates, start)
    if (moments := optax.tree.get(state, "mu")) is not None:
        assert_sharded_like(moments, start)
    assert_close(updates, jax.jit(update)(START, optimizer.init(START), TARGET)[0], atol=1e-8)


@pytest.mark.parametrize("name", ["perturbed", "escape_saddles", "pt_inverse"])
def test_limits_count_one_share_of_billions_of_parameters(mesh, name):
    optimizer, sharding = TRANSFORMATIONS[name], NamedSharding(mesh, P("d"))
    params = [jax.ShapeDtypeStruct((2**15, 2**13), "f", sharding=sharding)] * 8

    def update(params):
        def misfit(params):
            return sum(jnp.sum(jnp.cos(leaf)) for leaf in params)

        return optimizer.update(params, optimizer.init(params), params, value_fn=misfit)[0]

    with jax.set_mesh(mesh):
        assert jax.eval_shape(update, params)[0].shape == (2**15, 2**13)


def test_curvature_keeps_the_sharding(mesh):
    start, targets = shard(START, mesh), [TARGET, TARGET]
    with jax.set_mesh(mesh):
        found = js.curvature(loss, start, batches=[shard(each, mesh) for each in targets], k=2)
    assert_sharded_like(jax.tree.map(lambda rows: rows[0], found.largest_directions), start)
    diagonal = np.sort(flat(jax.tree.map(lambda x, t: 12 * x**2 - 4 * t, START, TARGET)))
    np.testing.assert_allclose(found.smallest, diagonal[:2], rtol=0.01)
    np.testing.assert_allclose(found.trace, diagonal.sum(), rtol=0.01)


def _escape_on(mean):
    """One update of ``w₀ w₁ = target`` at zero. ``mean`` is that of the gradient over replicas."""
    optimizer = js.escape_saddles(optax.sgd(0.1), 0)

    def update(w, targets):
        def misfit(w):
            return jnp.mean((w[0] * w[1] - targets) ** 2)

        grads = mean(jax.grad(misfit)(w))
        updates, state = optimizer.update(grads, optimizer.init(w), w, value_fn=misfit)
        return updates[None], state.min_eigenvalue[None]

    return update


@pytest.mark.parametrize("how", ["pmap", "shard_map", "unchecked"])
def test_replicas_on_auto_axes_take_one_step_on_the_mean_loss(how):
    targets = np.array([5.0, -1, 2, -2])
    update = _escape_on(lambda grads: jax.lax.pmean(grads, "d"))
    if how == "pmap":
        steps, curvatures = jax.pmap(update, "d", in_axes=(None, 0))(np.zeros(2), targets)
    else:
        mesh, is_checked = jax.sharding.Mesh(jax.devices(), "d"), how == "shard_map"
        specs = {"in_specs": (P(), P("d")), "out_specs": P("d"), "check_vma": is_checked}
        steps, curvatures = jax.jit(jax.shard_map(update, mesh=mesh, **specs))(np.zeros(2), targets)
    whole = jax.jit(_escape_on(lambda grads: grads))(np.zeros(2), targets)[0]
    assert np.prod(whole) > 0
    np.testing.assert_allclose(np.reshape(steps, (4, 2)), np.tile(whole, (4, 1)))
    np.testing.assert_allclose(curvatures, -2 * targets.mean())


def test_separate_models_on_auto_axes_stay_separate():
    targets, starts = np.array([5.0, -1, 2, -2]), RANDOM.normal(0, 1e-6, (4, 2))
    steps, curvatures = jax.pmap(_escape_on(lambda grads: grads))(starts, targets)
    np.testing.assert_allclose(np.ravel(curvatures), -2 * np.abs(targets), rtol=1e-6)
    np.testing.assert_array_equal(np.sign(np.prod(steps, axis=(1, 2))), np.sign(targets))
