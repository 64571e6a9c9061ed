"""The review of a jump: do later batches and the inner optimiser agree with it?

Each batch compares its loss here with its loss at the point without the jump. The jump is taken
back once their sum is against it, or if in the end they are not clearly for it. It stays if the
inner optimiser is fast enough to repair it, since such a jump can still lead off a plateau.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._engine import select, when
from jaxsaddle._function import Objective
from jaxsaddle._transforms._replicas import Replicas, on_any_device
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_BATCHES = 7  # So that it ends before the next probe, at the shortest adaptive wait.
_CLEAR = 2  # The sum of the gains over their norm, which is at most √7.
_REPAIR_UPDATES = 100
_BACK_OFF = 3
_MOST_SETBACKS = 12


class Review(NamedTuple):
    """The last jump, and the evidence on it.

    Attributes:
        batches_left: Those that have yet to see it.
        evidence: Sums over the others: what it gained, the square of that, and the length of
            the inner update, as a share of the jump's.
        setbacks: The jumps in a row that were taken back, or that the inner optimiser opposed.
    """

    jump: Vector
    batches_left: jax.Array
    evidence: jax.Array
    setbacks: jax.Array

    @property
    def is_open(self) -> jax.Array:
        return self.batches_left > 0

    def reopened(self) -> "Review":
        return self._replace(
            batches_left=jnp.int32(_BATCHES), evidence=jnp.zeros_like(self.evidence)
        )

    def allows_jump(self, probes: jax.Array) -> jax.Array:
        """Each setback after the first leaves a third as many probes that may jump."""
        period = _BACK_OFF ** jnp.clip(self.setbacks - 1, 0, _MOST_SETBACKS)
        return ~self.is_open & (probes % period == 0)


def no_review(x: Vector) -> Review:
    jump = vectors.cast_like(vectors.zeros_like(x), x)
    left, setbacks = (jnp.zeros((), jnp.int32) for _ in range(2))
    return Review(jump, left, jnp.zeros(3, vectors.scalar_dtype(x)), setbacks)


def reviewed(
    review: Review,
    is_real: jax.Array,
    loss: Objective,
    x: Vector,
    jump: Vector,
    planned: Vector,
    replicas: Replicas,
) -> tuple[Review, jax.Array]:
    """The review after this batch, if its update ``is_real``, and whether the jump goes back."""
    dtype, counts = review.evidence.dtype, review.is_open & is_real

    def judged() -> tuple[jax.Array, jax.Array]:
        def value(share: jax.Array) -> jax.Array:
            return replicas.mean(loss.value(vectors.add_scaled(x, share, jump)))

        behind, here, ahead = jax.lax.map(value, jnp.array([-1, 0, 1 / 8], dtype))
        gain = jnp.nan_to_num(behind - here, nan=-jnp.inf)
        stride = jnp.sqrt(vectors.dot(planned, planned) / vectors.dot(jump, jump))
        # An optimiser that turns back while the loss still falls adds a penalty of its own.
        turns_back = (ahead < here) & (vectors.dot(planned, jump) < 0)
        return jnp.stack([gain, gain**2, stride]).astype(dtype), turns_back

    undecided = jnp.zeros_like(review.evidence), jnp.bool_(False)
    added, turns_back = when(on_any_device(counts, replicas.axes), judged, undecided)
    gain, squares, strides = evidence = review.evidence + added
    seen = _BATCHES + 1 - review.batches_left
    needed = jnp.where(seen == _BATCHES, _CLEAR * jnp.sqrt(squares), 0)
    goes_back = counts & (gain < needed) & ~(strides * _REPAIR_UPDATES > seen)
    has_failed = goes_back | (turns_back & (seen == 1))
    left = jnp.where(has_failed, 0, review.batches_left - 1)
    setbacks = jnp.where(has_failed, review.setbacks + 1, review.setbacks * (left > 0))
    later = select(counts, (left, evidence, setbacks), review[1:])
    return Review(review.jump, *later), goes_back
