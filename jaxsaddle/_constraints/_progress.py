"""The count of a constrained solve's work, and what its monitor sees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._results._counts import STEP_EVALUATIONS, Counts
from jaxsaddle.linalg import _vectors as vectors


class Progress(NamedTuple):
    """``record`` is the monitor's, and says whether the solve ``is_stopped``."""

    counts: Counts
    record: Any

    def plus(self, evaluations: Any, products: Any) -> "Progress":
        return self._replace(counts=self.counts.plus(evaluations, products))

    def escaped(self, escapes: Array) -> "Progress":
        return self._replace(counts=self.counts._replace(escapes=self.counts.escapes + escapes))


class Tracker(NamedTuple):
    """``note`` is the monitor's method, or ``None`` if nobody watches.

    The allowance of the ``counted`` objective, if there is one, is that of the whole solve.
    """

    problem: Problem
    max_steps: Array
    note: Callable[[Any, Point, Array, Array, Array], Any] | None
    counted: Objective | None = None

    def affords(self, progress: Progress, more: Any) -> Any:
        return self.counted is None or self.counted.affords(progress.counts.evaluations + more)

    def limited(self, objective: Objective, progress: Progress, more: Any = 0) -> Objective:
        """The objective, with the evaluations that are left."""
        if self.counted is None or self.counted.allowance is None:
            return objective
        left = self.counted.after(progress.counts.evaluations + more).allowance
        return dataclasses.replace(objective, allowance=left)

    def has_steps(self, progress: Progress) -> Array:
        has_steps = (progress.counts.steps < self.max_steps) & self.affords(
            progress, STEP_EVALUATIONS
        )
        return has_steps & ~xp.asarray(progress.record.is_stopped)

    def stepped(self, progress: Progress, x: Array, multipliers: Array, is_real: Array) -> Progress:
        """One step more, if it ``is_real``. The monitor sees f, and the Lagrangian's gradient."""
        counts = progress.counts._replace(steps=progress.counts.steps + is_real)
        if (note := self.note) is None:
            return Progress(counts, progress.record)

        def noted() -> Any:
            value, _, slopes = self.problem.evaluate(x, multipliers)
            length = vectors.norm(self.problem.box.feasible(x, -slopes))
            shown = Point(self.problem.shaped(x), value, None, length)
            return note(progress.record, shown, counts.steps, counts.escapes, is_real)

        return Progress(counts, when(is_real, noted, progress.record))
