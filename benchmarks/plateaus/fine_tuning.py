"""A control: a network that is already trained, at a rate too low to repair a bad jump."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets

import jaxsaddle as js
from benchmarks.plateaus.training import INNER, training_step
from benchmarks.report import table

SEEDS = 40
STEPS = 300
BATCH = 16
TRAINED_ON = 1200  # Images. The others measure the accuracy.


def _logits(layers, images, activation):
    for weights, bias in layers[:-1]:
        images = activation(images @ weights + bias)
    return images @ layers[-1][0] + layers[-1][1]


@functools.cache
def _trainer(make, activation):
    @jax.jit
    def train(layers, rate, key, images, labels):
        def loss(layers, images, labels):
            logits = _logits(layers, images, activation)
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        optimizer = make(rate, key)
        step, first = training_step(loss, optimizer), (layers, optimizer.init(layers))
        return jax.lax.scan(
            lambda carry, batch: (step(*carry, *batch), None), first, (images, labels)
        )[0]

    return train


@functools.cache
def _makers(inner):
    return lambda rate, _: INNER[inner](rate), lambda rate, key: js.escape_saddles(
        INNER[inner](rate), key
    )


def accuracies(inner="SGD", rate=1e-4, activation=jnp.tanh, first_steps=300, network=0):
    """In percent, for each seed: plain, and inside ``escape_saddles``. Also the jumps kept."""
    random = np.random.default_rng(network)
    images, labels = sklearn.datasets.load_digits(return_X_y=True)
    order = random.permutation(len(labels))
    images, labels = images[order] / 16, labels[order]
    shapes = [(64, 64), (64, 64), (64, 10)]
    layers = [(random.normal(0, 1 / 8, shape), np.zeros(shape[1])) for shape in shapes]

    def trained(make, layers, rate, seed, shape):
        rows = np.random.default_rng(seed).integers(TRAINED_ON, size=shape)
        train = _trainer(make, activation)
        return train(layers, rate, jax.random.key(seed), images[rows], labels[rows])

    def accuracy(layers):
        guesses = np.argmax(_logits(layers, images[TRAINED_ON:], activation), axis=1)
        return 100 * np.mean(guesses == labels[TRAINED_ON:])

    layers, _ = trained(_makers("Adam")[0], layers, 3e-3, SEEDS, (first_steps, 64))
    plain, wrapped = (
        [trained(make, layers, rate, seed, (STEPS, BATCH)) for seed in range(SEEDS)]
        for make in _makers(inner)
    )
    jumps = sum(int(state.escapes) for _, state in wrapped)
    return *([accuracy(layers) for layers, _ in runs] for runs in (plain, wrapped)), jumps


def run(options):
    def row(inner, rate, activation, first_steps):
        plain, wrapped, jumps = accuracies(
            inner, rate, activation, first_steps, network=first_steps
        )
        worst = (f"{min(runs):.2f}" for runs in (plain, wrapped))
        return inner, f"{rate:g}", activation.__name__, first_steps, *worst, jumps

    optimizers = [("SGD", 1e-4), ("SGD", 1e-3), ("Momentum", 1e-4), ("Adam", 1e-5)]
    with jax.enable_x64(False):
        rows = [
            row(*optimizer, activation, first_steps)
            for optimizer in optimizers[: 1 if options.quick else None]
            for activation in (jnp.tanh, jax.nn.relu)
            for first_steps in (100, 300, 1000)
        ]
    header = ["Optimiser", "Rate", "Units", "Trained for", "Plain", "escape_saddles", "Jumps kept"]
    table(f"The worst accuracy of {SEEDS} fine-tuning runs", header, rows)
