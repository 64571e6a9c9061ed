"""Any optax optimiser as a solver."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._objective import Objective, Point
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._tolerances import Tolerances
from jaxsaddle._transforms._escape_saddles import EscapeSaddlesState
from jaxsaddle._transforms._perturbed import PerturbedState
from jaxsaddle.linalg import _vectors as vectors

# Longer than a usual accumulation of gradients, during which nothing moves.
_MAX_STILL_STEPS = 64


class _Memory(NamedTuple):
    optimizer_state: optax.OptState
    still_steps: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxSolver(Solver):
    optimizer: optax.GradientTransformation = dataclasses.field(metadata={"static": True})

    _default_max_steps = 100_000
    _patience = 1000

    def _first_memory(self, point: Point, key: jax.Array) -> _Memory:
        return _Memory(jax.tree.map(jnp.asarray, self.optimizer.init(point.x)), jnp.int32(0))

    def _leaves_saddles(self, memory: _Memory) -> bool:
        def is_ours(node: Any) -> bool:
            return isinstance(node, PerturbedState | EscapeSaddlesState)

        return any(map(is_ours, jax.tree.leaves(memory, is_leaf=is_ours)))

    def _move(self, objective: Objective, point: Point, memory: _Memory, _: Tolerances) -> Move:
        # optax expects values and gradients in the dtype of the parameters.
        grad = vectors.cast_like(point.grad, point.x)
        updates, state = optax.with_extra_args_support(self.optimizer).update(
            grad,
            memory.optimizer_state,
            point.x,
            value=point.value,
            grad=grad,
            value_fn=objective.reversible_value,
        )
        x = optax.apply_updates(point.x, updates)
        moved = vectors.max_abs(vectors.add_scaled(x, -1, point.x)) > 0
        still_steps = jnp.where(moved | self._leaves_saddles(memory), 0, memory.still_steps + 1)
        trials = optax.tree.get_all_with_path(state, "num_linesearch_steps")
        return Move(
            objective.at(x),
            _Memory(vectors.cast_like(state, memory.optimizer_state), still_steps),
            done=still_steps >= _MAX_STILL_STEPS,
            evaluations=1 + sum(jnp.int32(count) for _, count in trials),
        )
