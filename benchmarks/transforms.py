"""What the optax transformations cost in a training loop, in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from sklearn.datasets import load_digits

import jaxsaddle as js
from benchmarks.harness import duration, timed, warm_times
from benchmarks.plateaus.training import training_step
from benchmarks.report import table

PRIMES = {10**4: 10_007, 10**6: 1_000_003, 10**7: 10_000_019}
OPTIMIZERS = {
    "adam": optax.adam(1e-3),
    "mlsgd": js.mlsgd(1e-3),
    "pgd": js.pgd(1e-3, 0),
    "lsgd, σ = 100": js.lsgd(1e-3, 100.0),
}


def layouts(size):
    width = round((size / 6) ** 0.5)
    return {
        "array": [(size,)],
        "prime": [(PRIMES[size],)],
        "6 layers": [(width, width), (width,)] * 6,
    }


def _later(optimizer, grads):
    """The state after one update, since the first always checks whether a kick is due."""
    return optimizer.update(grads, optimizer.init(grads))[1]


def updates(options):
    rows, random = [], np.random.default_rng(0)
    with jax.enable_x64(False):
        for size in list(PRIMES)[: 2 if options.quick else 3]:
            for layout, shapes in layouts(size).items():
                grads = [jnp.asarray(random.standard_normal(shape, np.float32)) for shape in shapes]
                calls = {
                    name: functools.partial(
                        jax.jit(optimizer.update), grads, _later(optimizer, grads)
                    )
                    for name, optimizer in OPTIMIZERS.items()
                }
                compiling = {name: timed(call)[1] for name, call in calls.items()}
                adam, *others = warm_times(calls).values()
                ratios = [f"{time / adam:.2f}" for time in others]
                rows.append(
                    [
                        f"{size:,}",
                        layout,
                        duration(adam),
                        *ratios,
                        " / ".join(f"{c:.1f}" for c in compiling.values()),
                    ]
                )
    table("One update, ÷ Adam's", ["Parameters", "Layout", *OPTIMIZERS, "First calls, s"], rows)


def direct_updates(options):
    """Outside ``jit``, as a mean over the first 400 updates of a second run, probes included."""
    adam = optax.adam(1e-3)
    optimizers = {
        "Adam": optax.with_extra_args_support(adam),
        "escape_saddles": js.escape_saddles(adam, 0),
        "perturbed": js.perturbed(adam, 0, threshold=np.inf),
        "mlsgd": js.mlsgd(1e-3),
    }

    def loss(params):
        return sum(jnp.sum((leaf**2 - 1) ** 2) for leaf in params)

    def run(optimizer, params, grads):
        state = optimizer.init(params)
        for _ in range(400):
            updates, state = optimizer.update(grads, state, params, value_fn=loss)
        return updates

    def row(shapes):
        params = [jnp.full(shape, 0.9) for shape in shapes]
        given = params, jax.grad(loss)(params)
        plain, *others = (
            [timed(run, each, *given)[1] for _ in range(2)][1] for each in optimizers.values()
        )
        ratios = (f"{seconds / plain:.1f}" for seconds in others)
        return f"{optax.tree.size(params):,}", len(shapes), duration(plain / 400), *ratios

    with jax.enable_x64(False):
        rows = [row([(2,)]), row(layouts(10**4)["6 layers"])]
    table("One update outside jit, ÷ Adam's", ["Parameters", "Leaves", *optimizers], rows)


def memory(options):
    """XLA's plan for a donated step of Adam on 64 MiB of parameters."""

    def network(layers, inputs):
        return jnp.mean((functools.reduce(lambda h, w: jnp.tanh(h @ w), layers, inputs) - 1) ** 2)

    def wells(layers, _):
        return jnp.sum((layers[0] ** 2 - 1) ** 2)

    def copies(loss, shapes, optimizer):
        layers = [jax.ShapeDtypeStruct(shape, "f") for shape in shapes]
        step = jax.jit(training_step(loss, optimizer), donate_argnums=(0, 1))
        lowered = step.lower(layers, jax.eval_shape(optimizer.init, layers), jnp.zeros((32, 2048)))
        return f"{lowered.compile().memory_analysis().temp_size_in_bytes / 2**26:.1f}"

    adam = optax.adam(1e-3)
    optimizers = {
        "Adam": adam,
        "perturbed": js.perturbed(adam, 0),
        "escape_saddles": js.escape_saddles(adam, 0),
    }
    models = {
        "Two layers": (network, [(2048, 4096), (4096, 2048)]),
        "Four layers": (network, [(2048, 2048)] * 4),
        "A sum over one array": (wells, [(2**24,)]),
    }
    with jax.enable_x64(False):
        rows = [
            [name, *(copies(*model, each) for each in optimizers.values())]
            for name, model in models.items()
        ]
    table("Working memory, in copies of the parameters", ["Model", *optimizers], rows)


def _trainer(optimizer, width, batch_size, steps):
    images, labels = load_digits(return_X_y=True)
    images, labels = jnp.asarray(images / 16), jnp.asarray(labels)
    model = linen.Sequential(
        [linen.Dense(width), jnp.tanh, linen.Dense(width), jnp.tanh, linen.Dense(10)]
    )
    params = model.init(jax.random.key(0), images)

    def step(carry, batch):
        def loss(params):
            logits = model.apply(params, images[batch])
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels[batch]).mean()

        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    batches = np.random.default_rng(0).integers(len(labels), size=(steps, batch_size))
    train = jax.jit(
        lambda params: jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]
    )
    return functools.partial(train, params)


def _between_probes(inner):
    init, update = js.escape_saddles(inner, 0, every=10**9)
    return optax.GradientTransformationExtraArgs(
        lambda params: init(params)._replace(probes=jnp.int32(1)), update
    )


def training(options):
    rows, adam = [], optax.adam(1e-3)
    optimizers = {
        "Adam": adam,
        "escape_saddles": js.escape_saddles(adam, 0),
        "Between probes": _between_probes(adam),
        "perturbed": js.perturbed(adam, 0),
    }
    with jax.enable_x64(False):
        for width, steps in [(64, 2000), (960, 200), (3125, 100)][: 2 if options.quick else 3]:
            calls = {name: _trainer(each, width, 128, steps) for name, each in optimizers.items()}
            for call in calls.values():
                timed(call)
            plain, *others = warm_times(calls, rounds=3 if width > 1000 else 7).values()
            size = optax.tree.size(calls["Adam"].args[0])
            ratios = (f"{seconds / plain:.2f}" for seconds in others)
            rows.append([f"{size:,}", steps, duration(plain), *ratios])
    header = ["Parameters", "Steps", *optimizers]
    table("Training on the digits in batches of 128, ÷ Adam's time", header, rows)
