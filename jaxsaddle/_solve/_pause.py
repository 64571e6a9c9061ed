"""When a solve stops stepping to ask for a verdict.

A verdict is dear, so these cheap signs choose its time. They cannot make a point pass.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._scales import shares_of_size
from jaxsaddle._model._tolerances import Tolerance, negligible_step
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

FIRST_CHECK = 32  # Tuned. From here, each doubling of the steps brings a verdict.
BACK_OFF = 100  # Tuned. After a pause that came too early, the next waits until this much nearer.
FAST_RATE = 0.25  # Tuned. Steps that shrink by this factor are cheaper than a verdict.


class Pace(NamedTuple):
    """How a solve has been moving.

    Attributes:
        largest_sizes: Those of the variables so far.
        stride: The last step, as a share of the variables' sizes.
        distance: What seems to be left, where 1 is the tolerance.
        goal: The distance at which to pause. It is lower after a pause that came too early.
    """

    largest_sizes: Vector
    stride: Array
    distance: Array
    goal: Array

    @property
    def has_arrived(self) -> Array:
        return self.distance <= self.goal

    def backed_off(self) -> "Pace":
        return self._replace(goal=xp.minimum(self.goal, self.distance / BACK_OFF))


def first_pace(point: Point, gtol: Tolerance) -> Pace:
    one = xp.ones_like(point.grad_norm)
    return Pace(vectors.magnitudes(point.x), 0 * one, _distance(point, gtol, one * math.inf), one)


def paced(objective: Objective, pace: Pace, before: Point, after: Point, gtol: Tolerance) -> Pace:
    largest = tree_map(xp.maximum, pace.largest_sizes, vectors.magnitudes(after.x))
    step = vectors.difference(after.x, before.x)
    stride = vectors.max_abs(shares_of_size(objective, step, after.x, largest))
    rate = stride / pace.stride
    left = stride * xp.where(rate < 0.99, rate / (1 - rate), 100)
    distance = left / negligible_step(objective.epsilon)

    # Steps that shrink fast are cheaper than a verdict, while they still lower the value. Steps
    # that neither shrink nor change the value are on a flat tail.
    is_level = xp.abs(after.value - before.value) <= value_rounding(objective, after.value)
    is_cheap = (rate < FAST_RATE) & ~is_level & (left > objective.epsilon)
    distance = xp.where(is_cheap, math.inf, distance)
    if not objective.is_dear:  # Its steps go on by the slopes, so that one Hessian is enough.
        distance = xp.where(is_level & (rate > 0.5), xp.minimum(distance, 0.5), distance)

    # An optimiser that accumulates gradients stands still in between.
    stride, distance = select(stride > 0, (stride, distance), (pace.stride, pace.distance))
    distance = _distance(after, gtol, distance)
    return Pace(largest, stride, distance, xp.where(distance > 1, 1, pace.goal))


def _distance(point: Point, gtol: Tolerance, by_steps: Array) -> Array:
    distance = xp.where(gtol.is_given, point.grad_norm / gtol.otherwise(by_steps), by_steps)
    return xp.where(point.grad_norm == 0, 0, distance)


def is_check_due(steps: Array) -> Array:
    """Slow solvers need a look ahead, for an endless slope or a tail, ever more rarely."""
    return (steps >= FIRST_CHECK) & (steps & (steps - 1) == 0)
