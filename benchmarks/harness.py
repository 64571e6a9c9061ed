"""Timing and judging, for all benchmarks."""

import contextlib
import multiprocessing
import re
import resource
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from jaxsaddle._solve._general_loop import Driver


def timed(function, *arguments):
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def cpu_seconds(call):
    """The result, and the time that all threads of this process spent on it."""
    started = time.process_time()
    result = jax.block_until_ready(call())
    return result, time.process_time() - started


def warm_times(calls, seconds=2.0, rounds=5):
    """The median time of each call. They take turns, so that a slow spell hits them all."""
    samples = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            share = [timed(call)[1]]
            while sum(share) < seconds / rounds / len(calls):
                share.append(timed(call)[1])
            samples[name].append(np.median(share))
    return {name: float(np.median(times)) for name, times in samples.items()}


def peak_gigabytes():
    """The most host memory that this process has held."""
    if sys.platform == "linux":  # There, getrusage also counts the parent's peak.
        status = Path("/proc/self/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(function, *arguments):
    """For first calls and peak memory, which earlier work in this process would distort."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def is_minimum(gradient, hessian, gtol):
    """NumPy's verdict: ``‖g‖ ≤ gtol``, and no curvature below ``−max(1e-6, 1e-8 ‖H‖)``."""
    if not np.linalg.norm(gradient) <= gtol:
        return False
    matrix = np.asarray(hessian())
    if not np.isfinite(matrix).all():
        return False
    # The longest column is at most ‖H‖, and Cholesky is far cheaper than the spectrum.
    margin = max(1e-6, 1e-8 * np.linalg.norm(matrix, axis=0).max())
    try:
        np.linalg.cholesky(matrix + margin * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        eigenvalues = np.linalg.eigvalsh(matrix)
        return bool(eigenvalues[0] >= -max(1e-6, 1e-8 * eigenvalues[-1]))
    return True


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return "0 s"


@contextlib.contextmanager
def general_loops():
    """A mock that is ``called`` if a solve on NumPy goes on beyond the strict test."""
    with mock.patch.object(Driver, "solve", autospec=True, side_effect=Driver.solve) as solve:
        yield solve
