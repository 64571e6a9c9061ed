"""The distinct minima of many starts.

A solve with its verdict costs many times what its steps do. So many starts only descend, in one
compiled batch, and an end gets a solve of its own unless it is a copy of a known minimum.
"""

import contextlib
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree, with_variables
from jaxsaddle._landscape._batch_descent import descents
from jaxsaddle._landscape._copies import Minimum, shortfall_of, spread_of
from jaxsaddle._results._minima import Minima
from jaxsaddle._solve._run import Prepared, run_solver


class Starts(NamedTuple):
    """``prepare(x, number)`` gives the problem from x, for the start of that number.

    Attributes:
        batch: The problem for a batch of descents, if one is worth compiling.
        may_raise: The function runs at each point, so it can refuse one start and serve the others.
    """

    points: list[PyTree]
    prepare: Callable[[PyTree, int], Prepared]
    batch: Prepared | None
    has_fixed: bool
    may_raise: bool


class _Census:
    """It keeps plateaus as it does minima, to know their copies, but reports them as failures."""

    def __init__(self, starts: Starts) -> None:
        self._starts, self._spread = starts, spread_of(starts.points)
        self._known: list[Minimum] = []
        self._failures: list[str | Exception] = []

    @property
    def minima(self) -> list[Minimum]:
        return [each for each in self._known if not each.is_plateau]

    def solve(self, x: PyTree, number: int) -> None:
        try:
            problem = self._starts.prepare(x, number)
            solution = run_solver(problem)
        except Exception as error:
            if not self._starts.may_raise:
                raise
            self._failures.append(error)
            return
        if not solution.success:
            self._failures.append(solution.message)
        elif not self.counts_as_known(solution.x, float(solution.value), shortfall_of(solution)):
            self._known.append(Minimum(solution, problem.call, self._spread))

    def counts_as_known(self, x: PyTree, value: float, shortfall: float = 0.0) -> bool:
        for minimum in self._known:
            if minimum.has_copy_at(x, value, shortfall):
                minimum.count += 1
                return True
        return False

    def result(self) -> Minima:
        total = len(self._starts.points)
        errors = [each for each in self._failures if isinstance(each, Exception)]
        if len(errors) == total:  # That is a mistake in the call, and no bad start.
            raise errors[0]
        found = sorted(self.minima, key=lambda each: each.value)
        counts = np.array([each.count for each in found], int)
        plateaus = [each.solution.message for each in self._known if each.is_plateau]
        reason = next(iter(self._failures + plateaus), "")
        solutions, failures = tuple(each.solution for each in found), total - int(counts.sum())
        return Minima(
            solutions, counts, failures, reason if isinstance(reason, str) else repr(reason)
        )


def minima_of(starts: Starts, progress: bool) -> Minima:
    census = _Census(starts)
    with contextlib.ExitStack() as stack:
        ends: Any = stack.enter_context(contextlib.closing(_ends(starts, progress)))
        if progress:
            from tqdm.auto import tqdm  # In a notebook without widgets, this import warns.

            ends = stack.enter_context(
                tqdm(ends, "find_minima", len(starts.points), unit=" starts")
            )
        for number, (x, value) in enumerate(ends):
            if not census.counts_as_known(x, value):
                census.solve(x, number)
            if progress:
                ends.set_postfix(minima=len(census.minima), refresh=False)
    return census.result()


def _ends(starts: Starts, progress: bool) -> Generator[tuple[PyTree, float], None, None]:
    """For each start, the end of its descent and the value there, or else itself and NaN."""
    first, *others = starts.points
    if starts.batch is None or not others:
        yield from ((x, math.nan) for x in starts.points)
        return
    with descents(starts.batch, others, starts.has_fixed, progress) as ends:
        yield first, math.nan  # Its solve compiles the derivatives while the batch compiles.
        for x, (end, value) in zip(others, ends, strict=False):
            yield (with_variables(x, end), value) if math.isfinite(value) else (x, math.nan)
