"""A network with all weights at zero, trained in minibatches."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from sklearn.datasets import load_digits

import jaxsaddle as js


def accuracy_after_training(optimizer):
    images, labels = load_digits(return_X_y=True)
    random = np.random.default_rng(0)
    test, train = np.split(random.permutation(len(labels)), [360])
    images, labels = jnp.asarray(images / 16), jnp.asarray(labels)
    model = linen.Sequential([linen.Dense(32), jnp.tanh, linen.Dense(10, use_bias=False)])
    params = jax.tree.map(jnp.zeros_like, model.init(jax.random.key(0), images))
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, batch):
        def loss(params):
            logits = model.apply(params, images[batch])
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels[batch]).mean()

        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    batches = random.choice(train, (1500, 64))
    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return np.mean(model.apply(params, images[test]).argmax(axis=1) == labels[test])


def test_plain_adam_stays_at_chance(float32):
    assert accuracy_after_training(optax.adam(1e-2)) < 0.15


@pytest.mark.parametrize("wrap", [js.perturbed, js.escape_saddles])
def test_wrapped_adam_learns(wrap, float32):
    assert accuracy_after_training(wrap(optax.adam(1e-2), key=0)) > 0.9
