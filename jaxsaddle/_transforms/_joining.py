"""A model's leaves as one array, since XLA compiles each operation once for every leaf."""

from collections.abc import Callable

import jax

from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_MOST_ENTRIES = 2**22  # Beyond this, the copies cost more than the compiler.


def joined(vector: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
    """The widened vector and the way back. Leaves that may be sharded, or are large, stay apart."""
    if jax.device_count() == 1 and 0 < vectors.dimension(vector) <= _MOST_ENTRIES:
        return vectors.flatten(vector)
    return vectors.widen(vector), lambda leaves: leaves
