"""Nonconvex Newton through Hessian-vector products alone."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._checks import require_size
from jaxsaddle._control import when
from jaxsaddle._keys import key_at
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._radius import descend
from jaxsaddle._tolerances import Tolerances
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate import conjugate_gradients, with_flipped_direction
from jaxsaddle.linalg._equilibrate import PROBES, equilibrate, unit_weights
from jaxsaddle.linalg._krylov import krylov_pt_solve
from jaxsaddle.linalg._lanczos import affordable_size
from jaxsaddle.linalg._vectors import Operator, Vector

_LOOSEST_FORCING = 0.25
_TIGHTEST_FORCING = 1e-4
_INDEFINITE_FORCING = 0.5
_DAMPING = 0.3  # Times ‖g‖ / radius, so it fades at a minimum.
_MAX_RADII = 4  # Conjugate gradients stop at a step this long.
_LONG_SOLVE = 30  # A solve of this many products pays for a better preconditioner.


class _Memory(NamedTuple):
    radius: jax.Array
    forcing: jax.Array  # The relative residual at which the next solve stops.
    weights: Vector
    reweightings: jax.Array
    key: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KrylovNCN(Solver):
    """Nonconvex Newton without the Hessian, in memory that is linear in the number of variables.

    Lanczos from the gradient gives a basis ``Q`` and a tridiagonal ``T``, and the step is
    ``−η ‖g‖ Q |T|ₘ⁻¹ e₁``. While ``T`` is positive definite this is conjugate gradients, which
    needs no basis and gains a diagonal preconditioner once solves grow long. The accuracy
    tightens as the gradient falls, and ``m`` and ``η`` adapt as in :class:`NCN`.

    Args:
        basis_size: The most Lanczos vectors to store. By default 32, or fewer past 1 GiB.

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
    _lengthens_steps = True

    def __post_init__(self) -> None:
        if self.basis_size is not None:
            require_size("basis_size", self.basis_size)

    def _first_memory(self, point: Point, key: jax.Array) -> _Memory:
        forcing = jnp.full_like(point.grad_norm, _LOOSEST_FORCING)
        radius, weights = vectors.length_of(point.x), unit_weights(point.x)
        return _Memory(radius, forcing, weights, jnp.int32(0), jnp.asarray(key))

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        hessian = objective.hessian_operator(point.x)
        newton_step, products = self._newton_step(hessian, point, memory, tolerances.gtol)

        def reweight() -> Vector:
            key = key_at(memory.key, memory.reweightings)
            return equilibrate(hessian, point.x, memory.weights, key)

        was_long = products >= _LONG_SOLVE
        weights = when(was_long, reweight, memory.weights)
        search, radius = descend(objective, point, newton_step, memory.radius)
        progress = search.point.grad_norm / point.grad_norm
        forcing = jnp.clip(0.9 * progress, _TIGHTEST_FORCING, _LOOSEST_FORCING)
        return Move(
            search.point,
            _Memory(radius, forcing, weights, memory.reweightings + was_long, memory.key),
            done=search.step == 0,
            evaluations=search.evaluations,
            hessian_products=products + jnp.int32(PROBES) * was_long,
        )

    def _newton_step(
        self, hessian: Operator, point: Point, memory: _Memory, gtol: jax.Array
    ) -> tuple[Vector, jax.Array]:
        """The damped PT-inverse times the gradient, and the products that it took."""
        unit = vectors.scale(vectors.reciprocal(point.grad_norm), point.grad)
        reach = memory.radius / point.grad_norm
        basis_size = self.basis_size or affordable_size(unit, least=8, most=32)

        damped = vectors.shifted(hessian, _DAMPING / reach)
        convex = conjugate_gradients(
            damped,
            unit,
            memory.weights,
            # A residual far below gtol buys nothing.
            rtol=jnp.fmax(memory.forcing, 0.25 * jnp.minimum(gtol / point.grad_norm, 1)),
            max_products=min(4 * vectors.dimension(unit) + 20, 10_000),
            max_length=_MAX_RADII * reach,
        )

        def diagonalised() -> tuple[Vector, jax.Array]:
            step, products = krylov_pt_solve(
                damped,
                unit,
                rtol=_INDEFINITE_FORCING,
                basis_size=basis_size,
                min_products=convex.products,
                radius=reach,
            )
            return step, convex.products + products

        def indefinite() -> tuple[Vector, jax.Array]:
            # The basis is worth building only if it can reach that curvature, unpreconditioned.
            in_reach = (
                (convex.products > 1) & (convex.products <= basis_size) & (memory.reweightings == 0)
            )
            return when(
                in_reach, diagonalised, (with_flipped_direction(convex, reach), convex.products)
            )

        step, products = when(convex.curvature <= 0, indefinite, (convex.solution, convex.products))
        return vectors.scale(point.grad_norm, step), products
