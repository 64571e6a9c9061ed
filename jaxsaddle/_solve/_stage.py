"""What each stage of a solve is given, where it leaves the solve, and how the solve ends."""

from typing import Any, NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._tracing._inputs import PyTree
from jaxsaddle._results._counts import STEP_EVALUATIONS, Counts
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Certificate, History, Status
from jaxsaddle._solve._monitor import Monitor, Record
from jaxsaddle._solvers._base import State
from jaxsaddle._verdict._certificate import withdrawn
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg._vectors import Vector


class Task(NamedTuple):
    objective: Objective
    settings: VerdictSettings
    max_steps: Array
    escape: bool
    monitor: Monitor

    def has_steps(self, counts: Counts | State, record: Record) -> Array:
        has_evaluations = self.objective.affords(counts.evaluations + STEP_EVALUATIONS)
        return (counts.steps < self.max_steps) & ~xp.asarray(record.is_stopped) & has_evaluations


class Position(NamedTuple):
    """A solve between two stages. If it ``has_arrived``, a verdict comes before any more steps."""

    point: Point
    counts: Counts
    record: Record
    has_arrived: Array


class Outcome(NamedTuple):
    """The end of a solve, from which its ``Solution`` is built. The pipeline adds ``success``."""

    x: Vector
    value: Array
    grad: Vector
    status: Array
    counts: Counts
    certificate: Certificate
    diagnosis: Diagnosis
    history: History | None
    is_in_doubt: Any = None  # More precision may change the verdict.
    multipliers: PyTree = None
    success: Any = None


def refused(outcome: Outcome, status: Status, finding: Finding) -> Outcome:
    """The outcome of a verdict that does not count."""
    certificate = withdrawn(outcome.certificate)
    diagnosis = outcome.diagnosis._replace(finding=xp.int32(finding))
    return outcome._replace(status=xp.int32(status), certificate=certificate, diagnosis=diagnosis)
