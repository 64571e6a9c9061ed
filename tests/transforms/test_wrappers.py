"""``perturbed`` and ``escape_saddles`` move only what, and when, the inner optimiser would."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xla
from support import assert_close, assert_same_bits, compilations, flat

import jaxsaddle as js
from benchmarks.plateaus import fine_tuning
from benchmarks.plateaus.training import training_step

WRAPPERS = {
    "escape_saddles": lambda inner, **more: js.escape_saddles(inner, 0, **more),
    "perturbed": lambda inner, **more: js.perturbed(inner, 0, radius=0.5, threshold=0.1, **more),
}
both_wrappers = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
pytestmark = pytest.mark.usefixtures("float32")


def saddle(w):
    return (w[0] * w[1] - 1) ** 2


def two_saddles(params):
    return saddle(params["free"]) + 3 * saddle(params["frozen"])


def iterates(optimizer, params, steps, loss=saddle, spoil=(), compiler=jax.jit):
    """Those after each step, and the last state. The steps in ``spoil`` get a NaN gradient."""

    @compiler
    def step(params, state, factor):
        grads = jax.tree.map(lambda leaf: factor * leaf, jax.grad(loss)(params))
        updates, state = optimizer.update(grads, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params = jax.tree.map(jnp.asarray, params)
    state, seen = optimizer.init(params), []
    for number in range(steps):
        params, state = step(params, state, math.nan if number in spoil else 1.0)
        seen.append(params)
    return seen, state


ADAMW = optax.adamw(1e-3)
FREEZERS = {
    "partition": optax.partition({0: ADAMW, 1: optax.set_to_zero()}, {"free": 0, "frozen": 1}),
    "freeze": optax.chain(optax.sgd(1e-3), optax.freeze({"free": False, "frozen": True})),
    "masked": optax.chain(
        ADAMW, optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
    ),
}


@both_wrappers
@pytest.mark.parametrize("inner", FREEZERS.values(), ids=FREEZERS)
def test_a_leaf_that_the_inner_optimiser_freezes_keeps_its_bits(wrap, inner):
    """The frozen leaf has the steeper saddle, and then also a large gradient."""
    for frozen in ([0.0, 0.0], [0.7, -0.2]):
        start = {"free": np.zeros(2, "f"), "frozen": np.array(frozen, "f")}
        seen, _ = iterates(wrap(inner), start, 10, two_saddles)
        assert_same_bits(np.array(seen[-1]["frozen"]), start["frozen"])
        assert np.linalg.norm(seen[0]["free"]) > 0.05


@both_wrappers
@pytest.mark.parametrize(
    "mask",
    [
        {"free": True, "frozen": False},
        lambda params: {name: name == "free" for name in params},
        {"free": np.True_, "frozen": np.zeros(2, bool)},
    ],
    ids=["pytree", "function", "arrays"],
)
def test_a_mask_limits_the_wrapper_alone(wrap, mask):
    start = {"free": np.zeros(2, "f"), "frozen": np.array([1e-3, 0], "f")}
    (end,), _ = iterates(wrap(optax.sgd(1e-3), mask=mask), start, 1, two_saddles)
    assert np.linalg.norm(end["free"]) > 0.05
    np.testing.assert_allclose(end["frozen"], [1e-3, 6e-6], rtol=1e-5)


@both_wrappers
def test_a_mask_that_does_not_fit_is_named(wrap):
    for mask in ({"other": True}, 0.5):
        with pytest.raises((TypeError, ValueError), match="`mask`"):
            iterates(wrap(optax.sgd(1), mask=mask), np.zeros(2), 1)


WAITERS = {
    "accumulation": (optax.MultiSteps(optax.adam(1e-3), 4), ()),
    "warm-up": (optax.adam(lambda count: jnp.where(count < 3, 0, 1e-3)), ()),
    "rejection": (optax.apply_if_finite(optax.sgd(1e-3), 9), (0, 1, 2)),
}


@both_wrappers
@pytest.mark.parametrize(("inner", "spoil"), WAITERS.values(), ids=WAITERS)
def test_a_jump_waits_for_the_next_real_update(wrap, inner, spoil):
    for start in np.array([[0.01, 0.02], [0, 0]], "f"):
        seen, _ = iterates(wrap(inner), start, 4, spoil=spoil)
        np.testing.assert_array_equal(seen[:3], [start] * 3)
        assert np.linalg.norm(seen[3] - start) > 0.05


@pytest.mark.parametrize("optimizer", [js.perturbed(optax.set_to_zero(), 0), js.pgd(0.0, 0)])
def test_kicks_alone(optimizer):
    (end,), state = iterates(optimizer, np.zeros(2), 1)
    assert state.kicks.total == 1 and 0 < np.linalg.norm(end) <= 1e-2


@pytest.mark.parametrize("every", [0, 8])
@pytest.mark.parametrize("rate", [0.3, 0.03])
def test_it_stops_trying_against_weight_decay(every, rate):
    inner = optax.chain(optax.add_decayed_weights(3.0), optax.sgd(rate))
    seen, state = iterates(js.escape_saddles(inner, 0, every=every), np.zeros(2), 2000)
    assert state.escapes <= 8
    assert np.mean(np.abs(np.array(seen)).max(axis=1) < 1e-2) > 0.6


ANCHORED = {
    "cocob": optax.contrib.cocob(),
    "madgrad": optax.contrib.madgrad(1e-4),
    "mechanize": optax.contrib.mechanize(optax.adam(1e-3)),
    "nested": optax.contrib.mechanize(optax.contrib.madgrad(1e-4)),
}


@both_wrappers
@pytest.mark.parametrize("inner", ANCHORED.values(), ids=ANCHORED)
def test_an_optimiser_that_measures_from_its_start_keeps_a_jump(wrap, inner):
    seen, _ = iterates(wrap(inner), np.zeros(2), 30)
    assert np.linalg.norm(seen[0]) > 0.05
    assert np.linalg.norm(seen[1] - seen[0]) < 0.1 * np.linalg.norm(seen[0])
    assert np.linalg.norm(seen[-1]) > 0.5 * np.linalg.norm(seen[0])


def test_lookahead_takes_kicks():
    optimizer = js.perturbed(optax.lookahead(optax.sgd(0.1), 5, 0.5), 0)
    params = optax.LookaheadParams.init_synced(jnp.zeros(3))
    updates, _ = optimizer.update(jnp.zeros(3), optimizer.init(params), params)
    assert updates.fast.all() and not updates.slow.any()


def test_max_norm_caps_a_jump_and_the_state_reports_it():
    (end,), state = iterates(js.escape_saddles(optax.sgd(1e-3), 0, max_norm=0.1), np.zeros(2), 1)
    assert np.linalg.norm(end) == pytest.approx(0.1) == state.jump_length
    assert (state.min_eigenvalue, state.max_eigenvalue) == pytest.approx((-2, 2), rel=1e-5)


def test_a_jump_that_the_next_batch_disputes_is_taken_back():
    optimizer, w = js.escape_saddles(optax.sgd(1e-4), 0), jnp.zeros(2)
    state, seen = optimizer.init(w), []
    for target in (1.0, -1.0):

        def loss(w, target=target):
            return (w[0] * w[1] - target) ** 2

        updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
        seen.append((w := w + updates, int(state.escapes)))
    assert seen[0][0].all() and not seen[1][0].any()
    assert [escapes for _, escapes in seen] == [1, 0] and not state.escaped


@pytest.mark.parametrize(("inner", "rate"), [("SGD", 1e-4), ("Adam", 1e-5)])
def test_no_fine_tuning_run_is_worse_than_the_plain_worst(inner, rate):
    plain, wrapped, _ = fine_tuning.accuracies(inner, rate, first_steps=100, network=100)
    assert min(wrapped) >= min(plain) > 90


def test_a_schedule_as_the_radius():
    radius = optax.piecewise_constant_schedule(1.0, {3: 1e-3})
    optimizer = js.pgd(0.0, 0, radius=radius, threshold=math.inf, interval=0)
    seen, state = iterates(optimizer, np.zeros(1000), 6)
    lengths = np.linalg.norm(np.diff([np.zeros(1000), *seen], axis=0), axis=1)
    np.testing.assert_allclose(lengths, [1, 1, 1, 1e-3, 1e-3, 1e-3], rtol=0.02)
    assert state.kicks.total == 6


@pytest.mark.parametrize(
    "optimizer", [js.escape_saddles(optax.sgd(0.1), 0), js.scale_by_pt_inverse()]
)
def test_a_loss_with_aux(optimizer):
    w = jnp.array([0.01, 0.02])
    plain, with_aux = (
        optimizer.update(jax.grad(saddle)(w), optimizer.init(w), w, value_fn=loss)[0]
        for loss in (saddle, lambda w: (saddle(w), {"product": w[0] * w[1]}))
    )
    assert_same_bits(plain, with_aux)


@both_wrappers
def test_updates_outside_jit_agree_and_stop_compiling(wrap):
    optimizer = wrap(optax.adam(0.01), **({"interval": 3} if wrap is WRAPPERS["perturbed"] else {}))
    direct, _ = iterates(optimizer, np.zeros(2), 30, compiler=lambda step: step)
    assert_close(flat(direct), flat(iterates(optimizer, np.zeros(2), 30)[0]), atol=1e-5)
    with compilations(of="") as seen:
        iterates(optimizer, np.zeros(2), 30, compiler=lambda step: step)
    assert not seen


def network(layers, inputs):
    for weights in layers:
        inputs = jnp.tanh(inputs @ weights)
    return jnp.mean((inputs - 1) ** 2)


def wells(layers, _):
    return jnp.sum((layers[0] ** 2 - 1) ** 2)


@both_wrappers
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("loss", "shapes"), [(network, [(2048, 2048)] * 4), (wells, [(2**24,)])], ids=["network", "sum"]
)
def test_at_most_six_more_copies_of_the_parameters(wrap, loss, shapes):
    """This reads XLA's plan for 64 MiB of parameters, and runs nothing."""
    layers = [jax.ShapeDtypeStruct(shape, "f") for shape in shapes]
    inputs = np.zeros((32, 2048), "f")

    def copies(optimizer):
        step = jax.jit(training_step(loss, optimizer), donate_argnums=(0, 1))
        lowered = step.lower(layers, jax.eval_shape(optimizer.init, layers), inputs)
        return lowered.compile(xla.USUAL_OPTIONS).memory_analysis().temp_size_in_bytes / 2**26

    # JAX 0.10 copies the newest Lanczos vector, which only a loss without matrices shows.
    most = 6.3 if loss is wells and jax.__version_info__ < (0, 11) else 6
    assert copies(wrap(optax.adam(1e-3))) - copies(optax.adam(1e-3)) <= most


