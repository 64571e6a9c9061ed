"""A training loop that counts the steps to a task's goal."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

BATCHES = 8000  # A longer run goes through them again.
CHECK_EVERY = 5
SEEDS = range(100, 109)  # The constants of the probe and the review were tuned on 0 to 4.
INNER = {
    "SGD": optax.sgd,
    "Momentum": lambda rate: optax.sgd(rate, momentum=0.9),
    "Adam": optax.adam,
}


def training_step(loss_of_batch, optimizer):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(params, state, *batch):
        def loss(params):
            return loss_of_batch(params, *batch)

        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


def draw(task, seed):
    """The start, the examples and the batches, which all optimisers share."""
    random = np.random.default_rng(seed)
    start = task.start(random)
    batches = random.integers(len(task.examples[0]), size=(BATCHES, task.batch_size))
    return jax.tree.map(jnp.asarray, (start, task.examples, batches))


def trainer(task, make_optimizer):
    """``train(settings, drawn, most_steps, stride)`` gives the steps, the loss and the state.

    It looks at the loss once in each ``stride``, so a long stride times the training alone.
    """

    @jax.jit
    def train(settings, drawn, most_steps, stride):
        (params, examples, batches), optimizer = drawn, make_optimizer(*settings)
        step = training_step(task.loss, optimizer)

        def advance(carry):
            def one(index, carry):
                return step(*carry, *(column[batches[index % BATCHES]] for column in examples))

            steps, _, both = carry
            both = jax.lax.fori_loop(steps, steps + stride, one, both)
            return steps + stride, task.loss(both[0], *(c[:1024] for c in examples)), both

        def proceed(carry):
            return (carry[0] < most_steps) & (carry[1] > task.goal)

        first = jnp.int32(0), jnp.float32(jnp.inf), (params, optimizer.init(params))
        return jax.lax.while_loop(proceed, advance, first)

    return train


def steps_to_goal(task, train, settings, drawn):
    steps, loss, _ = train(settings, drawn, task.max_steps, CHECK_EVERY)
    return float(steps) if loss <= task.goal else np.inf
