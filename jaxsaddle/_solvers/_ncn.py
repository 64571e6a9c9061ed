"""Nonconvex Newton with a dense Hessian, tuned."""

import dataclasses
import functools

import jax

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._scales import balanced_hessian, flattened, without_rounding_steps
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._bounded_step import bounded_step
from jaxsaddle._solvers._published_ncn import PublishedNCN
from jaxsaddle._solvers._radius import descend, own_units
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense_pt_solve import dense_pt_solve, with_unit_rows
from jaxsaddle.linalg._vectors import Scalar, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NCN(Solver):
    """Nonconvex Newton with a dense Hessian, for small problems. There is nothing to set.

    The step is ``−η |H|ₘ⁻¹ g``: Newton's, with each negative eigenvalue flipped. Each variable is
    measured against its own size, so units do not matter. The truncation ``m`` adapts so that no
    eigenvector carries the step past a trusted radius, and a line search picks ``η``, which may
    exceed 1.

    Example:
        >>> solution = js.minimize(lambda x: (x**2 - 4) ** 2, 1.0, solver=js.NCN())
        >>> round(float(solution.x), 4)
        2.0
    """

    _takes_newton_steps = True

    @staticmethod
    def published(
        m: Scalar, alpha: Scalar = 0.1, beta: Scalar = 0.9, smoothness: Scalar | None = None
    ) -> Solver:
        """Algorithms 1 and 2 of Paternain, Mokhtari and Ribeiro, as printed.

        The paper's accuracy ε is ``gtol``. Where ``‖g‖ ≤ ε`` and ``λmin < −ctol``, it adds
        Gaussian noise of standard deviation ``2ε / m``.

        Args:
            m: The PT-inverse raises every ``|λ|`` to at least this.
            alpha: The share of the predicted decrease that a step must achieve, below 1/2.
            beta: The factor that shortens a rejected step, below 1.
            smoothness: The gradient's Lipschitz constant M, which decides when noise is redrawn.
                By default, the largest ``|λ|`` at the saddle.
        """
        return PublishedNCN(m, alpha, beta, smoothness)

    def _first_memory(self, point: Point, key: Array) -> Array:
        return xp.ones_like(point.grad_norm)

    def _move(self, objective: Objective, point: Point, radius: Array, _: Tolerances) -> Move:
        hessian, scales = balanced_hessian(objective, point)
        move = dense_move(objective, point, hessian, scales.weights, radius)
        return move._replace(
            evaluations=move.evaluations + scales.evaluations,
            hessian_products=xp.int32(len(hessian)),
        )


def dense_move(
    objective: Objective,
    point: Point,
    hessian: Array,
    weights: Array,
    radius: Array,
    seeks_kink: Array | bool = False,
) -> Move:
    """A step on a ``hessian`` that ``weights`` have balanced. Its memory is the next radius."""
    flat, unflatten = flattened(objective.projected(point)), vectors.flatten(point.x)[1]
    sizes = own_units(flat, weights, objective.epsilon**-0.5)
    shares, units = sizes / xp.max(sizes), weights * sizes
    gradient = shares * (weights * flat.grad) / xp.max(sizes)
    hessian = shares[:, None] * hessian * shares

    if objective.box is None:
        step = dense_pt_solve(hessian, gradient, radius)
    else:

        def solve(is_held: Array, right_side: Array, _: Array) -> Array:
            return dense_pt_solve(with_unit_rows(hessian, is_held), right_side, radius)

        product = functools.partial(vectors.matmul, hessian)
        step = bounded_step(objective.box, point, weights, sizes, product, solve)

    def in_user_units(step: Array) -> Vector:
        return unflatten(without_rounding_steps(units * step, flat.x, weights, objective.epsilon))

    search, radius = descend(objective, point, step, gradient, in_user_units, radius, seeks_kink)
    return Move(
        search.point,
        xp.minimum(radius, 1),
        done=search.step == 0,
        evaluations=search.evaluations,
    )
