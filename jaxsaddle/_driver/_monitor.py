"""Watching a solve: the history, the callback and the progress bar. Off, they trace to nothing."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._basics._checks import MAX_HISTORY_BYTES, require_memory
from jaxsaddle._driver._interrupt import INTERRUPTED
from jaxsaddle._objective._inputs import PyTree, Static
from jaxsaddle._solution import History
from jaxsaddle._solvers._base import State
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

    @property
    def reaches_host(self) -> bool:
        return self.progress or self.callback.value is not None

    @property
    def padding(self) -> float:
        """``jax_debug_nans`` would take NaN for a fault."""
        return math.inf if self.debugs_nans else math.nan


class Record(NamedTuple):
    """What a loop carries for its monitor."""

    history: History | None
    is_stopped: jax.Array


class Monitor:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._bar: Any = None

    def begin(self, state: State) -> Record:
        return Record(self._first_history(state), jnp.bool_(False))

    def _first_history(self, state: State) -> History | None:
        rows = self._watch.rows
        if not rows:
            return None
        first = self._row(state, jnp.int32(0))
        require_memory(
            f"A history of {rows} rows",
            rows * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(first)),
            MAX_HISTORY_BYTES,
            "Lower `max_steps`, or keep what you need with `callback`.",
        )

        def column(entry: jax.Array) -> jax.Array:
            padding = self._watch.padding if jnp.issubdtype(entry.dtype, jnp.inexact) else 0
            return jax.lax.broadcast(vectors.full_like(entry, padding), (rows,)).astype(entry.dtype)

        return self._write(jax.tree.map(column, first), first, state.steps)

    def note(self, record: Record, state: State, escapes: jax.Array, is_real: jax.Array) -> Record:
        """Note a step. A batch also computes steps that it discards; these are not ``is_real``."""
        history, is_stopped = record
        if self._watch.reaches_host:
            x = None if self._watch.callback.value is None else state.x
            info = StepInfo(state.steps, x, state.value, state.grad_norm, escapes)
            # Unlike the callbacks with effects, this one can answer inside a batched loop.
            answer = jax.ShapeDtypeStruct((), np.bool_)
            is_stopped |= jax.pure_callback(
                self._deliver, answer, info, is_real, vmap_method="sequential"
            )
        history = history and self._write(history, self._row(state, escapes), state.steps)
        return Record(history, is_stopped)

    def _deliver(self, info: StepInfo, is_real: Any) -> np.bool_:
        """Whether to stop."""
        if np.asarray(is_real):
            info = jax.tree.map(lambda leaf: np.array(leaf)[()], info)
            if self._watch.progress:
                self._show(info)
            try:
                if self._watch.callback.value is not None:
                    self._watch.callback.value(info)
            except StopIteration:
                return np.True_
        return np.bool_(INTERRUPTED.is_set())

    def end(self, record: Record, state: State) -> History | None:
        history = record.history
        if self._watch.progress:
            jax.debug.callback(self._close, state.steps)
        return history and dataclasses.replace(history, escapes=jax.lax.cummax(history.escapes))

    def _row(self, state: State, escapes: jax.Array) -> History:
        x = state.x if self._watch.iterates else None
        return History(state.value, state.grad_norm, escapes, x)

    def _write(self, history: History, row: History, index: jax.Array) -> History:
        return jax.tree.map(
            lambda column, entry: jax.lax.dynamic_update_index_in_dim(column, entry, index, 0),
            history,
            row,
        )

    def _show(self, info: StepInfo) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # In a notebook without widgets, this import warns.

            self._bar = tqdm(desc="minimize", unit=" steps")
        figures = f"value={info.value:.6g}, grad_norm={info.grad_norm:.2e}, escapes={info.escapes}"
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(max(0, int(info.step) - self._bar.n))

    def _close(self, steps: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