def test_a_step_holds_the_loss_only_for_its_gradient_one_product_and_one_value():
    def loss(w, _):
        return jnp.sum(jnp.tanh(w))

    optimizer, w = js.escape_saddles(optax.adam(1e-3), 0), jnp.zeros(3)
    step = jax.jit(training_step(loss, optimizer)).lower(w, optimizer.init(w), 0.0)
    assert step.as_text().count("stablehlo.tanh") == 3


@pytest.mark.parametrize("budget", [1, 2, 3, 4, 7, 12])
def test_a_probe_gives_the_ritz_values_of_its_krylov_space(budget):
    """The second probe starts from the update, and its jump is along the lowest Ritz vector."""
    random = np.random.default_rng(budget)
    curvatures, w = np.linspace(-3, 1, 12), jnp.asarray(random.normal(0, 1e-3, 12))

    def loss(w):
        return jnp.sum(curvatures * w**2 / 2) + jnp.sum(w**2) ** 2

    optimizer = js.escape_saddles(optax.sgd(1e-3), 0, every=1, budget=budget)
    grad, state = jax.grad(loss)(w), optimizer.init(w)._replace(probes=jnp.int32(1))
    jump, state = optimizer.update(grad, state, w, value_fn=loss)
    powers = np.polynomial.chebyshev.chebvander((curvatures + 1) / 2, budget - 1)
    basis = np.linalg.qr(np.asarray(grad, float)[:, None] * powers)[0]
    values, columns = np.linalg.eigh(basis.T @ np.diag(curvatures) @ basis)
    assert_close([state.min_eigenvalue, state.max_eigenvalue], [values[0], values[-1]], atol=5e-3)
    assert abs(jump @ basis @ columns[:, 0]) == pytest.approx(np.linalg.norm(jump), rel=1e-3)
    assert state.escaped and loss(w + jump) < loss(w)


