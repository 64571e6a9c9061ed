"""Which stage of a constrained solve comes next."""

import enum
from typing import NamedTuple

from jaxsaddle._engine import Array
from jaxsaddle._verdict._classification import first_that_holds


class Event(enum.IntEnum):
    """What a stage reports of its last point.

    Attributes:
        UNDER_WAY: It is worth more of the method's steps.
        ARRIVED: It may be near a minimum, and its active set is plain.
        DOUBTFUL: Only the general verdict can say what it is, or where to go.
        SETTLED: It has its verdict.
    """

    UNDER_WAY = 0
    ARRIVED = 1
    DOUBTFUL = 2
    SETTLED = 3


class Action(enum.IntEnum):
    STOP = 0
    DESCEND = 1
    FINISH = 2
    EXAMINE = 3


class Situation(NamedTuple):
    """All that :func:`decide` reads.

    Attributes:
        may_move: There are steps left, and the method is not exhausted.
        may_examine: The program holds the general verdict.
    """

    event: Array
    may_move: Array
    may_examine: Array


def decide(situation: Situation) -> Array:
    """The :class:`Action` of the first row that holds."""
    event, may_move, may_examine = situation
    return first_that_holds(
        {
            # A point that needs no step can pass without any left.
            Action.FINISH: event == Event.ARRIVED,
            Action.DESCEND: (event == Event.UNDER_WAY) & may_move,
            # Without a move, the verdict settles the solve.
            Action.EXAMINE: (event != Event.SETTLED) & may_examine,
        },
        otherwise=Action.STOP,
    )
