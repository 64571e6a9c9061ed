"""Ctrl-C during a solve that calls back to the host."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")
INTERRUPTED = threading.Event()


def interruptible(solve: Callable[[], T]) -> T:
    """Raised inside a callback, ``KeyboardInterrupt`` would come out as an error of XLA's.

    So the first Ctrl-C asks the loop to stop, and is raised once it has. A second does not wait.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return solve()

    def request_stop(*_: object) -> None:
        INTERRUPTED.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, request_stop)
    try:
        result = solve()
        # Python handles signals only while it runs, so it must not block.
        leaf: Any = jax.tree.leaves(result)[0]
        is_running = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        while is_running and not leaf.is_ready():
            time.sleep(1e-3)
        if INTERRUPTED.is_set():
            raise KeyboardInterrupt
        return result
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        INTERRUPTED.clear()
