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

    The last vector stays in the recurrence, so the basis holds only those in between.
    """
    first = start(jnp.ones(()))
    to_unit = jax.lax.rsqrt(vectors.dot(first, first))
    zero, stored = jnp.zeros_like(to_unit), max(steps - 2, 1)

    def extend(index: jax.Array, carry: tuple) -> tuple:
        basis, current, alphas, betas = carry
        row = jax.tree.map(lambda rows: rows[jnp.maximum(index - 2, 0)], basis)
        previous = select(index > 1, row, start(to_unit * (index == 1)))
        beta = betas[jnp.maximum(index - 1, 0)]
        new = tridiagonalization.recur(operator, Recurrence(previous, current, zero, beta))
        is_last, place = index == steps - 1, jnp.clip(index - 1, 0, stored - 1)

        def record(rows: jax.Array, leaf: jax.Array) -> jax.Array:
            kept = jnp.where(is_last, jax.lax.dynamic_slice_in_dim(rows, place, 1), leaf)
            return jax.lax.dynamic_update_slice_in_dim(rows, kept, place, 0)

        basis = jax.tree.map(record, basis, current)
        current = select(is_last, current, new.current)
        return basis, current, *map(xp.with_row, (alphas, betas), (index,) * 2, new[2:])

    empty = jax.tree.map(lambda leaf: xp.tiled(leaf, stored), vectors.zeros_like(first))
    entries = xp.tiled(zero, steps)
    basis, last, alphas, betas = repeat(0, steps, extend, (empty, start(to_unit), entries, entries))
    # After a breakdown, the rest of the basis is zero.
    size = 1 + jnp.sum(betas[:-1] > 0, dtype=jnp.int32)
    lanczos = Lanczos(Recurrence(None, None, zero, zero), size, basis, alphas, betas)
    lowest, highest, parts = tridiagonalization.with_ritz_pairs(
        lanczos, lambda values, columns: (values[0], values[size - 1], columns[:, 0])
    )
    parts *= jnp.where(parts[0] < 0, -1, 1)  # Else rounding would choose the sense.
    direction = start(to_unit * parts[0])
    if steps > 1:
        direction = vectors.add_scaled(direction, parts[-1], last)
    if steps > 2:
        between = tridiagonalization.combine(lanczos, parts[1:-1])
        direction = vectors.add_scaled(direction, 1, between)
    return RitzEnds(lowest, highest, direction, tridiagonalization.norm_estimate(lanczos))
