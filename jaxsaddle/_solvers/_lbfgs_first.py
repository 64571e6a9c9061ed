"""For a function in NumPy whose Hessian costs many calls: L-BFGS, and Newton once that is slow."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._engine import Array
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._lbfgs import LBFGS

_APART = 100


def _has_small_units(point: Point) -> bool:
    """Whether a variable is so small and steep that a step along the gradient would throw it."""
    sizes, slopes = np.abs(point.x), np.abs(point.grad)
    is_small = (_APART * sizes < np.median(sizes)) & (sizes > 0)
    return bool(np.any(is_small & (slopes > _APART * np.median(slopes))))


class _Memory(NamedTuple):
    has_given_up: bool
    own: Any
    key: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGSFirst(Solver):
    """After each move of the driver, it starts with L-BFGS again. It runs only on NumPy."""

    lbfgs: LBFGS
    newton: Solver

    _default_max_steps = 20_000
    _patience = 10
    _takes_newton_steps = True

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        solver = self.newton if _has_small_units(point) else self.lbfgs
        return _Memory(solver is self.newton, solver._first_memory(point, key), key)

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        solver = self.newton if memory.has_given_up else self.lbfgs
        move = solver._move(objective, point, memory.own, tolerances)
        if memory.has_given_up or not move.done:
            return move._replace(memory=memory._replace(own=move.memory))
        own = self.newton._first_memory(move.point, memory.key)
        return move._replace(memory=_Memory(True, own, memory.key), done=False)
