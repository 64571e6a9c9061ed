"""Every transformation, through everything that optax users do with one."""

import functools

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from support import assert_close, assert_same_bits, flat

import jaxsaddle as js

ALWAYS = {"threshold": np.inf, "interval": 1}
FACTORIES = {
    "pgd": (js.pgd, {"learning_rate": 0.05, "key": 0, **ALWAYS}),
    "perturbed": (js.perturbed, {"inner": optax.adam(0.05), "key": 0, **ALWAYS}),
    "escape_saddles": (js.escape_saddles, {"inner": optax.adam(0.05), "key": 0, "every": 2}),
    "lsgd": (js.lsgd, {"learning_rate": 0.05, "sigma": 2.0}),
    "mlsgd": (js.mlsgd, {"learning_rate": 0.05}),
    "smoothing": (js.scale_by_laplacian_smoothing, {"sigma": 0.5, "per_leaf": True}),
    "pt_inverse": (js.scale_by_pt_inverse, {"m": 20.0}),
}
every_transformation = pytest.mark.parametrize("name", FACTORIES)
pytestmark = pytest.mark.usefixtures("float32")


def build(name, **changes):
    factory, settings = FACTORIES[name]
    return factory(**settings | changes)


def start(dtype=np.float32):
    return {"a": jnp.array([0.1, 0.2, 1.5], dtype), "b": jnp.array([-0.3, 1.2, 0.9], dtype)}


def zero():
    return jax.tree.map(jnp.zeros_like, start())


def loss(params):
    return sum(jnp.sum((leaf**2 - 1) ** 2) for leaf in jax.tree.leaves(params))


donating = functools.partial(jax.jit, donate_argnums=(0, 1))


def stepper(optimizer, compiler=donating, **extra):
    @compiler
    def step(params, state):
        updates, state = optimizer.update(
            jax.grad(loss)(params), state, params, value_fn=loss, **extra
        )
        chex.assert_trees_all_equal_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    return step


def run(step, carry, steps=3):
    for _ in range(steps):
        carry = step(*carry)
    return carry


def train(optimizer, params=None, steps=3, **extra):
    params = params or start()
    return run(stepper(optimizer, **extra), (params, optimizer.init(params)), steps)[0]


@functools.cache
def plain_step(name):
    return stepper(build(name))


def plain_run(name, steps=3):
    return run(plain_step(name), (start(), build(name).init(start())), steps)


@pytest.mark.parametrize("name", ["pgd", "perturbed", "escape_saddles"])
def test_keys_of_every_kind(name):
    keys = [7, jax.random.key(7), jax.random.PRNGKey(7), 8]
    optimizers = [build(name, key=key) for key in keys]
    ends = [plain_step(name)(zero(), each.init(zero()))[0] for each in 2 * optimizers]
    assert not keys[1].is_deleted() and not keys[2].is_deleted()
    assert_same_bits(ends[:4], ends[4:])
    assert_same_bits(ends[0], ends[1])
    assert_same_bits(ends[0], ends[2])
    assert not np.allclose(ends[0]["a"], ends[3]["a"])
    assert not np.allclose(ends[0]["a"], ends[0]["b"])


@pytest.mark.parametrize("name", ["perturbed", "escape_saddles"])
def test_reseeding(name):
    reseeded = optax.tree.set(build(name).init(zero()), key=jax.random.key(8))
    fresh = build(name, key=8).init(zero())
    assert_same_bits(*(run(plain_step(name), (zero(), state))[0] for state in (reseeded, fresh)))


@pytest.mark.parametrize("name", ["perturbed", "escape_saddles"])
def test_an_inner_state_that_shares_buffers_can_be_donated(name):
    assert np.isfinite(flat(train(build(name, inner=optax.contrib.cocob())))).all()


@every_transformation
def test_outside_jit(name):
    direct = train(build(name), compiler=lambda step: step)
    assert_close(direct, plain_run(name)[0], rtol=1e-3, atol=1e-5)


