"""A diagonal preconditioner for a symmetric operator, from its products with random signs."""

import jax
import jax.numpy as jnp

from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector

PROBES = 8
_NOISE = 0.3  # The variance of log weights that is not worth correcting.
_LOG_RANGE = 25


def unit_weights(like: Vector) -> Vector:
    return vectors.full_like(jax.tree.map(jnp.real, like), 1)


def equilibrate(operator: Operator, like: Vector, weights: Vector, key: jax.Array) -> Vector:
    """Better ``weights``: one step of Ruiz's iteration toward equal rows of ``W½ H W½``.

    Weights that differ little are shrunk to 1, since their noise would spread out eigenvalues
    that are clustered.
    """

    def scaled(vector: Vector) -> Vector:
        return jax.tree.map(lambda weight, leaf: jnp.sqrt(weight) * leaf, weights, vector)

    def add_probe(index: jax.Array, lengths: Vector) -> Vector:
        signs = jax.tree.map(jnp.sign, vectors.gaussian_like(jax.random.fold_in(key, index), like))
        product = scaled(operator(scaled(signs)))
        return jax.tree.map(lambda total, leaf: jnp.hypot(total, abs(leaf)), lengths, product)

    row_lengths = jax.lax.fori_loop(0, PROBES, add_probe, vectors.zeros_like(weights))
    # A row of zeros has no scale of its own, so it gets the typical one.
    log_weights = jax.tree.map(lambda weight, row: jnp.log(weight / row), weights, row_lengths)
    known = jax.tree.map(jnp.isfinite, log_weights)

    def where_known(values: Vector) -> Vector:
        return jax.tree.map(lambda mask, leaf: jnp.where(mask, leaf, 0), known, values)

    mask = where_known(unit_weights(weights))
    count = jnp.maximum(vectors.dot(mask, mask), 1)
    mean = vectors.dot(mask, where_known(log_weights)) / count
    centred = where_known(vectors.add_scaled(log_weights, -mean, mask))
    trust = jnp.maximum(1 - _NOISE * count / vectors.dot(centred, centred), 0)
    return jax.tree.map(
        lambda leaf: jnp.exp(jnp.clip(leaf, -_LOG_RANGE, _LOG_RANGE)), vectors.scale(trust, centred)
    )
