"""The textbook method alone from many starts, compiled as one batch. It proves nothing."""

import contextlib
import dataclasses
import math
import operator
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxsaddle._engine import Array, in_turn, tree_map, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._box import Box
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy, work_per_call
from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle._results._counts import Counts
from jaxsaddle._solve._descent import descend_to_end, short_loop
from jaxsaddle._solve._method import ORDINARY_STEPS, Opening
from jaxsaddle._solve._monitor import UNWATCHED, Monitor, Record
from jaxsaddle._solve._opening import opened
from jaxsaddle._solve._pipeline import Options
from jaxsaddle._solve._run import Prepared
from jaxsaddle._solve._stage import Task
from jaxsaddle._solvers._lbfgs import LBFGS
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg._vectors import Vector

_CHUNKS = 20
_COMPILES_SOONER = 6  # Than a whole solve.
_CALLS_PER_SOLVE = 50  # Of the derivatives, in a typical direct one.
_PATIENT_WINDOW = 200  # Here L-BFGS has no Newton's method to hand over to.


def is_worth_batching(problem: Prepared, starts: int, jit: bool | None) -> bool:
    call = problem.call
    if not call.is_traced or problem.plan.opening not in (Opening.SHORT_LOOP, Opening.LBFGS):
        return False
    if call.objective.by_differences or call.objective.traits.may_refuse_nan:
        return False  # It calls Python, which may not expect several threads.
    if jit is not None:
        return jit
    work = starts * _CALLS_PER_SOLVE * work_per_call(call.size, call.objective.traits.equations)
    return _COMPILES_SOONER * work >= 1 or not _is_on_cpu(problem)


@contextlib.contextmanager
def descents(
    problem: Prepared, points: list[PyTree], has_fixed: bool, progress: bool
) -> Iterator[Iterator[tuple[Vector, float]]]:
    """The end and the value from each point, and then some copies of the last.

    They run in the background. XLA gives a loop one core, so on a CPU threads share the chunks.
    """
    call, is_on_cpu = problem.call.as_constants(), _is_on_cpu(problem)
    size = math.ceil(len(points) / (_CHUNKS if is_on_cpu or progress else 1))
    filled = points + points[-1:] * (-len(points) % size)  # So all chunks share one program.
    has_x64, device = jax.enable_x64.value, jax.default_device.value

    def run(offset: int, compiling: Future | None) -> list[tuple[Vector, float]]:
        if compiling is not None:
            compiling.result()
        members = map(variables_of, filled[offset : offset + size])
        inputs = problem.options, jax.tree.map(lambda *rows: np.stack(rows), *members)
        with jax.enable_x64(has_x64), jax.default_device(device):  # These belong to a thread.
            running = call.run(_descents, (problem.plan.opening, has_fixed), *inputs, jit=True)
            ends, values = jax.device_get(running)
        return [
            (tree_map(operator.itemgetter(row), ends), float(values[row])) for row in range(size)
        ]

    pool = ThreadPoolExecutor((os.cpu_count() or 1) if is_on_cpu else 1)
    try:
        first = pool.submit(run, 0, None)
        later = [pool.submit(run, offset, first) for offset in range(size, len(filled), size)]
        yield (end for chunk in (first, *later) for end in chunk.result())
    finally:
        pool.shutdown(cancel_futures=True)


def _is_on_cpu(problem: Prepared) -> bool:
    return can_run_on_numpy(jax.tree.leaves((problem.call.objective, problem.call.x)))


def _descents(
    objective: Objective,
    _: Vector,
    opening: Opening,
    has_fixed: bool,
    options: Options,
    starts: Vector,
) -> tuple[Vector, Array]:
    layout, (_, key, tolerances, max_steps, lanczos, *_) = objective.traits.layout, options
    settings, monitor = VerdictSettings(tolerances, lanczos, key, False), Monitor(UNWATCHED, layout)

    def descend(x: Vector) -> tuple[Vector, Array]:
        own = _holding_own_start(objective, x) if has_fixed else objective
        task = Task(own, settings, max_steps, True, monitor)
        if opening is Opening.LBFGS:
            start = opened(task, x, Opening.NONE)[1]
            point = descend_to_end(task, LBFGS(window=_PATIENT_WINDOW), start).point
        else:
            task = task._replace(max_steps=xp.minimum(max_steps, 4 * ORDINARY_STEPS))
            unwatched = Record(None, xp.bool_(False))
            point = short_loop(task, x, Counts.none(), unwatched, tolerances.gtol)[0].point
        return layout.split(point.x), point.value

    return jax.vmap(lambda x: in_turn(lambda: descend(layout.join(x))))(starts)


def _holding_own_start(objective: Objective, x: Vector) -> Objective:
    """The box was made for one start, and each has its own values of the fixed variables."""
    assert objective.box is not None
    is_fixed = tree_map(xp.equal, *objective.box)
    sides = (tree_map(xp.where, is_fixed, tree_map(xp.real, x), side) for side in objective.box)
    return dataclasses.replace(objective, box=Box(*sides))
