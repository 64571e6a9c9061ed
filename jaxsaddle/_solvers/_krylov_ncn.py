"""Nonconvex Newton through Hessian-vector products alone."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._checks import require_size
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._radius import descend, first_radius
from jaxsaddle._tolerances import Tolerances
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._krylov import default_basis_size, krylov_pt_solve

TUNE = dict(fmax=0.5, fmin=1e-4, power=1.0, gam=0.9)


class _Memory(NamedTuple):
    radius: jax.Array
    forcing: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KrylovNCN(Solver):
    """Nonconvex Newton without the Hessian, in memory that is linear in the number of variables.

    Lanczos from the gradient gives a basis ``Q`` and a tridiagonal ``T``, and the step is
    ``−η ‖g‖ Q |T|ₘ⁻¹ e₁``. Lanczos stops at a residual that tightens as the solve converges.
    ``m`` and ``η`` adapt as in :class:`NCN`.

    Args:
        basis_size: The most Lanczos vectors to store. By default 32, or fewer past 1 GiB.
            While ``T`` is positive definite, Lanczos goes on without storing more.

    Example:
        >>> def wells(x):
        ...     return jnp.sum((x**2 - 1) ** 2)
        >>> solution = js.minimize(wells, jnp.zeros(1000), solver=js.KrylovNCN())
        >>> bool(solution.success), bool(solution.value < 1e-6)
        (True, True)
    """

    basis_size: int | None = dataclasses.field(default=None, metadata={"static": True})

    _default_max_steps = 20_000
    _patience = 20

    def __post_init__(self) -> None:
        if self.basis_size is not None:
            require_size("basis_size", self.basis_size)

    def _first_memory(self, point: Point, key: jax.Array) -> _Memory:
        return _Memory(first_radius(point), jnp.full_like(point.grad_norm, TUNE["fmax"]))

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        newton_step, products = krylov_pt_solve(
            objective.hessian_operator(point.x),
            point.grad,
            rtol=jnp.fmax(memory.forcing, 0.25 * jnp.minimum(tolerances.gtol / point.grad_norm, 1)),
            max_products=min(4 * vectors.dimension(point.x) + 20, 10_000),
            basis_size=self.basis_size or default_basis_size(point.x),
            radius=memory.radius,
        )
        search, radius = descend(objective, point, newton_step, memory.radius)
        forcing = TUNE["gam"] * (search.point.grad_norm / point.grad_norm) ** TUNE["power"]
        forcing = jnp.clip(forcing, TUNE["fmin"], TUNE["fmax"])
        return Move(
            search.point, _Memory(radius, forcing), search.step == 0, search.evaluations, products
        )
