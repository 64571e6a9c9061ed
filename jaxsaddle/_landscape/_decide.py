"""What a search for a saddle does next: the first row of a table that holds."""

import enum
from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._landscape._index_test import IndexTest
from jaxsaddle._verdict._classification import first_that_holds


class Action(enum.IntEnum):
    """Those from ``FOUND`` on end the search."""

    STEP = enum.auto()
    LEAVE_ALONG_GUIDE = enum.auto()
    DROP_GUIDE = enum.auto()
    RETAKE_HESSIAN = enum.auto()
    RESTART = enum.auto()
    FOUND = enum.auto()
    STOPPED = enum.auto()
    NOT_FINITE = enum.auto()
    AT_FLOOR = enum.auto()
    FALSE_SYMMETRY = enum.auto()
    FLAT = enum.auto()
    OUT_OF_STEPS = enum.auto()
    LOST = enum.auto()


class Facts(NamedTuple):
    """What the local model says of a point.

    Attributes:
        negative: The number of modes that curve down, with the path along any guide.
        flat: The number that do not curve.
        guide_curves_down: The path along the guide does, with all else relaxed.
        is_near: Rounding explains Newton's decrement.
        has_settled: It is near, and Newton's steps no longer gain digits.
        is_stationary: It has settled, or else meets a given ``gtol``.
        is_fresh: The Hessian was taken here, and is no update of an earlier one.
    """

    is_finite: Array
    negative: Array
    flat: Array
    decrement: Array
    is_guided: Array
    guide_curves_down: Array
    is_near: Array
    has_settled: Array
    is_stationary: Array
    is_fresh: Array

    def may_have(self, index: int) -> Array:
        return (self.negative <= index) & (index <= self.negative + self.flat) & ~self.is_guided

    def looks_like(self, index: int) -> Array:
        return self.may_have(index) & (self.flat == 0) & (self.is_stationary | self.has_settled)


class Budget(NamedTuple):
    is_stopped: Array
    is_at_start: Array
    has_steps: Array
    is_stuck: Array  # The radius has collapsed, or this attempt has had its share of steps.
    has_attempts: Array


def decide(facts: Facts, test: IndexTest, budget: Budget, index: int, has_symmetries: bool) -> Array:
    has_arrived = facts.has_settled & facts.may_have(index)
    is_flat = has_arrived & (facts.flat > 0)
    is_lost = budget.is_stuck | is_flat | ~facts.is_finite
    has_crossed = (facts.negative == index) & facts.guide_curves_down
    return first_that_holds(
        {
            Action.STOPPED: budget.is_stopped,
            Action.FOUND: test.has_passed & facts.is_stationary,
            Action.NOT_FINITE: ~facts.is_finite & budget.is_at_start,
            Action.RETAKE_HESSIAN: ~facts.is_fresh & (has_arrived | facts.looks_like(index)),
            Action.AT_FLOOR: test.has_passed,
            Action.FALSE_SYMMETRY: has_arrived & ~test.has_symmetries,
            Action.FLAT: is_flat & xp.bool_(not has_symmetries),
            Action.DROP_GUIDE: facts.is_guided & _needs_no_guide(facts, has_crossed, index),
            Action.OUT_OF_STEPS: ~budget.has_steps,
            Action.LOST: is_lost & ~budget.has_attempts,
            Action.RESTART: is_lost,
            Action.LEAVE_ALONG_GUIDE: facts.is_guided & facts.is_near & (facts.negative > index),
        },
        otherwise=Action.STEP,
    )


def _needs_no_guide(facts: Facts, has_crossed: Array, index: int) -> Array:
    """A stationary point of the right index is the answer. A minimum takes no climbing."""
    if index == 0:
        return ~facts.is_near | (facts.negative == 0)
    return has_crossed | (facts.is_near & (facts.negative == index))
