"""Nonconvex Newton as printed: Algorithms 1 and 2 of Paternain, Mokhtari and Ribeiro."""

import dataclasses
import math
from typing import NamedTuple

import jax

from jaxsaddle._checks import require_fraction, require_positive
from jaxsaddle._engine import Array, loop, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._tolerances import Tolerances, negligible_step, zero_curvature
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._keys import seed_at
from jaxsaddle.linalg._pt_inverse import pt_solve
from jaxsaddle.linalg._vectors import Scalar

_MAX_REDUCTIONS = 10_000
_MAX_DRAWS = 100


class _Memory(NamedTuple):
    key: Array
    draws: Array
    steps_owed: Array  # Line 11: two more steps when the noise leaves the gradient small.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PublishedNCN(Solver):
    """See :meth:`NCN.published`."""

    m: Scalar
    alpha: Scalar
    beta: Scalar
    smoothness: Scalar | None

    _takes_bounds = False

    def __post_init__(self) -> None:
        require_positive(m=self.m, smoothness=self.smoothness)
        require_fraction(alpha=self.alpha, below=0.5)
        require_fraction(beta=self.beta)

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        return _Memory(xp.asarray(key), xp.int32(0), xp.int32(0))

    def _leaves_saddles(self, memory: _Memory) -> bool:
        return True

    def _is_busy(self, memory: _Memory) -> Array:
        return memory.steps_owed > 0

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        """The body of Algorithm 2's loop."""
        hessian = objective.hessian(point.x, point.grad)
        point, evaluations = self._newton_step(objective, point, hessian)
        accuracy = tolerances.gtol.otherwise(self._default_accuracy(objective, point, hessian))
        examine = (point.grad_norm <= accuracy) & (memory.steps_owed == 0)
        plain = point, memory._replace(steps_owed=xp.maximum(memory.steps_owed - 1, 0))

        def perturb_if_saddle() -> tuple[Point, _Memory]:
            eigenvalues, _ = finite_eigh(objective.hessian(point.x, point.grad))
            norm = vectors.max_abs(eigenvalues)
            flat = max(zero_curvature(point.x), objective.curvature_error)
            # Near a ring of minima of radius r, curvature reaches down to −‖g‖ / r.
            harmless = flat * norm + 2 * point.grad_norm / vectors.length_of(point.x)
            return when(
                eigenvalues[0] < -tolerances.ctol.otherwise(harmless),
                lambda: self._perturb(objective, point, memory, accuracy, norm),
                plain,
            )

        moved, new_memory = when(examine, perturb_if_saddle, plain)
        return Move(
            moved,
            new_memory,
            kicked=new_memory.draws > memory.draws,
            evaluations=evaluations + new_memory.draws - memory.draws,
            hessian_products=vectors.dimension(point.x) * (1 + examine.astype(xp.int32)),
        )

    def _newton_step(
        self, objective: Objective, point: Point, hessian: Array
    ) -> tuple[Point, Array]:
        """Algorithm 1: the PT-inverse direction, backtracked from a step size of 1."""
        gradient, unflatten = vectors.flatten(point.grad)
        flat_step = pt_solve(finite_eigh(hessian), gradient, self.m)
        decrement = vectors.dot(gradient, flat_step)

        def after(reductions: Array) -> tuple[Array, vectors.Vector]:
            step_size = xp.asarray(self.beta, decrement.dtype) ** reductions
            return step_size, vectors.add_scaled(point.x, -step_size, unflatten(flat_step))

        def is_rejected(reductions: Array) -> Array:
            step_size, x = after(reductions)
            value = objective.value(x)
            enough = xp.isfinite(value) & (
                value <= point.value - self.alpha * step_size * decrement
            )
            may_go_on = (reductions < _MAX_REDUCTIONS) & objective.affords(reductions + 3)
            return ~enough & (step_size * decrement > 0) & may_go_on

        reductions = loop(is_rejected, lambda count: count + 1, xp.int32(0))
        return objective.at(after(reductions)[1]), reductions + 2

    def _perturb(
        self,
        objective: Objective,
        saddle: Point,
        memory: _Memory,
        accuracy: Array,
        hessian_norm: Array,
    ) -> tuple[Point, _Memory]:
        """Lines 5 to 12: Gaussian noise, redrawn while it makes the gradient too large."""
        smoothness = hessian_norm if self.smoothness is None else self.smoothness
        largest = (2 * math.sqrt(vectors.dimension(saddle.x)) * smoothness / self.m + 1) * accuracy

        def must_draw(carry: tuple[Point, Array]) -> Array:
            point, count = carry
            acceptable = point.is_finite & (point.grad_norm <= largest)
            return (count == 0) | (~acceptable & (count < _MAX_DRAWS))

        def draw(carry: tuple[Point, Array]) -> tuple[Point, Array]:
            noise = draws.gaussian_like(seed_at(memory.key, memory.draws + carry[1]), saddle.x)
            x = vectors.add_scaled(saddle.x, 2 * accuracy / self.m, noise)
            return objective.at(x), carry[1] + 1

        point, count = loop(must_draw, draw, (saddle, xp.int32(0)))
        steps_owed = xp.where((point.grad_norm <= accuracy) & (accuracy > 0), 2, 0)
        return point, _Memory(memory.key, memory.draws + count, xp.int32(steps_owed))

    def _default_accuracy(self, objective: Objective, point: Point, hessian: Array) -> Array:
        """The paper's ε without a ``gtol``: how the gradient changes over a negligible step.

        It is never so large that noise of ``2ε / m`` would dwarf the point.
        """
        x, gradient = vectors.flatten(point.x)[0], vectors.flatten(point.grad)[0]
        along = vectors.normalize(xp.where(point.grad_norm > 0, gradient, 1))
        step = negligible_step(objective.epsilon) * xp.maximum(xp.abs(x), 1) * along
        change = vectors.first_positive(vectors.norm(vectors.matmul(hessian, step)), 0)
        return xp.minimum(change, self.m * vectors.size_of(x) / 8).astype(change.dtype)
