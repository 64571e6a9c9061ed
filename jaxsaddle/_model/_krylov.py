"""The model from Hessian-vector products alone."""

import copy
import math

from jaxsaddle._engine import Array, in_turn, loop, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._model import NewtonStep, Spectrum
from jaxsaddle._model._scales import checked_nearby, scales_of, sizes_of
from jaxsaddle._model._tolerances import LanczosSettings, Tolerance, zero_curvature
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import (
    Conjugate,
    conjugate_gradients,
    with_flipped_direction,
)
from jaxsaddle.linalg._equilibration import equilibrate_operator
from jaxsaddle.linalg._keys import seed_at, seed_of
from jaxsaddle.linalg._lowest_eigenvalue import LowestEigenpair, lowest_eigenpair, unknown_eigenpair
from jaxsaddle.linalg._tridiagonalization import affordable_size
from jaxsaddle.linalg._vectors import Vector

LANCZOS_BUDGET = 32, 500  # Tuned. The least and the most basis vectors.
USEFUL_RESIDUAL = 0.03  # Tuned. Enough for Newton's direction, though not to bound its decrease.
INEXACT_PRODUCTS = 30  # Tuned. The most for Newton's direction while the solver still has steps.


class KrylovModel:
    """``refine`` spends more products to report a saddle's curvature in the user's units."""

    face = None
    has_matrix = False

    def __init__(
        self,
        objective: Objective,
        point: Point,
        ctol: Tolerance,
        settings: LanczosSettings,
        key: Array,
        refine: bool,
    ) -> None:
        self._point, self._ctol, self._settings, self._key = point, ctol, settings, key
        self._epsilon, self._refine = objective.epsilon, refine
        self._zero_share = max(zero_curvature(point.x), objective.curvature_error)
        self.hessian = objective.hessian_operator(point.x, point.grad)
        self._projected, self._is_held = objective.projected(point), None
        balance = equilibrate_operator(self.hessian, point.x, sizes_of(point), seed_of(key))
        self.scales = checked_nearby(objective, objective.grad, point, scales_of(point, balance))
        self._products = balance.products

    def holding(self, is_held: Vector) -> "KrylovModel":
        model = copy.copy(self)
        model._is_held, model.hessian = is_held, vectors.restricted(self.hessian, is_held)
        is_idle = tree_map(lambda idle, held: idle & ~held, self.scales.is_idle, is_held)
        model.scales = self.scales._replace(is_idle=is_idle)
        return model

    def rebalanced_without(self, is_held: Vector) -> "KrylovModel":
        model, hessian = copy.copy(self), vectors.restricted(self.hessian, is_held)
        seed = seed_of(self._key)
        balance = equilibrate_operator(hessian, self._point.x, self.scales.weights, seed)
        model.scales = scales_of(self._projected, balance).limited_as(self.scales)
        model._products = self._products + balance.products
        return model.holding(is_held)

    def times(self, direction: Vector) -> Vector:
        return self.hessian(direction)

    def moving(self, vector: Vector) -> Vector:
        return vector if self._is_held is None else vectors.without(self._is_held, vector)

    def newton_step(self, is_thorough: Array) -> NewtonStep:
        weights, height = self.scales.weights, xp.abs(self._point.value)
        gradient = vectors.multiply(weights, self.moving(self._point.grad))
        length = vectors.norm(gradient)
        reach = (xp.maximum(self.scales.extent, xp.sqrt(height)) / length).astype(length.dtype)
        # What the residual still hides is at most its square over the least curvature.
        least = max(self._epsilon, 1e-10)
        hides_nothing = least * xp.maximum(self._epsilon * height / length / length, 1)

        def is_enough(last: Conjugate) -> Array:
            is_useful = last.residual_norm_squared <= USEFUL_RESIDUAL**2
            is_rough = is_useful | (last.products >= INEXACT_PRODUCTS)
            is_far = vectors.dot(last.solution, last.solution) > reach**2
            return is_far | xp.where(
                is_thorough, is_useful & (last.residual_norm_squared <= hides_nothing), is_rough
            )

        hessian = vectors.shifted(vectors.scaled_operator(self.hessian, weights), self._epsilon)
        last = conjugate_gradients(hessian, vectors.normalize(gradient), is_enough)
        solution = select(last.curvature > 0, last.solution, with_flipped_direction(last, reach))
        shrink = xp.minimum(1, reach / vectors.norm(solution))
        shrink = xp.where(xp.isfinite(last.curvature), shrink, math.nan)
        return NewtonStep(
            vectors.multiply(weights, vectors.scale(-length * shrink, solution)),
            is_complete=is_thorough | ~(last.residual_norm_squared > hides_nothing),
            is_definite=xp.bool_(False),
            is_indefinite=last.curvature < 0,
            products=self._products + last.products,
        )

    def spectrum(self) -> Spectrum:
        """Lanczos in balanced units. A given ``ctol`` is in the user's, and so is a report."""
        weights, is_given = self.scales.weights, xp.asarray(self._ctol.is_given)
        zero = self._zero_share

        def again(carry: tuple[Array, LowestEigenpair, LowestEigenpair]) -> Array:
            runs, first, _ = carry
            is_negative = first.eigenvalue < -zero * first.operator_norm
            return (runs == 0) | ((runs == 1) & self._refine & ~is_given & is_negative)

        def run(carry: tuple[Array, LowestEigenpair, LowestEigenpair]) -> tuple:
            runs, first, _ = carry
            found = in_turn(lambda: self._lanczos(is_plain=is_given | (runs > 0)))
            found = found._replace(products=found.products + first.products)
            return runs + 1, select(runs == 0, found, first), found

        unknown = unknown_eigenpair(self._point.x)
        runs, first, last = loop(again, run, (xp.int32(0), unknown, unknown))

        units = select(is_given, vectors.full_like(weights, 1), weights)
        curved = tree_map(xp.logical_not, self.scales.is_idle)
        stiffness = self.moving(tree_map(xp.reciprocal, units))
        stiffest = vectors.max_abs(vectors.masked(curved, stiffness))
        direction = vectors.multiply(units, first.direction)
        length, softest = vectors.norm(direction), 1 / vectors.max_abs(self.moving(units))
        widest = xp.where(first.lower_bound < 0, stiffest, softest)
        converted = LowestEigenpair(
            first.eigenvalue / length / length,
            first.lower_bound * widest * widest,
            vectors.normalize(direction),
            first.operator_norm,
            last.products,
        )
        pair = select((runs > 1) & (last.eigenvalue < converted.eigenvalue), last, converted)
        proved = xp.where(runs > 1, last.lower_bound, converted.lower_bound)
        balanced_length = vectors.norm(vectors.divide(direction, weights))
        return Spectrum(
            pair._replace(lower_bound=xp.minimum(proved, pair.eigenvalue)),
            rounding=zero * first.operator_norm * stiffest * stiffest,
            direction=vectors.scale(1 / balanced_length, direction),
            lowest=first.eigenvalue * vectors.reciprocal(first.operator_norm),
            zero_threshold=xp.full_like(length, zero),
            index=xp.int32(-1),
            nullity=xp.int32(-1),
            flat_shares=vectors.masked(self.scales.is_idle, vectors.full_like(weights, 1)),
            is_cone_open=xp.bool_(False),
            is_definite=first.lower_bound > zero * first.operator_norm,
            has_flat_space=vectors.anywhere(self.scales.is_idle),
        )

    def inverse_times(self, gradient: Vector, bend: Array) -> Vector:
        weights = self.scales.weights
        return vectors.multiply(weights, vectors.multiply(weights, self.moving(gradient)))

    def sample(self, draw: Vector) -> Vector:
        """Among the idle variables. Lanczos has already drawn from the rest of the flat space."""
        return vectors.masked(self.scales.is_idle, vectors.multiply(self.scales.weights, draw))

    def _lanczos(self, is_plain: Array) -> LowestEigenpair:
        x, weights = self._point.x, self.scales.weights
        units = select(is_plain, vectors.full_like(weights, 1), weights)

        def band(norm: Array) -> tuple[Array, Array]:
            zero = self._zero_share * norm
            return -self._ctol.otherwise(zero), zero

        # Solvers number their draws from zero up.
        start = draws.random_unit(seed_at(self._key, ~xp.int32(0)), x)
        return lowest_eigenpair(
            vectors.scaled_operator(self.hessian, units),
            start if self._is_held is None else vectors.normalize(self.moving(start)),
            band=band,
            budget=self._settings.budget or affordable_size(x, *LANCZOS_BUDGET),
            failure_probability=self._settings.failure_probability,
            refine=is_plain & self._refine,
        )
