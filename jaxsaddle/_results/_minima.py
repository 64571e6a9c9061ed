"""The distinct minima that many starts have reached, and their table."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsaddle._results._solution import Solution
from jaxsaddle._results._table import table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima(Sequence[Solution]):
    """The result of :func:`find_minima`: a sequence of distinct solutions, the lowest first.

    Attributes:
        solutions: One for each minimum, however many copies of it there are.
        counts: The number of starts that reached each.
        failures: The number that reached none, which includes those that ended on a plateau.
        first_failure: What the first of those reported, or else an empty string.
    """

    solutions: tuple[Solution, ...]
    counts: np.ndarray
    failures: int
    first_failure: str

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    @property
    def best(self) -> Solution:
        """The lowest. It is an error to ask for it if every start has failed."""
        if not self.solutions:
            raise ValueError(f"No start reached a minimum. The first said: {self.first_failure}")
        return self.solutions[0]

    @property
    def values(self) -> np.ndarray:
        """The value of each."""
        return np.array([solution.value for solution in self.solutions])

    @property
    def chance_of_new(self) -> float:
        """That of a new minimum from one more such start.

        It is Good and Turing's share of the starts whose minimum no other has reached, with that
        next start counted among them.
        """
        return float(np.sum(self.counts == 1) + 1) / (self._starts + 1)

    @property
    def _starts(self) -> int:
        return int(self.counts.sum()) + self.failures

    def __repr__(self) -> str:
        values, starts = self.values, self._starts
        lines = [f"{len(self)} {'minimum' if len(self) == 1 else 'minima'} from {starts} starts"]
        if self.solutions:
            digits = 7 if values.dtype.itemsize < 8 else 9
            rows = [
                [str(rank), f"{value:.{digits}g}", str(count), f"{count / starts:.1%}"]
                for rank, (value, count) in enumerate(zip(values, self.counts, strict=True))
            ]
            lines += table(["", "value", "found", "share"], rows)
            lines.append(
                f"The chance that another start finds a new one is {self.chance_of_new:.1%}."
            )
        if self.failures:
            lines.append(f"{self.failures} failed. The first said: {self.first_failure}")
        return "\n".join(lines)
