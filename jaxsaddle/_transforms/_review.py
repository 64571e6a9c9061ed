"""The review of a jump: do later batches and the inner optimiser agree with it?

Each batch compares its loss here with its loss at the point without the jump. The jump is taken
back once their sum is against it, or if in the end they are not clearly for it. It stays if the
inner optimiser is fast enough to repair it, since such a jump can still lead off a plateau.
If such a jump also gains, the review ends early.

Near the origin of a product of three or more factors, no jump gains much, but the gradient grows
with the square of the weights. So a jump that makes up much of the parameters gets a credit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import select
from jaxsaddle._function._tracing._layout import joined
from jaxsaddle._transforms._batch import Batch
from jaxsaddle._transforms._rays import TRIALS, Ray
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_BATCHES = 7  # So that it ends before the next probe, at the shortest adaptive wait.
_CLEAR = 2  # The sum of the gains over their norm, which is at most √7.
_REPAIR_UPDATES = 100
_LARGE_SHARE = 1 / 2  # Of the norm of the parameters.
_CREDIT = 0.01  # Of the loss.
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

    def ray(self, counts: jax.Array) -> Ray:
        """Without the jump and with it, and for the first batch also a little further on."""
        dtype = self.evidence.dtype
        shares = np.resize([-1, 0, 1 / 8], TRIALS).astype(dtype)
        trials = counts * (2 + (self.batches_left == _BATCHES))
        multiples = jnp.where(np.arange(TRIALS) < trials, shares, jnp.nan)
        return Ray(joined(self.jump)[0], multiples, jnp.full(TRIALS, jnp.inf, dtype))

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
    batch: Batch,
    counts: jax.Array,
    values: jax.Array,
    length: jax.Array,
    is_opposed: jax.Array,
) -> tuple[Review, jax.Array]:
    """The review after this batch, if that ``counts``, and whether the jump goes back.

    ``values`` are the losses along its ray. It ``is_opposed`` if the inner update points back.
    """
    behind, here, ahead = values[:3]
    credit = jnp.where(length > _LARGE_SHARE * batch.params_norm, _CREDIT * abs(behind), 0)
    gain = jnp.nan_to_num(behind - here + credit, nan=-jnp.inf)
    added = jnp.stack([gain, gain**2, batch.stride / length]).astype(review.evidence.dtype)
    gain, squares, strides = evidence = review.evidence + added
    seen = _BATCHES + 1 - review.batches_left
    needed = jnp.where(seen == _BATCHES, _CLEAR * jnp.sqrt(squares), 0)
    is_repairable = strides * _REPAIR_UPDATES > seen
    goes_back = counts & (gain < needed) & ~is_repairable
    # An optimiser that turns back while the loss still falls adds a penalty of its own.
    has_failed = goes_back | (is_opposed & (ahead < here))
    left = jnp.where(has_failed | (is_repairable & (gain > 0)), 0, review.batches_left - 1)
    setbacks = jnp.where(has_failed, review.setbacks + 1, review.setbacks * (left > 0))
    later = select(counts, (left, evidence, setbacks), review[1:])
    return Review(review.jump, *later), goes_back
