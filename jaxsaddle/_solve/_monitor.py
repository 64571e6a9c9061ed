"""Watching a solve: the history, the callback and the progress bar. Off, they trace to nothing."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._checks import MAX_HISTORY_BYTES, require_memory
from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Point
from jaxsaddle._function._tracing._inputs import PyTree, Static
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle._results._solution import History
from jaxsaddle._solve._interrupt import INTERRUPTED
from jaxsaddle.linalg import _vectors as vectors


class StepInfo(NamedTuple):
    """What a ``callback`` receives after each step, on the host.

    Attributes:
        step: The number of the step, from 1.
        x: The new point, with ``None`` for leaves that are not optimised.
        value: The function's value there.
        grad_norm: The norm of the gradient there.
        escapes: The number of escapes so far.
    """

    step: Any
    x: PyTree
    value: Any
    grad_norm: Any
    escapes: Any


@dataclasses.dataclass(frozen=True)
class Watch:
    """What the user asked to see; part of the compilation's key. No rows means no history."""

    rows: int
    iterates: bool
    callback: Static
    progress: bool
    debugs_nans: bool
    title: str = "minimize"

    @property
    def reaches_host(self) -> bool:
        return self.progress or self.callback.value is not None

    @property
    def is_on(self) -> bool:
        return self.reaches_host or self.rows > 0

    @property
    def padding(self) -> float:
        """``jax_debug_nans`` would take NaN for a fault."""
        return math.inf if self.debugs_nans else math.nan


UNWATCHED = Watch(0, False, Static(None), False, False)


class Record(NamedTuple):
    """What a loop carries for its monitor."""

    history: History | None
    is_stopped: Array


def joined_history(first: History | None, second: History | None, steps: Any) -> History | None:
    """On the host, for a ``second`` attempt that counts on from these ``steps``."""
    return tree_map(lambda a, b: np.concatenate([a[: steps + 1], b[steps + 1 :]]), first, second)


@dataclasses.dataclass(unsafe_hash=True)
class Monitor:
    watch: Watch
    layout: Layout
    _bar: Any = dataclasses.field(default=None, compare=False)

    def begin(self, start: Point) -> Record:
        return Record(self._first_history(start), xp.bool_(False))

    def _first_history(self, start: Point) -> History | None:
        rows = self.watch.rows
        if not rows:
            return None
        first = self._row(start, xp.int32(0))
        require_memory(
            f"A history of {rows} rows",
            rows * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(first)),
            MAX_HISTORY_BYTES,
            "Lower `max_steps`, or keep what you need with `callback`.",
        )

        def column(entry: Array) -> Array:
            padding = self.watch.padding if xp.issubdtype(entry.dtype, xp.inexact) else 0
            return xp.tiled(vectors.full_like(entry, padding).astype(entry.dtype), rows)

        return self._write(tree_map(column, first), first, xp.int32(0))

    def note(
        self, record: Record, point: Point, step: Array, escapes: Array, is_real: Array
    ) -> Record:
        """Note a step. A batch also computes steps that it discards; these are not ``is_real``."""
        history, is_stopped = record
        if self.watch.reaches_host:
            x = None if self.watch.callback.value is None else self.layout.split(point.x)
            info = StepInfo(step, x, point.value, point.grad_norm, escapes)
            is_stopped |= xp.ask_host(self._deliver, info, is_real)
        history = history and self._write(history, self._row(point, escapes), step)
        return Record(history, is_stopped)

    def rewrite(self, record: Record, point: Point, step: Array) -> Record:
        """Correct the history's last row, before any escape."""
        history, row = record.history, self._row(point, xp.int32(0))
        return record._replace(history=history and self._write(history, row, step))

    def _deliver(self, info: StepInfo, is_real: Any) -> np.bool_:
        """Whether to stop."""
        if np.asarray(is_real):
            info = tree_map(lambda leaf: np.array(leaf)[()], info)
            if self.watch.progress:
                self._show(info)
            try:
                if self.watch.callback.value is not None:
                    self.watch.callback.value(info)
            except StopIteration:
                return np.True_
        return np.bool_(INTERRUPTED.is_set())

    def end(self, history: History | None, steps: Array) -> History | None:
        if self.watch.progress:
            xp.tell_host(self.close, steps)
        return history and dataclasses.replace(
            history, escapes=xp.cummax(history.escapes), x=self.layout.split(history.x)
        )

    def _row(self, point: Point, escapes: Array) -> History:
        x = point.x if self.watch.iterates else None
        return History(point.value, point.grad_norm, escapes, x)

    def _write(self, history: History, row: History, index: Array) -> History:
        return tree_map(
            lambda column, entry: xp.with_row(column, index, entry),
            history,
            row,
        )

    def _show(self, info: StepInfo) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # In a notebook without widgets, this import warns.

            self._bar = tqdm(desc=self.watch.title, unit=" steps")
        figures = f"value={info.value:.6g}, grad_norm={info.grad_norm:.2e}, escapes={info.escapes}"
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(max(0, int(info.step) - self._bar.n))

    def close(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
