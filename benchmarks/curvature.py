"""``curvature`` against SciPy's ``eigsh``, on a network of a million parameters in float32."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process
from benchmarks.plateaus.training import training_step
from benchmarks.report import table


def _loss(layers, batch):
    hidden, labels = batch
    for weights in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights)
    return optax.softmax_cross_entropy_with_integer_labels(hidden @ layers[-1], labels).mean()


def _problem(steps):
    images, labels = load_digits(return_X_y=True)
    batches = list(
        zip(np.split(np.float32(images[:512] / 16), 2), np.split(labels[:512], 2), strict=True)
    )
    random, adam = np.random.default_rng(0), optax.adam(1e-3)
    shapes = [(64, 964), (964, 964), (964, 10)]
    layers = [jnp.asarray(random.normal(0, shape[0] ** -0.5, shape)) for shape in shapes]
    step, state = jax.jit(training_step(_loss, adam)), adam.init(layers)
    for number in range(steps):
        layers, state = step(layers, state, batches[number % 2])
    return jax.block_until_ready(layers), batches


def _ours(steps, k):
    layers, batches = _problem(steps)
    started = time.perf_counter()
    found = jax.block_until_ready(js.curvature(_loss, layers, batches=batches, k=k))
    seconds, values = time.perf_counter() - started, np.r_[found.smallest, found.largest[::-1]]
    return seconds, int(found.hessian_products), values, float(found.trace_error / found.trace)


def _eigsh(steps, k):
    """Its tolerance is ours: each residual is within 1% of its eigenvalue."""
    layers, batches = _problem(steps)
    started, (point, unravel), counts = time.perf_counter(), ravel_pytree(layers), []

    @jax.jit
    def of_batch(point, vector, batch):
        return jax.jvp(jax.grad(lambda x: _loss(unravel(x), batch)), (point,), (vector,))[1]

    def product(vector):
        counts.append(1)
        return sum(np.asarray(of_batch(point, vector, batch)) for batch in batches) / len(batches)

    operator = scipy.sparse.linalg.LinearOperator((len(point),) * 2, product, dtype=np.float32)
    start = np.random.default_rng(0).standard_normal(len(point), np.float32)
    values = scipy.sparse.linalg.eigsh(operator, 2 * k, which="BE", tol=0.01, v0=start)[0]
    return time.perf_counter() - started, len(counts), np.sort(values)


def run(options):
    def row(steps, k):
        ours, peer = (in_new_process(each, steps, k) for each in (_ours, _eigsh))
        gap = np.abs(ours[2] / peer[2] - 1).max()
        times = duration(ours[0]), f"{ours[0] / peer[0]:.2f}"
        return steps, k, ours[1], peer[1], *times, f"{gap:.2%}", f"{ours[3]:.1%}"

    header = [
        "Trained for",
        "k",
        "Products",
        "eigsh's",
        "First call",
        "÷ eigsh's",
        "Gap",
        "Trace ±",
    ]
    rows = (row(steps, k) for steps in (0, 100)[: 1 if options.quick else 2] for k in (1, 5))
    table("Both ends of the spectrum", header, rows)
