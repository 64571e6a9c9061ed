"""What a search for a saddle does next: the first row of a table that holds."""

import enum
from typing import NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._landscape._examination import Facts
from jaxsaddle._landscape._index_test import IndexTest
from jaxsaddle._verdict._classification import first_that_holds


class Action(enum.IntEnum):
    """Those from ``FOUND`` on end the search."""

    STEP = enum.auto()
    GO_STRAIGHT = enum.auto()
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


class Course(NamedTuple):
    """How far the search and its current attempt have come."""

    is_stopped: Array
    is_at_start: Array
    has_steps: Array
    is_stuck: Array  # The radius has collapsed, or this attempt has had its share of steps.
    has_attempts: Array
    goes_straight: Array


def decide(
    facts: Facts, test: IndexTest, course: Course, index: int, has_symmetries: bool
) -> Array:
    has_arrived = facts.has_settled & facts.may_have(index)
    is_flat = has_arrived & (facts.flat > 0)
    is_lost = course.is_stuck | is_flat | ~facts.is_finite
    is_too_high = facts.is_near & (facts.negative > index)
    return first_that_holds(
        {
            Action.STOPPED: course.is_stopped,
            Action.FOUND: test.has_passed & facts.is_stationary,
            Action.NOT_FINITE: ~facts.is_finite & course.is_at_start,
            Action.RETAKE_HESSIAN: ~facts.is_fresh & (has_arrived | facts.looks_like(index)),
            Action.AT_FLOOR: test.has_passed,
            Action.FALSE_SYMMETRY: has_arrived & ~test.has_symmetries,
            Action.FLAT: is_flat & xp.bool_(not has_symmetries),
            Action.DROP_GUIDE: facts.is_guided & _needs_no_guide(facts, course, index),
            Action.OUT_OF_STEPS: ~course.has_steps,
            Action.LOST: is_lost & ~course.has_attempts,
            Action.RESTART: is_lost,
            Action.GO_STRAIGHT: facts.is_guided & (course.goes_straight | is_too_high),
        },
        otherwise=Action.STEP,
    )


def _needs_no_guide(facts: Facts, course: Course, index: int) -> Array:
    """A stationary point of the right index is the answer. A minimum takes no climbing."""
    if index == 0:
        return ~facts.is_near | (facts.negative == 0)
    has_crossed = facts.guide_curves_down | facts.is_near | course.goes_straight
    return (facts.negative == index) & has_crossed