@both_wrappers
def test_gradients_wider_than_the_parameters(wrap):
    with jax.enable_x64(True):
        optimizer, w = wrap(optax.sgd(1e-3)), jnp.zeros(2, "f")
        update = jax.jit(lambda *given: optimizer.update(*given, value_fn=saddle))
        assert np.linalg.norm(update(jnp.zeros(2), optimizer.init(w), w)[0]) > 0.05


def test_a_large_gradient_on_a_frozen_leaf_delays_a_kick_by_at_most_30_updates():
    optimizer = js.perturbed(FREEZERS["freeze"], 0, threshold=0.1, interval=3)
    start = {"free": np.zeros(2, "f"), "frozen": np.array([0.7, -0.2], "f")}
    assert iterates(optimizer, start, 35, two_saddles)[1].kicks.total == 2


def test_the_whole_gradient_decides_a_kick_and_not_a_sample_of_it():
    optimizer, w = js.pgd(0.1, 0, threshold=1.0, interval=0), jnp.zeros(10**5)
    state = optimizer.init(w)
    for entry, total in [(2.0, 0), (2.0, 0), (0.5, 1), (2.0, 1), (0.5, 2)]:
        state = optimizer.update(w.at[1].set(entry), state, w)[1]
        assert state.kicks.total == total


def test_leaves_that_a_mask_leaves_out_take_no_memory():
    optimizer = js.escape_saddles(optax.sgd(1), 0, mask=[False, True])
    state = jax.eval_shape(optimizer.init, [np.zeros(10**6), np.zeros(10)])
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 100
