"""Nonconvex Newton with a dense Hessian, tuned."""

import dataclasses

import jax

from jaxsaddle._objective import Objective, Point
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._published_ncn import PublishedNCN
from jaxsaddle._solvers._radius import descend
from jaxsaddle._tolerances import Tolerances
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._cholesky import dense_pt_solve
from jaxsaddle.linalg._vectors import Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NCN(Solver):
    """Nonconvex Newton with a dense Hessian, for small problems. There is nothing to set.

    The step is ``−η |H|ₘ⁻¹ g``: Newton's, with each negative eigenvalue flipped. The truncation
    ``m`` adapts so that no eigenvector carries the step past a trusted radius, and a line search
    picks ``η``, which may exceed 1.

    Example:
        >>> solution = js.minimize(lambda x: (x**2 - 4) ** 2, 1.0, solver=js.NCN())
        >>> round(float(solution.x), 4)
        2.0
    """

    _default_max_steps = 2000
    _patience = 20
    _is_dense = True
    _lengthens_steps = True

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

    def _first_memory(self, point: Point, key: jax.Array) -> jax.Array:
        return vectors.length_of(point.x)

    def _move(self, objective: Objective, point: Point, radius: jax.Array, _: Tolerances) -> Move:
        gradient, unflatten = vectors.flatten(point.grad)
        newton_step = dense_pt_solve(objective.hessian(point.x), gradient, radius)
        search, radius = descend(objective, point, unflatten(newton_step), radius)
        return Move(
            search.point,
            radius,
            done=search.step == 0,
            evaluations=search.evaluations,
            hessian_products=gradient.size,
        )