@every_transformation
def test_bfloat16_traces_once_and_keeps_the_state_types(name):
    chex.clear_trace_counter()
    optimizer, params = build(name), start(jnp.bfloat16)
    first = params, optimizer.init(params)
    types = jax.tree.map(jax.typeof, first)
    last = run(stepper(optimizer, lambda step: donating(chex.assert_max_traces(step, n=1))), first)
    assert types == jax.tree.map(jax.typeof, last)
    assert np.isfinite(flat(last[0]).astype(float)).all()


@every_transformation
def test_inject_hyperparams(name):
    factory, settings = FACTORIES[name]
    assert_close(
        train(optax.inject_hyperparams(factory)(**settings)),
        plain_run(name)[0],
        rtol=1e-3,
        atol=1e-5,
    )


@every_transformation
def test_chain_and_apply_if_finite_and_unknown_arguments(name):
    optimizer = optax.apply_if_finite(optax.chain(optax.clip(1e9), build(name)), 5)
    assert_close(train(optimizer, unknown=1.0), plain_run(name)[0], rtol=1e-3, atol=1e-5)


@every_transformation
def test_multi_steps(name):
    optimizer = optax.MultiSteps(build(name), 2)
    assert_close(train(optimizer, steps=6), plain_run(name)[0], rtol=1e-3, atol=1e-5)


@every_transformation
def test_frozen_leaves_get_no_noise_and_no_smoothing(name):
    alone = train(build(name), {"a": start()["a"]})["a"]
    masked = optax.chain(
        optax.masked(build(name), {"a": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    groups = {"train": build(name), "freeze": optax.set_to_zero(), "unused": build(name)}
    for optimizer in (masked, optax.partition(groups, {"a": "train", "b": "freeze"})):
        params = train(optimizer)
        assert_same_bits(params["b"], start()["b"])
        assert_close(params["a"], alone, rtol=1e-3, atol=1e-5)


@every_transformation
def test_checkpoints_resume_to_the_same_bits(name, tmp_path):
    blank, halfway = plain_run(name, 0), plain_run(name, 3)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", halfway)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "saved", blank)
    from_flax = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(halfway))
    for restored in (from_orbax, from_flax):
        assert_same_bits(run(plain_step(name), restored), plain_run(name, 6))


@every_transformation
def test_flax_nnx_optimizer(name):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It can lag behind JAX.
    model = nnx.Dict({key: nnx.Param(leaf) for key, leaf in start().items()})
    optimizer = nnx.Optimizer(model, build(name), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: loss(nnx.state(m)))(model), value_fn=loss)

    for _ in range(3):
        step(model, optimizer)
    np.testing.assert_allclose(
        flat(nnx.state(model)), flat(plain_run(name)[0]), rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize("name", ["escape_saddles", "pt_inverse"])
def test_missing_value_fn_is_named(name):
    with pytest.raises(ValueError, match="value_fn"):
        build(name).update(start(), build(name).init(start()), start())


@pytest.mark.parametrize("wrap", [js.perturbed, js.escape_saddles])
def test_extra_arguments_reach_an_inner_line_search(wrap):
    value, grad = jax.value_and_grad(loss)(start())
    optimizer = wrap(optax.lbfgs(), 0)
    assert loss(train(optimizer, steps=1, value=value, grad=grad)) < value


def test_escape_saddles_reports_what_it_found():
    optimizer = js.escape_saddles(optax.sgd(0.05), 0, every=20)
    step, zero = stepper(optimizer), jnp.zeros(1)
    _, state = carry = step(zero, optimizer.init(zero))
    assert (state.probes, state.escapes, state.escaped) == (1, 1, True)
    assert state.min_eigenvalue == pytest.approx(-4)
    carry = run(step, carry, 19)
    x = np.array(carry[0])
    _, state = step(*carry)
    assert (state.probes, state.escapes, state.escaped) == (2, 1, False)
    assert state.min_eigenvalue == pytest.approx(12 * float(x[0]) ** 2 - 4)
