"""Loops and branches on NumPy, which are Python's own."""

import builtins
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

__all__ = [
    "barrier",
    "blank_like",
    "branch",
    "either",
    "in_turn",
    "loop",
    "map",
    "once",
    "packed_loop",
    "repeat",
    "select_tree",
    "stop_gradient",
    "switch",
    "when",
    "when_needed",
    "when_usual",
]

T = TypeVar("T")


def select_tree(condition: Any, if_true: T, if_false: T) -> T:
    return if_true if condition else if_false


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    return compute() if condition else otherwise


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return if_true() if condition else if_false()


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    return branches[index]()


def loop(proceed: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    while proceed(state):
        state = advance(state)
    return state


def repeat(start: Any, stop: Any, advance: Callable[[Any, T], T], state: T) -> T:
    for index in np.arange(start, stop, dtype=np.int32):
        state = advance(index, state)
    return state


def map(function: Callable[[Any], T], entries: np.ndarray) -> T:
    return jax.tree.map(lambda *rows: np.array(rows), *builtins.map(function, entries))


def in_turn(compute: Callable[[], T]) -> T:
    return compute()


def once(tree: T) -> T:
    return tree


packed_loop = loop
either = when_needed = when_usual = when
barrier = blank_like = stop_gradient = once
