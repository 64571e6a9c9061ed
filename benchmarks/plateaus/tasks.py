"""Training tasks from ordinary starts: six with a plateau, and two controls without."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import sklearn.datasets
from flax import linen

POOL = 2**15  # Generated examples, from which batches are drawn.


class Task(NamedTuple):
    """``loss(params, *examples)`` is a mean. Training ends when it is ``goal`` on fixed examples.

    Attributes:
        start: The parameters, from a NumPy generator.
        rates: The best rates of SGD, momentum and Adam, on a grid of half decades.
    """

    loss: Callable
    start: Callable
    examples: tuple
    batch_size: int
    goal: float
    rates: tuple[float, float, float]
    max_steps: int = 8000


def _normal(spread: float, *shapes: tuple) -> Callable[[Any], list]:
    return lambda random: [random.normal(0, spread, shape) for shape in shapes]


def deep_linear(_):
    def loss(layers, inputs, targets):
        return jnp.mean((inputs @ layers[0] @ layers[1] @ layers[2] - targets) ** 2)

    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(20, 5)))[0] for _ in range(2))
    inputs = random.normal(size=(POOL, 20))
    targets = inputs @ (left * np.linspace(5, 3, 5)) @ right.T
    goal, rates = 0.01 * np.mean(targets**2), (0.3, 0.1, 0.03)
    return Task(loss, _normal(0.01, *[(20, 20)] * 3), (inputs, targets), 32, goal, rates)


def parity(_):
    def loss(layers, signs, labels):
        hidden = jax.nn.relu(signs @ layers[0] + layers[1])
        return jnp.mean(jax.nn.softplus(-labels * (hidden @ layers[2])))

    def start(random):
        return [random.normal(0, 30**-0.5, (30, 64)), np.zeros(64), random.normal(0, 1 / 8, 64)]

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (POOL, 30))
    return Task(loss, start, (signs, signs[:, :3].prod(axis=1)), 128, 0.1, (3, 1, 0.3))


def teacher(_):
    def loss(layers, inputs, targets):
        return jnp.mean((jnp.tanh(inputs @ layers[0]) @ layers[1] - targets) ** 2)

    random = np.random.default_rng(0)
    inputs = random.normal(size=(POOL, 50))
    targets = np.tanh(inputs @ random.normal(0, 2 * 50**-0.5, (50, 4))).sum(axis=1) / 2
    goal = 0.02 * np.mean(targets**2)
    return Task(loss, _normal(0.01, (50, 4), (4,)), (inputs, targets), 64, goal, (1, 0.1, 0.03))


def completion(options):
    def loss(factors, users, items, ratings):
        return jnp.mean((jnp.sum(factors[0][users] * factors[1][items], axis=1) - ratings) ** 2)

    rows = np.random.default_rng(0).permutation(np.loadtxt(options.movielens, dtype=int))
    examples = rows[:, 0] - 1, rows[:, 1] - 1, rows[:, 2].astype(float)
    return Task(loss, _normal(0.01, (943, 5), (1682, 5)), examples, 1024, 1.0, (20, 3, 0.03))


def tensor_completion(_, size=20, rank=3, noise=0.1, seed=0):
    """A third of the entries of a three-way tensor are seen, with noise."""

    def entries(factors, indices):
        return (
            factors[0][indices[:, 0]] * factors[1][indices[:, 1]] * factors[2][indices[:, 2]]
        ).sum(1)

    def loss(factors, indices, seen):
        return jnp.mean((entries(factors, indices) - seen) ** 2)

    random = np.random.default_rng(seed)
    indices = random.integers(size, size=(size**3 // 3, 3))
    seen = entries(random.normal(size=(3, size, rank)), indices)
    seen = random.normal(seen / np.std(seen), noise)
    start = _normal(0.01, *[(size, 2 * rank)] * 3)
    return Task(loss, start, (indices, seen), 128, 0.05, (3, 0.3, 0.1), 200_000)


def tensor_decomposition(_, size=10, spread=0.03, seed=0):
    """A fourth-order tensor with orthogonal components, seen along random signs."""

    def contracted(components, signs):
        return (signs @ components).prod(axis=1).sum(axis=1)

    def loss(components, signs, seen):
        return jnp.mean((contracted(components, signs) - seen) ** 2)

    random = np.random.default_rng(seed)
    signs = random.choice([-1.0, 1.0], (POOL, 4, size))
    seen = contracted(np.linalg.qr(random.normal(size=(size, 3)))[0], signs) / 3**0.5

    def start(random):
        return random.normal(0, spread, (size, 6))

    return Task(loss, start, (signs, seen), 128, 0.05, (0.1, 0.03, 0.03), 200_000)


def _flax_task(model, inputs, labels, batch_size, goal, rates):
    def loss(params, inputs, labels):
        logits = model.apply(params, inputs)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def start(random):
        return init(jax.random.key(random.integers(2**31)), inputs[:1])

    init = jax.jit(model.init)
    return Task(loss, start, (inputs, labels), batch_size, goal, rates)


def digits(_, hidden=(64, 64)):
    images, labels = sklearn.datasets.load_digits(return_X_y=True)
    layers = [
        *(part for width in hidden for part in (linen.Dense(width), jnp.tanh)),
        linen.Dense(10),
    ]
    return _flax_task(linen.Sequential(layers), images / 16, labels, 64, 0.02, (1, 0.3, 0.03))


class _Transformer(linen.Module):
    @linen.compact
    def __call__(self, tokens):
        positions = self.param("positions", linen.initializers.normal(0.1), (tokens.shape[1], 16))
        hidden = linen.Embed(12, 16)(tokens) + positions
        attention, mask = linen.SelfAttention(2), linen.make_causal_mask(tokens)
        hidden += attention(linen.LayerNorm()(hidden), mask=mask)
        hidden += linen.Dense(16)(jax.nn.relu(linen.Dense(32)(linen.LayerNorm()(hidden))))
        return linen.Dense(12)(hidden)


def transformer(_):
    """One block predicts the next token of a Markov chain, to within 1% of the chain's own loss."""
    random = np.random.default_rng(0)
    chances, tokens = random.dirichlet(np.full(12, 0.3), 12), [random.integers(12, size=POOL)]
    for _ in range(8):
        tokens.append(np.sum(chances.cumsum(axis=1)[tokens[-1]] < random.random((POOL, 1)), axis=1))
    inputs, labels = np.stack(tokens[:-1], axis=1), np.stack(tokens[1:], axis=1)
    goal = -1.01 * np.mean(np.log(chances[inputs, labels])[:1024])
    return _flax_task(_Transformer(), inputs, labels, 32, goal, (0.1, 0.03, 0.003))


PLATEAUS = {
    "Deep linear": deep_linear,
    "Parity": parity,
    "Teacher": teacher,
    "MovieLens": completion,
    "Tensor completion": tensor_completion,
    "Tensor decomposition": tensor_decomposition,
}
CONTROLS = {"Digits": digits, "Transformer": transformer}
