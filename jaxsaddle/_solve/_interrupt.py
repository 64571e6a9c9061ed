"""Ctrl-C during a solve that calls back to the host."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import jax

from jaxsaddle._results._solution import Solution

INTERRUPTED = threading.Event()


def interruptible(solve: Callable[[], Solution]) -> Solution:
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
        solution = solve()
        # Python handles signals only while it runs, so it must not block.
        steps: Any = solution.steps
        is_running = isinstance(steps, jax.Array) and not isinstance(steps, jax.core.Tracer)
        while is_running and not steps.is_ready():
            time.sleep(1e-3)
        if INTERRUPTED.is_set():
            raise KeyboardInterrupt
        return solution
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        INTERRUPTED.clear()
