"""The distinct minima of many starts.

A solve with its verdict costs many times what its steps do. So many starts only descend, in one
compiled batch, and an end gets a solve of its own unless it is a copy of a minimum that has had one.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree, variables_of, with_variables
from jaxsaddle._landscape._batch_descent import descend_together, is_worth_batching
from jaxsaddle._landscape._copies import Minimum, entries_of, shortfall_of
from jaxsaddle._results._minima import Minima
from jaxsaddle._results._solution import Kind, Solution
from jaxsaddle._solve._run import Prepared, run_solver

_SHOWN_CHUNKS = 20


class Starts(NamedTuple):
    """``prepare(x, number)`` gives the problem from x, for the start of that number.

    Attributes:
        may_raise: The function runs at each point, so it can refuse one start and serve the others.
    """

    points: list[PyTree]
    prepare: Callable[[PyTree, int], Prepared]
    has_fixed: bool
    may_raise: bool


class _Census:
    def __init__(self, starts: Starts) -> None:
        self._starts, self._known = starts, list[Minimum]()
        self._failures = list[str]()
        self._errors = list[Exception]()
        entries = np.array([entries_of(x) for x in starts.points])
        usable = entries[np.isfinite(entries).all(axis=1)]
        # Unlike a deviation, a distance between quartiles is not spoilt by one wild start.
        self._spread = np.ptp(np.quantile(usable, [0.25, 0.75], axis=0), axis=0) if len(usable) else np.zeros(entries.shape[1])

    def solve(self, x: PyTree, number: int) -> tuple[Prepared, Solution] | None:
        try:
            problem = self._starts.prepare(x, number)
            solution = run_solver(problem)
        except Exception as error:
            if not self._starts.may_raise:
                raise
            self._errors.append(error)
            self._failures.append(f"{type(error).__name__}: {error}")
            return None
        if not solution.success:
            self._failures.append(solution.message)
        elif not self.counts_as_known(solution.x, float(solution.value), shortfall_of(solution)):
            self._known.append(Minimum(solution, problem.call, self._spread))
        return problem, solution

    def counts_as_known(self, x: PyTree, value: float, shortfall: float = 0.0) -> bool:
        for minimum in self._known:
            if minimum.has_copy_at(x, value, shortfall):
                minimum.count += 1
                return True
        return False

    def __len__(self) -> int:
        return sum(not _is_plateau(each) for each in self._known)

    def result(self) -> Minima:
        if len(self._errors) == len(self._starts.points):  # That is a mistake, and no bad start.
            raise self._errors[0]
        found = sorted((each for each in self._known if not _is_plateau(each)), key=lambda each: each.value)
        counts = np.array([each.count for each in found], int)
        reasons = self._failures + [each.solution.message for each in self._known if _is_plateau(each)]
        failures = len(self._starts.points) - int(counts.sum())
        return Minima(tuple(each.solution for each in found), counts, failures, next(iter(reasons), ""))


def _is_plateau(minimum: Minimum) -> bool:
    return int(minimum.solution.certificate.kind) == Kind.PLATEAU


def minima_of(starts: Starts, jit: bool | None, progress: bool) -> Minima:
    census = _Census(starts)
    turns = _settled(census, starts, jit, _SHOWN_CHUNKS if progress else 1)
    if progress:
        from tqdm.auto import tqdm  # In a notebook without widgets, this import warns.

        with tqdm(turns, "find_minima", len(starts.points), unit=" starts") as bar:
            for _ in bar:
                bar.set_postfix(minima=len(census), refresh=False)
    else:
        for _ in turns:
            pass
    return census.result()


def _settled(census: _Census, starts: Starts, jit: bool | None, chunks: int) -> Iterator[Any]:
    """It yields once for each start that it has counted."""
    first, *others = starts.points
    yield (solved := census.solve(first, 0))
    if solved is None or not others or not is_worth_batching(*solved, len(others), jit):
        yield from (census.solve(x, number) for number, x in enumerate(others, 1))
        return
    for number, (end, value) in enumerate(_ends(solved[0], others, starts.has_fixed, chunks), 1):
        is_finite = math.isfinite(value)
        is_known = is_finite and census.counts_as_known(end, value)
        yield is_known or census.solve(end if is_finite else starts.points[number], number)


def _ends(
    problem: Prepared, points: list[PyTree], has_fixed: bool, chunks: int
) -> Iterator[tuple[PyTree, float]]:
    size = math.ceil(len(points) / chunks)
    for first in range(0, len(points), size):
        chunk = points[first : first + size]
        # The last is filled up, so that all chunks share one program.
        members = [variables_of(x) for x in chunk + chunk[-1:] * (size - len(chunk))]
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *members)
        ends, values = descend_together(problem, stacked, has_fixed)
        for row, x in enumerate(chunk):
            end = jax.tree.map(lambda leaf, row=row: leaf[row], ends)
            yield with_variables(x, end), float(values[row])
