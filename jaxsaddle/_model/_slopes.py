"""The change in f over a step whose values are too close to compare, from its slopes."""

import math

from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_SHORT_SHARE = 0.05  # Of the variables' sizes. Over a step this short, f is a parabola.
_TRUSTED_BEND = 0.6  # Of the first slope. It lets a step end a little beyond the minimum.


def short_step(x: Vector, grad: Vector, direction: Vector) -> Array:
    """The multiple of the direction up to which a step is short. Variables count by their slope."""
    slopes, sizes, changes = map(vectors.magnitudes, (grad, x, direction))
    return _SHORT_SHARE * vectors.dot(slopes, sizes) / vectors.dot(slopes, changes)


def change_by_slopes(
    before: Array, after: Array, is_long: Array, bend: Array | None = None
) -> Array:
    """The trapezoid rule. On a long step, the slope is taken to grow evenly only by the ``bend``.

    Any more it may have gained at once, as at a kink.
    """
    bend = _TRUSTED_BEND * xp.abs(before) if bend is None else bend
    return after - xp.minimum(after - before, xp.where(is_long, bend, math.inf)) / 2
