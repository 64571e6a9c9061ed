"""``escape_saddles`` and ``perturbed`` on plateaus, off them, and around stateful optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close

import jaxsaddle as js
from benchmarks.plateaus import tasks, training

RANDOM = np.random.default_rng(0)
BATCHES = RANDOM.normal(size=(1500, 32, 8))
MAP = RANDOM.normal(size=(8, 2)) @ RANDOM.normal(size=(2, 8)) / 4
WRAPPERS = {
    "escape_saddles": lambda inner: js.escape_saddles(inner, 0),
    "perturbed": lambda inner: js.perturbed(inner, 0, radius=0.5),
}


def train(optimizer, layers, noise=0.0):
    """A deep linear network learns ``MAP``. This gives the error after each step, and the state."""
    optimizer = optax.with_extra_args_support(optimizer)
    noises = np.random.default_rng(1).normal(0, noise, BATCHES.shape)

    def step(carry, batch):
        def loss(layers):
            return jnp.mean((batch[0] @ (product(layers) - MAP) - batch[1]) ** 2)

        layers, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layers), state, layers, value_fn=loss)
        error = jnp.sum((product(layers) - MAP) ** 2) / np.sum(MAP**2)
        return (optax.apply_updates(layers, updates), state), error

    def product(layers):
        return jnp.linalg.multi_dot([jnp.eye(8), *layers])

    layers = list(jnp.asarray(layers))
    (_, state), errors = jax.lax.scan(step, (layers, optimizer.init(layers)), (BATCHES, noises))
    return np.asarray(errors), state


def test_a_plateau_from_an_ordinary_start_is_shorter(dtype):
    start, sgd = np.random.default_rng(2).normal(0, 0.01, (3, 8, 8)), optax.sgd(0.2)
    plain, wrapped = (train(each, start)[0] for each in (sgd, js.escape_saddles(sgd, 0)))
    assert wrapped[-1] < 0.01
    assert np.sum(wrapped > 0.01) < np.sum(plain > 0.01) / 2


@pytest.mark.parametrize("depth", [3, 4])
def test_a_deep_network_at_zero_is_no_trap(depth, float32):
    """Its gradient and its Hessian are both zero."""
    errors, state = train(js.escape_saddles(optax.adam(0.01), 0), np.zeros((depth, 8, 8)))
    assert errors[-1] < 0.01 and state.escapes > 0


@pytest.mark.parametrize(
    ("task", "rate"),
    [
        (tasks.tensor_completion(None, size=12, rank=2, seed=3), 0.3),
        (tasks.tensor_completion(None, size=25, rank=4, seed=4), 0.5),
        (tasks.tensor_decomposition(None, size=8, spread=0.02, seed=5), 0.01),
    ],
    ids=["completion", "larger completion", "decomposition"],
)
def test_a_tensor_from_small_weights_leaves_its_plateau_sooner(task, rate, float32):
    """No jump there gains anything on other batches, but each makes the gradient larger."""
    task, draws = task._replace(goal=0.8), [training.draw(task, seed) for seed in range(20, 25)]

    def median_steps(make):
        train = training.trainer(task, make)
        runs = (((rate, seed), drawn) for seed, drawn in enumerate(draws))
        return np.median([training.steps_to_goal(task, train, *run) for run in runs])

    plain = median_steps(lambda rate, _: optax.sgd(rate))
    wrapped = median_steps(lambda rate, key: js.escape_saddles(optax.sgd(rate), key))
    assert wrapped < plain / 2 < np.inf


def test_batch_noise_is_no_saddle_and_the_probes_grow_rare(float32):
    start, adam = [np.eye(8), MAP], optax.adam(1e-3)
    plain = train(adam, start, noise=1.0)[0]
    wrapped, state = train(js.escape_saddles(adam, 0), start, noise=1.0)
    assert state.escapes == 0 and state.probes < 16
    np.testing.assert_allclose(wrapped, plain, atol=1e-5)


def saddle(w):
    return (w[0] * w[1] - 1) ** 2


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_line_search_stores_the_point_after_a_jump(name):
    optimizer = WRAPPERS[name](optax.lbfgs())

    @jax.jit
    def step(w, state):
        value, grad = optax.value_and_grad_from_state(saddle)(w, state=state)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=saddle)
        return w + updates, state

    w, state = step(jnp.zeros(2), optimizer.init(jnp.zeros(2)))
    assert w.any()
    stored = tuple(optax.tree.get(state, field) for field in ("value", "grad"))
    assert_close(stored, jax.value_and_grad(saddle)(w), atol=1e-12)
    for _ in range(10):
        w, state = step(w, state)
    assert saddle(w) < 1e-3


@pytest.mark.parametrize("name", WRAPPERS)
def test_schedule_free_keeps_a_jump(name):
    optimizer = WRAPPERS[name](optax.contrib.schedule_free_sgd(1e-3))

    @jax.jit
    def step(w, state):
        updates, state = optimizer.update(jax.grad(saddle)(w), state, w, value_fn=saddle)
        return w + updates, state

    jumped, state = step(jnp.zeros(2), optimizer.init(jnp.zeros(2)))
    assert np.linalg.norm(jumped) > 0.05
    assert_close(optax.contrib.schedule_free_eval_params(state.inner_state, jumped), jumped)
    assert_close(step(jumped, state)[0], jumped, atol=5e-3)
