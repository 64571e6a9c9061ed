"""The logarithmic barrier of the entries' limits, and steps that stay inside them."""

import math

from jaxsaddle._constraints._balanced import Balanced
from jaxsaddle._engine import Array, xp

_PUSH = 1e-2  # Of an entry's size or range. A start keeps this far from its limits.
_PLAIN = 0.25  # Of a gap.


class Barrier:
    """Its arrays have the lower limits in row 0, and the upper ones in row 1.

    Attributes:
        exist: 1 for a limit that has a barrier. An infinite one has none, nor has a fixed entry.
        inward: The sign of a move away from each.
    """

    def __init__(self, problem: Balanced) -> None:
        limits, self._problem = xp.stack(problem.limits), problem
        exist = (xp.abs(limits) < math.inf) & ~problem.is_fixed
        self.exist, self._places = exist.astype(limits.dtype), xp.where(exist, limits, 0)
        self.inward = self.exist * xp.asarray([[1], [-1]], limits.dtype)
        self.roundings = problem.epsilon * xp.abs(self._places) + ~exist

    def distances(self, entries: Array) -> Array:
        """They are negative beyond a limit, and 0 where there is none."""
        return self.inward * (entries - self._places)

    def gaps(self, entries: Array) -> Array:
        """They are 1 where there is no limit, and never less than its rounding."""
        return xp.maximum(self.distances(entries), self.roundings)

    def holds(self, sides: Array) -> Array:
        return self.inward * sides < 0

    def net(self, forces: Array) -> Array:
        """The sum on each entry of forces that push it inward."""
        signed = self.inward * forces
        return signed[0] + signed[1]

    def pushed(self, entries: Array, slopes: Array, weight: Array) -> Array:
        """Inside, but only as far as the central path where a slope presses on the limit."""
        lower, upper = self._problem.limits
        push = xp.minimum(xp.sqrt(weight), _PUSH) * xp.minimum(upper - lower, 1)
        gaps = push / (1 + xp.maximum(self.inward * slopes, 0) * push / weight)
        return xp.clip(entries, lower + gaps[0], upper - gaps[1])

    def longest_step(self, positives: Array, changes: Array, weight: Array) -> Array:
        """The fraction-to-the-boundary rule."""
        fraction = 1 - xp.clip(weight, 100 * self._problem.epsilon, 0.01)
        return 1 / xp.maximum(xp.max(-changes / positives) / fraction, 1)

    def active_set(self, gaps: Array, affine_step: Array) -> tuple[Array, Array]:
        """The sides that Newton's step without a barrier heads for, and whether they are plain.

        That step closes the gap of an active limit, and leaves any other as it is.
        """
        closed = -self.inward * affine_step / gaps
        is_plain = xp.all(xp.minimum(xp.abs(closed), xp.abs(closed - 1)) < _PLAIN)
        return -self.net(closed > 0.5), is_plain
