"""Nonconvex Newton through Hessian-vector products alone."""

import dataclasses
import functools
from typing import NamedTuple

import jax

from jaxsaddle._checks import require_size
from jaxsaddle._engine import Array, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._scales import checked_nearby, extent_of, scales_of, sizes_of
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._solvers._radius import descend
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import (
    Conjugate,
    conjugate_gradients,
    with_flipped_direction,
)
from jaxsaddle.linalg._equilibration import MAX_ROUNDS, equilibrate_operator
from jaxsaddle.linalg._keys import seed_of
from jaxsaddle.linalg._krylov_pt_solve import krylov_pt_solve
from jaxsaddle.linalg._tridiagonalization import affordable_size
from jaxsaddle.linalg._vectors import Operator, Vector

_LOOSEST_FORCING = 0.25
_TIGHTEST_FORCING = 1e-4
_INDEFINITE_FORCING = 0.5
_DAMPING = 0.3  # Times ‖g‖ / radius, so it fades at a minimum.
_MAX_RADII = 4  # Conjugate gradients stop at a step this long.
_LONG_SOLVE = 15  # A solve of this many products pays for better weights.


class _Memory(NamedTuple):
    radius: Array
    forcing: Array  # The relative residual at which the next solve stops.
    weights: Vector  # The unit of each variable.
    reweightings: Array  # The most rounds that the next step may spend on better ones.
    key: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KrylovNCN(Solver):
    """Nonconvex Newton without the Hessian, in memory that is linear in the number of variables.

    Lanczos from the gradient gives a basis ``Q`` and a tridiagonal ``T``, and the step is
    ``−η ‖g‖ Q |T|ₘ⁻¹ e₁``. While ``T`` is positive definite this is conjugate gradients, which
    needs no basis. It all happens in units that balance the Hessian's rows, so the user's do not
    matter. The accuracy tightens as the gradient falls, and ``m`` and ``η`` adapt as in
    :class:`NCN`.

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
    _takes_newton_steps = True

    def __post_init__(self) -> None:
        if self.basis_size is not None:
            require_size("basis_size", self.basis_size)

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        weights, forcing = sizes_of(point), xp.full_like(point.grad_norm, _LOOSEST_FORCING)
        radius = extent_of(point, weights)
        return _Memory(radius, forcing, weights, xp.int32(MAX_ROUNDS), xp.asarray(key))

    def _move(
        self, objective: Objective, point: Point, memory: _Memory, tolerances: Tolerances
    ) -> Move:
        hessian = objective.hessian_operator(point.x, point.grad)
        return self._move_with(hessian, objective, point, memory, tolerances)

    def _move_with(
        self,
        hessian: Operator,
        objective: Objective,
        point: Point,
        memory: _Memory,
        tolerances: Tolerances,
    ) -> Move:
        (radius, forcing, weights, _, key), probes, checks = when(
            memory.reweightings > 0,
            lambda: _reweighted(objective, hessian, point, memory),
            (memory, xp.int32(0), xp.int32(0)),
        )
        gradient = vectors.multiply(weights, objective.projected(point).grad)
        length = vectors.norm(gradient)

        # A residual far below gtol buys nothing.
        enough = 0.25 * xp.minimum(tolerances.gtol.otherwise(0 * length) / point.grad_norm, 1)
        balanced = vectors.scaled_operator(hessian, weights)

        def solve(operator: Operator, right_side: Vector) -> tuple[Vector, Array]:
            size = vectors.norm(right_side)
            unit = vectors.scale(vectors.reciprocal(size), right_side)
            step, products = self._newton_step(
                operator, unit, reach=radius / size, rtol=xp.fmax(forcing, enough)
            )
            return vectors.scale(size, step), products

        if objective.box is None:
            step, products = solve(balanced, gradient)
        else:
            is_held, to_bound = objective.box.hold(point.x, point.grad, weights, reach=radius)
            free = vectors.restricted(balanced, is_held), vectors.without(is_held, gradient)
            step, products = solve(*free)
            step = vectors.difference(step, vectors.divide(to_bound, weights))
        in_user_units = functools.partial(vectors.multiply, weights)
        search, radius = descend(objective, point, step, gradient, in_user_units, radius)
        left = vectors.multiply(weights, objective.projected(search.point).grad)
        progress = vectors.norm(left) / length
        forcing = xp.fmin(xp.maximum(0.9 * progress, _TIGHTEST_FORCING), _LOOSEST_FORCING)
        is_stale = products >= _LONG_SOLVE
        if objective.box is not None:  # Poor weights also hold the wrong variables.
            is_stale |= search.step < 1
        return Move(
            search.point,
            _Memory(radius, forcing, weights, is_stale.astype(xp.int32), key),
            done=search.step == 0,
            evaluations=search.evaluations + checks,
            hessian_products=products + probes,
        )

    def _newton_step(
        self, hessian: Operator, unit: Vector, reach: Array, rtol: Array
    ) -> tuple[Vector, Array]:
        """The damped PT-inverse times a unit vector, and the products that it took."""
        basis_size = self.basis_size or affordable_size(unit, least=8, most=32)
        damped = vectors.shifted(hessian, _DAMPING / reach)

        def is_enough(last: Conjugate) -> Array:
            is_far = vectors.dot(last.solution, last.solution) > (_MAX_RADII * reach) ** 2
            return is_far | (last.residual_norm_squared <= rtol**2)

        convex = conjugate_gradients(damped, unit, is_enough)

        def diagonalised() -> tuple[Vector, Array]:
            step, products = krylov_pt_solve(
                damped,
                unit,
                rtol=_INDEFINITE_FORCING,
                basis_size=basis_size,
                min_products=convex.products,
                radius=reach,
            )
            return step, convex.products + products

        # The basis is worth building only if it can reach the negative curvature.
        is_convex = convex.curvature > 0
        in_reach = ~is_convex & (convex.products > 1) & (convex.products <= basis_size)
        step = select(is_convex, convex.solution, with_flipped_direction(convex, reach))
        return when(in_reach, diagonalised, (step, convex.products))


def _reweighted(
    objective: Objective, hessian: Operator, at: Point, memory: _Memory
) -> tuple[_Memory, Array, Array]:
    """Better weights, with a radius that is the same share of the point, and what they cost."""
    point, seed = objective.projected(at), seed_of(memory.key)
    balance = equilibrate_operator(hessian, point.x, memory.weights, seed, memory.reweightings)
    scales = checked_nearby(objective, objective.grad, at, scales_of(point, balance))
    weights = scales.weights
    share = vectors.first_positive(memory.radius / extent_of(point, memory.weights), 1)
    radius = share * extent_of(point, weights)
    key = memory.key + xp.arange(2, dtype=xp.uint32) * balance.products.astype(xp.uint32)
    return (
        memory._replace(radius=radius, weights=weights, key=key),
        balance.products,
        scales.evaluations,
    )
