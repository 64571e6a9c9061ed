"""Nonconvex Newton that takes a Hessian only as often as it is worth its cost."""

import dataclasses
from typing import NamedTuple

import jax

from jaxsaddle._engine import Array, either, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._scales import balanced_hessian, flattened
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._ncn import dense_move
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._secant import secant_update

_STEP_OVERHEAD = 50_000  # A step's own work, in the units of `Traits.intermediates`.
_KINK_RATIO = 100  # The slope changed by this many times what the Hessian explains, as at a kink.
_KINK_RUN = 32  # Steps for each variable, once two Newton steps in a row met a kink.


class _Memory(NamedTuple):
    radius: Array
    hessian: Array
    weights: Array
    steps_left: Array  # Until the next Hessian.
    was_blind: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNCN(Solver):
    """:class:`NCN` with BFGS updates between its Hessians. There is nothing to set.

    The dearer the function, the more steps share a Hessian, up to half the number of variables.
    The runs also lengthen where the slope changes by far more than the Hessian explains, so the
    updates can learn the kinks of a function that is not smooth.

    Example:
        >>> solution = js.minimize(lambda x: (x**2 - 4) ** 2, 1.0, solver=js.QuasiNCN())
        >>> round(float(solution.x), 4)
        2.0
    """

    _takes_newton_steps = True

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        radius, weights = xp.ones_like(point.grad_norm), xp.ones_like(flattened(point).x)
        return _Memory(radius, xp.diag(weights), weights, xp.int32(0), xp.bool_(False))

    def _move(self, objective: Objective, point: Point, memory: _Memory, _: Tolerances) -> Move:
        def exact() -> tuple[Array, Array, Array]:
            hessian, scales = balanced_hessian(objective, point)
            return hessian, scales.weights, scales.evaluations

        is_exact, size = memory.steps_left == 0, len(memory.weights)
        hessian, weights, checks = when(
            is_exact, exact, (memory.hessian, memory.weights, xp.int32(0))
        )
        move = dense_move(
            objective, point, hessian, weights, memory.radius, memory.was_blind & ~is_exact
        )

        before, after = flattened(point), flattened(move.point)
        step, change = (after.x - before.x) / weights, (after.grad - before.grad) * weights
        seen, expected = vectors.dot(step, change), vectors.dot(step, vectors.matmul(hessian, step))
        meets_kink = is_exact & (seen > _KINK_RATIO * xp.abs(expected))
        was_blind = xp.where(is_exact, meets_kink, memory.was_blind)
        run = xp.where(
            meets_kink & memory.was_blind, _KINK_RUN * size, steps_per_hessian(objective, size)
        )
        steps_left = xp.where(is_exact, xp.int32(run), memory.steps_left - 1) * ~xp.asarray(
            move.done
        )

        def updated() -> Array:
            missing = xp.where(meets_kink, seen / vectors.dot(step, step), 0)
            return secant_update(hessian + missing * xp.eye(size, dtype=step.dtype), step, change)

        hessian = either(steps_left > 0, updated, hessian)
        return move._replace(
            memory=_Memory(move.memory, hessian, weights, steps_left, was_blind),
            done=move.done & is_exact,
            evaluations=move.evaluations + checks,
            hessian_products=xp.int32(size) * is_exact,
        )


def steps_per_hessian(objective: Objective, size: int) -> int:
    """The steps that cost about half as much as a Hessian, or twice if only calls count."""
    if objective.is_dear:
        return 2 * size
    cost = objective.traits.intermediates + objective.function.data_size
    return size * cost // (2 * (cost + _STEP_OVERHEAD))
