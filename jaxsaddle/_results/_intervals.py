"""Profile-likelihood intervals, and the table that shows them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree
from jaxsaddle._results._table import names_of, rounded, table, values_of, wanted_of
from jaxsaddle._results._uncertainty import doubt_in_words


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Intervals:
    """The result of :func:`intervals`. Leaves that are not optimised are ``None``.

    Attributes:
        x: The parameters.
        lower: The lower ends, shaped like ``x``. One that never closes is the bound, or infinite.
        upper: The upper ends.
        level: The probability that an interval is meant to hold.
        success: ``x`` is a minimum, nothing lower was found, and every end is known. An end that
            is not known is as far as it can be.
        found_lower: A profile passed through a point that is lower than ``x``.
        lowest: The lowest such point, from which to fit again; otherwise ``x``.
        details: What :attr:`message` is made from. Its layout is private.
    """

    x: PyTree
    lower: PyTree
    upper: PyTree
    level: jax.Array
    success: jax.Array
    found_lower: jax.Array
    lowest: PyTree
    details: dict[str, Any]

    @property
    def message(self) -> str:
        """Why there was no success, or else an empty string."""
        sentences = [doubt_in_words(self.details["doubt"], self.details["formula"])]
        if self.found_lower:
            sentences.append("A profile found a lower point. Fit again from `lowest`.")
        pairs = zip(names_of(self.x), np.asarray(self.details["is_known"]), strict=True)
        if unknown := [name for name, is_known in pairs if not is_known]:
            sentences.append(
                f"The solves failed along {', '.join(unknown)}, so an end is left open."
            )
        return " ".join(filter(None, sentences))

    def __repr__(self) -> str:
        if isinstance(self.success, jax.core.Tracer) or np.ndim(self.success):
            return f"Intervals(lower={self.lower!r}, upper={self.upper!r})"
        rows = []
        columns = zip(
            names_of(self.x), *map(values_of, (self.x, self.lower, self.upper)), strict=True
        )
        for name, value, lower, upper in wanted_of([*columns], self.details):
            width = min(filter(None, (value - lower, upper - value)), default=0)
            rows.append((name, *(rounded(each, width)[0] for each in (value, lower, upper))))
        lines = table(("parameter", "value", "lower", "upper"), rows)
        lines.append(f"Profile-likelihood intervals at {100 * float(self.level):.4g}%.")
        return "\n".join(lines + [self.message] * bool(self.message))
