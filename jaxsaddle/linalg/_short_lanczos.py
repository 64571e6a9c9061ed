"""A fixed number of Lanczos steps under ``jit``, for vectors so large that each copy counts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._engine import repeat, select, xp
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._tridiagonalization import Lanczos, Recurrence
from jaxsaddle.linalg._vectors import Operator, Vector


class RitzEnds(NamedTuple):
    """The extreme Ritz values, and the lower one's unit vector, on the side of the start."""

    lowest: jax.Array
    highest: jax.Array
    direction: Vector
    operator_norm: jax.Array


def ritz_ends(operator: Operator, start: Callable[[jax.Array], Vector], steps: int) -> RitzEnds:
    """``start(factor)`` is that multiple of the first vector, which is made anew and not stored.

    The recurrence reads the others from the basis, and keeps no copies of its own.
    """
    first = start(jnp.ones(()))
    to_unit = jax.lax.rsqrt(vectors.dot(first, first))
    zero, stored = jnp.zeros_like(to_unit), max(steps - 1, 1)

    def vector_at(index: jax.Array, basis: Vector) -> Vector:
        def row(rows: jax.Array) -> jax.Array:  # An index of −1 is clamped to 0.
            return jax.lax.dynamic_index_in_dim(
                rows, index - 1, 0, False, allow_negative_indices=False
            )

        return select(index > 0, jax.tree.map(row, basis), start(to_unit * (index == 0)))

    def extend(index: jax.Array, carry: tuple) -> tuple:
        basis, alphas, betas = carry
        previous, current = vector_at(index - 1, basis), vector_at(index, basis)
        last = Recurrence(previous, current, zero, betas[jnp.maximum(index - 1, 0)])
        new = tridiagonalization.recur(operator, last)
        written, row = select(index < stored, new.current, current), jnp.minimum(index, stored - 1)
        basis = jax.tree.map(lambda rows, leaf: xp.with_row(rows, row, leaf), basis, written)
        return basis, xp.with_row(alphas, index, new.alpha), xp.with_row(betas, index, new.beta)

    empty = jax.tree.map(lambda leaf: xp.tiled(leaf, stored), vectors.zeros_like(first))
    entries = xp.tiled(zero, steps)
    basis, alphas, betas = repeat(0, steps, extend, (empty, entries, entries))
    # After a breakdown, the rest of the basis is zero.
    size = 1 + jnp.sum(betas[:-1] > 0, dtype=jnp.int32)
    lanczos = Lanczos(Recurrence(None, None, zero, zero), size, basis, alphas, betas)
    lowest, highest, parts = tridiagonalization.with_ritz_pairs(
        lanczos, lambda values, columns: (values[0], values[size - 1], columns[:, 0])
    )
    parts *= jnp.where(parts[0] < 0, -1, 1)  # Else rounding would choose the sense.
    direction = start(to_unit * parts[0])
    if steps > 1:
        direction = vectors.add_scaled(direction, 1, tridiagonalization.combine(lanczos, parts[1:]))
    direction = vectors.scale(jax.lax.rsqrt(vectors.dot(direction, direction)), direction)
    return RitzEnds(lowest, highest, direction, tridiagonalization.norm_estimate(lanczos))
