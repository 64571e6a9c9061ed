"""Any optax optimiser as a solver."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._engine import select
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._tracing._dispatch import on_device
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._transforms._escape_saddles import EscapeSaddlesState
from jaxsaddle._transforms._inner import Optimizer, as_inner
from jaxsaddle._transforms._kick import Kicks
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_MAX_FAILED_SEARCHES = 16
_MAX_IDLE_KICKS = 3


class _LastFall(NamedTuple):
    """The first value, and the value and number of kicks when it last fell by a real share."""

    first_value: jax.Array
    value: jax.Array
    kicks: jax.Array


class _Memory(NamedTuple):
    optimizer_state: optax.OptState
    lowest_value: jax.Array
    failures: jax.Array  # Steps in a row that stood still, or ended above the lowest value.
    progress: _LastFall


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxSolver(Solver):
    """The optimiser sees the user's pytree. It is written in JAX, so its updates are compiled."""

    optimizer: Optimizer = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(default=Layout(None, (), False), metadata={"static": True})

    _default_max_steps = 100_000
    _patience = 1000

    def _for_layout(self, layout: Layout) -> "OptaxSolver":
        return dataclasses.replace(self, layout=layout)

    def _first_memory(self, point: Point, key: jax.Array) -> _Memory:
        return on_device(self.optimizer, OptaxSolver._initial_memory, self, point)

    def _initial_memory(self, point: Point) -> _Memory:
        params = self.layout.split(_in_one_precision(point.x))
        state = jax.tree.map(jnp.asarray, self.optimizer.init(params))
        if _find(state, optax.LookaheadState | optax.contrib.SAMState):
            raise TypeError(
                "`solver` cannot be `lookahead` or `sam`, which keep a second set of parameters. "
                "Pass the optimiser inside it."
            )
        progress = _LastFall(point.value, point.value, jnp.int32(0))
        return _Memory(state, point.value, jnp.int32(0), progress)

    def _leaves_saddles(self, memory: _Memory) -> bool:
        return bool(_find(memory, Kicks | EscapeSaddlesState))

    def _move(self, objective: Objective, point: Point, memory: _Memory, _: Tolerances) -> Move:
        program = objective.function.evaluate
        return on_device(program, OptaxSolver._update, self, objective, point, memory)

    def _update(self, objective: Objective, point: Point, memory: _Memory) -> Move:
        box, downhill = objective.box, vectors.negative(point.grad)

        def on_face(step: Vector) -> Vector:
            return step if box is None else vectors.without(box.blocks(point.x, downhill), step)

        def value_fn(params: Vector) -> jax.Array:
            x = self.layout.join(params)
            if box is not None:
                x = vectors.add_scaled(point.x, 1, on_face(vectors.difference(x, point.x)))
            return objective.reversible_value(vectors.cast_like(x, point.x))

        state, progress = _hold_idle_kicks(memory.optimizer_state, memory.progress, point.value)
        params, grad = (
            self.layout.split(_in_one_precision(vector))
            for vector in (point.x, on_face(point.grad))
        )
        given = {"value": point.value, "grad": grad, "value_fn": value_fn}
        if _find(state, optax.contrib.SophiaState):
            given["obj_fn"] = value_fn
        updates, state = as_inner(self.optimizer).update(grad, state, params, **given)
        new = objective.at(vectors.add_scaled(point.x, 1, on_face(self.layout.join(updates))))
        lowest = jnp.fmin(memory.lowest_value, new.value)
        moved = vectors.max_abs(vectors.difference(new.x, point.x)) > 0
        is_sound = moved & (new.value <= lowest + value_rounding(objective, lowest))
        failures = jnp.where(is_sound | self._leaves_saddles(memory), 0, memory.failures + 1)
        trials = optax.tree.get_all_with_path(state, "num_linesearch_steps")
        return Move(
            new,
            _Memory(vectors.cast_like(state, memory.optimizer_state), lowest, failures, progress),
            # Without a line search, such steps may be a warm-up, an accumulation or momentum.
            done=(failures >= _MAX_FAILED_SEARCHES) & bool(trials),
            evaluations=sum((jnp.int32(count) for _, count in trials), jnp.int32(1)),
        )


def _in_one_precision(vector: Vector) -> Vector:
    """optax's line searches fail on mixed precisions, and its moments suffer below float32."""
    dtype = vectors.scalar_dtype(vector)
    return jax.tree.map(lambda leaf: leaf.astype(jnp.promote_types(leaf.dtype, dtype)), vector)


def _find(state: Any, kind: Any) -> list[Any]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _hold_idle_kicks(state: Any, progress: _LastFall, value: jax.Array) -> tuple[Any, _LastFall]:
    """``perturbed`` has no stopping rule, and its kicks would keep a solve from converging."""
    kicks = sum((node.total for node in _find(state, Kicks)), jnp.int32(0))
    fell = progress.value - value > 1e-6 * jnp.abs(progress.first_value - value)
    progress = select(fell, progress._replace(value=value, kicks=kicks), progress)
    idle = kicks - progress.kicks >= _MAX_IDLE_KICKS

    def hold(node: Any) -> Any:
        return node._replace(age=node.age * ~idle) if isinstance(node, Kicks) else node

    return jax.tree.map(hold, state, is_leaf=lambda node: isinstance(node, Kicks)), progress
