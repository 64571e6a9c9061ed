"""L-BFGS, which starts a large problem and gives up once it is slow (Nocedal and Wright, 7.2)."""

import dataclasses
import math
from typing import NamedTuple

import jax

from jaxsaddle._engine import Array, repeat, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._line_search import line_search
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._tridiagonalization import affordable_size
from jaxsaddle.linalg._vectors import Vector

_FAST_FALL = 0.3
_WOLFE = 0.9  # The usual curvature condition, which lets most steps take one evaluation.
_FIRST_STEP = 0.1  # Of the point's size.


class _Memory(NamedTuple):
    """The last steps ``s`` and changes ``y`` in the gradient, in a ring.

    Attributes:
        inverse_products: ``1 / sᵀy``, or zero for a pair that is not used.
        scale: The inverse curvature of all that the pairs do not cover.
        goal: The gradient norm to beat in this window.
    """

    steps: Vector
    changes: Vector
    inverse_products: Array
    scale: Array
    stored: Array
    lowest_grad_norm: Array
    goal: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Solver):
    """In each ``window`` of steps, the record for the gradient norm must fall to 0.3 of itself."""

    pairs: int = dataclasses.field(default=10, metadata={"static": True})
    window: int = dataclasses.field(default=30, metadata={"static": True})

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        capacity, zero = affordable_size((point.x, point.x), 2, self.pairs), 0 * point.grad_norm
        steps, changes = (
            tree_map(lambda leaf: xp.tiled(leaf, capacity), vectors.zeros_like(point.x))
            for _ in range(2)
        )
        size = vectors.first_positive(vectors.max_abs(point.x), 1)
        scale = _FIRST_STEP * size * vectors.reciprocal(vectors.max_abs(point.grad))
        norm, unused = point.grad_norm, xp.tiled(xp.zeros_like(zero), capacity)
        return _Memory(steps, changes, unused, scale, xp.int32(0), norm, _FAST_FALL * norm)

    def _move(self, objective: Objective, point: Point, memory: _Memory, _: Tolerances) -> Move:
        direction = vectors.negative(_inverse_times(memory, objective.projected(point).grad))
        if objective.box is not None:
            is_held = objective.box.blocks(point.x, vectors.negative(point.grad))
            direction = vectors.without(is_held, direction)
        search = line_search(objective, point, direction, still_steep=_WOLFE)

        step = vectors.difference(search.point.x, point.x)
        change = vectors.difference(search.point.grad, point.grad)
        if objective.box is not None:
            change = vectors.without(is_held, change)
        product, row = vectors.dot(step, change), memory.stored % len(memory.inverse_products)
        scale = product / vectors.dot(change, change)
        is_convex = (scale > 0) & (scale < math.inf)
        steps, changes, inverses = tree_map(
            lambda stack, entry: xp.with_row(stack, row, entry),
            memory[:3],
            (step, change, xp.where(is_convex, 1 / product, 0)),
        )

        count, lowest = memory.stored + 1, xp.fmin(memory.lowest_grad_norm, search.point.grad_norm)
        is_judged = count % self.window == 0
        goal = xp.where(is_judged, _FAST_FALL * lowest, memory.goal)
        return Move(
            search.point,
            _Memory(
                steps,
                changes,
                inverses,
                xp.where(is_convex, scale, memory.scale),
                count,
                lowest,
                goal,
            ),
            done=(search.step == 0) | (is_judged & (lowest > memory.goal)),
            evaluations=search.evaluations,
        )


def _inverse_times(memory: _Memory, gradient: Vector) -> Vector:
    """The two-loop recursion."""
    capacity = len(memory.inverse_products)
    used = xp.minimum(memory.stored, capacity)

    def pair(age: Array) -> tuple:
        row = (memory.stored - 1 - age) % capacity
        return tree_map(lambda stack: stack[row], memory[:3])

    def remove(age: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        (vector, shares), (step, change, inverse) = carry, pair(age)
        share = inverse * vectors.dot(step, vector)
        return vectors.add_scaled(vector, -share, change), xp.with_row(shares, age, share)

    vector, shares = repeat(0, used, remove, (gradient, xp.zeros_like(memory.inverse_products)))

    def restore(done: Array, vector: Vector) -> Vector:
        step, change, inverse = pair(used - 1 - done)
        share = shares[used - 1 - done] - inverse * vectors.dot(change, vector)
        return vectors.add_scaled(vector, share, step)

    return repeat(0, used, restore, vectors.scale(memory.scale, vector))
