"""Newton's method and Levenberg-Marquardt on a sparse factorisation, which runs on the host."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._sparse_objective import SparseCurvature, SparseObjective
from jaxsaddle._model._sparse import scales_from
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._bounded_step import bounded_step
from jaxsaddle._solvers._line_search import line_search
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_LEAST_SHIFT = 2.0**-50  # Of the largest curvature. It lets a symmetry's matrix be factorised.
_SHIFT_DECAY = 1 / 4
_DAMPING = 0.3  # Times ‖g‖ / radius, so it fades at a minimum.
_RADIUS_GROWTH = 4
_LONGEST_STEP = 1e6  # Times the length of the point or of its gradient.
_UNIT_GROWTH = 2  # In one step. A variable whose curvature vanishes must not escape the damping.
_SMALL_GAIN = 0.02  # Of the value. A fit that gains less has large residuals.


class _Memory(NamedTuple):
    """``shift`` is what the last Hessian needed to be definite, and ``weights`` were its units."""

    radius: float
    shift: float
    weights: Any


_FIRST_MEMORY = _Memory(math.inf, 0.0, math.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseNCN(Solver):
    """Nonconvex Newton on a sparse Hessian, whose pattern it finds. There is nothing to set.

    The step is ``−η (H + σI)⁻¹ g`` in units that balance the Hessian's rows. The shift ``σ`` is
    within a factor of 4 of the least that makes the matrix positive definite, plus a damping that
    follows a shortened step. A line search picks ``η``.

    The default chooses this method by itself for a sparse problem of over 200 variables. It runs
    only in a direct call on a CPU, and takes bounds but no constraints.

    Example:
        >>> def chain(x):
        ...     return jnp.sum(jnp.diff(x) ** 2) + 1e-3 * jnp.sum((x**2 - 1) ** 2)
        >>> solution = js.minimize(chain, jnp.zeros(1000), solver=js.SparseNCN())
        >>> bool(solution.certificate.is_strict), round(abs(float(solution.x.mean())), 4)
        (True, 1.0)
    """

    _default_max_steps = 20_000
    _takes_newton_steps = True

    def init(self, *_: Any, **__: Any) -> Any:
        """Not available: a factorisation is no state that can be stored or traced."""
        raise ValueError("`SparseNCN` has no loop of your own. Pass it to `minimize`.")

    step = init

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        return _FIRST_MEMORY

    def _move(self, objective: Objective, point: Point, memory: _Memory, _: Tolerances) -> Move:
        assert isinstance(objective, SparseObjective)
        move = _newton_move(objective, point, memory)
        assert move is not None
        return move


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseDefault(Solver):
    """:class:`SparseNCN`, or for a fit Levenberg-Marquardt while its residuals fall fast.

    Attributes:
        fallback: It goes on if the sparsity is lost.
    """

    fallback: Solver

    _default_max_steps = 20_000
    _takes_newton_steps = True

    def _first_memory(self, point: Point, key: Array) -> tuple:
        return _FIRST_MEMORY, False, self.fallback._first_memory(point, key)

    def _move(
        self, objective: Objective, point: Point, memory: tuple, tolerances: Tolerances
    ) -> Move:
        (own, needs_hessian, other), move = memory, None
        if isinstance(objective, SparseObjective):
            is_newton = needs_hessian or objective.traits.residuals is None
            move = (_newton_move if is_newton else _gauss_newton_move)(objective, point, own)
        if move is None:
            move = self.fallback._move(objective, point, other, tolerances)
            return move._replace(memory=(own, needs_hessian, move.memory))
        needs_hessian = move.point.value > (1 - _SMALL_GAIN) * point.value
        return move._replace(memory=(move.memory, needs_hessian, other))


def _newton_move(objective: SparseObjective, point: Point, memory: _Memory) -> Move | None:
    hessian = objective.sparse_hessian(point)
    return hessian and _shifted_move(objective, point, hessian, memory)


def _gauss_newton_move(objective: SparseObjective, point: Point, memory: _Memory) -> Move | None:
    jacobian = objective.sparse_jacobian(point)
    if jacobian is None:
        return None
    row_factors = np.square(jacobian.residuals.flat_weights(), dtype=float)
    normal = objective.normal_matrix(point, jacobian, row_factors)
    return _shifted_move(objective, point, normal, memory)


def _shifted_move(
    objective: Objective, point: Point, curvature: SparseCurvature, memory: _Memory
) -> Move:
    scales = scales_from(objective, objective.projected(point), curvature)
    weights = np.minimum(scales.weights, _UNIT_GROWTH * memory.weights)
    matrix, gradient = curvature.matrix.scaled(weights), weights * objective.projected(point).grad
    slope = float(vectors.norm(gradient))
    damping = _DAMPING * slope / memory.radius + _LEAST_SHIFT * max(matrix.norm, 1)
    shifts = [0.0]

    def solve(is_held: Vector, right_side: Vector, _: Vector = None) -> Vector:
        free = matrix.with_held_rows(is_held)
        if free.is_definite(damping):
            return free.solve(right_side, damping)
        shifts.append(free.least_definite_shift(damping, _SHIFT_DECAY * memory.shift))
        return free.solve(right_side, shifts[-1])

    if objective.box is None:
        step = solve(np.zeros(len(weights), bool), gradient)
    else:
        sizes = np.ones_like(weights)
        step = bounded_step(objective.box, point, weights, sizes, matrix.times, solve)
    # The Hessian can be NaN or inf where the gradient is not.
    step = step if np.isfinite(step).all() else gradient
    length = float(vectors.norm(step))
    reach = max(float(scales.extent), math.sqrt(abs(point.value)))
    direction = (-weights * step).astype(point.x.dtype)
    first_step = min(1, _LONGEST_STEP * reach / length) if length > 0 else 1
    search = line_search(objective, point, direction, first_step)

    moved = float(search.step) * length
    radius = moved if search.step < 1 else _RADIUS_GROWTH * max(memory.radius, moved)
    return Move(
        search.point,
        _Memory(radius or math.inf, max(shifts), weights),
        done=search.step == 0,
        evaluations=search.evaluations + scales.evaluations,
        hessian_products=xp.int32(curvature.products),
    )
