"""For a function in NumPy whose Hessian costs many calls: L-BFGS, and Newton once that is slow."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxsaddle._engine import Array
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._lbfgs import LBFGS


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
        return _Memory(False, self.lbfgs._first_memory(point, key), key)

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        solver = self.newton if memory.has_given_up else self.lbfgs
        move = solver._move(objective, point, memory.own, tolerances)
        if memory.has_given_up or not move.done:
            return move._replace(memory=memory._replace(own=move.memory))
        own = self.newton._first_memory(move.point, memory.key)
        return move._replace(memory=_Memory(True, own, memory.key), done=False)
