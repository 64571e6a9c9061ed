"""The model from factorisations of a sparse Hessian, on NumPy.

By Sylvester's law, the signs of a factorisation count the eigenvalues below a shift. They are exact
only up to rounding, so the counts are taken a margin below zero and a margin above.
"""

import functools
import math

import numpy as np

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._sparse_objective import SparseCurvature
from jaxsaddle._model._model import NewtonStep, Spectrum, unknown_spectrum
from jaxsaddle._model._scales import Scales, checked_nearby, scales_of
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import evened
from jaxsaddle.linalg._lowest_eigenvalue import LowestEigenpair
from jaxsaddle.linalg._shift_invert import CONVERGED, ROUGH, Mode, converged_mode, nearest_mode
from jaxsaddle.linalg._vectors import Vector

_PROVED_SHARE = 0.9  # Of the lowest eigenvalue. One more factorisation proves this bound.
_LARGEST_MARGIN = 0.02  # Of the largest eigenvalue, as for a Hessian by differences.


def scales_from(objective: Objective, point: Point, curvature: SparseCurvature) -> Scales:
    return checked_nearby(objective, objective.grad, point, scales_of(point, curvature.balance))


def _rescaled(mode: Mode, length: Array) -> Mode:
    return Mode(float(mode.eigenvalue / length / length), mode.vector / float(length))


class SparseModel:
    """``refine`` spends more factorisations to report a saddle's curvature in the user's units."""

    face = None
    has_matrix = True

    def __init__(
        self,
        objective: Objective,
        point: Point,
        curvature: SparseCurvature,
        scales: Scales,
        refine: bool,
        is_held: Vector | None = None,
    ) -> None:
        self._objective, self._point, self._curvature = objective, point, curvature
        self._refine, self._given_scales = refine, scales
        self._is_held = np.zeros(len(point.x), bool) if is_held is None else is_held
        self.scales = scales._replace(is_idle=scales.is_idle & ~self._is_held)
        self._weights = np.where(self._is_held, 0, scales.weights).astype(float)
        self.matrix = curvature.matrix.scaled(scales.weights).with_held_rows(self._is_held)
        self.norm = max(self.matrix.norm, 1)
        share = max(objective.curvature_error, 2 * curvature.error / self.norm)
        self._margin = min(share, _LARGEST_MARGIN) * self.norm

    def holding(self, is_held: Vector) -> "SparseModel":
        is_held = is_held | self._is_held
        if np.array_equal(is_held, self._is_held):
            return self
        return self._with(self._given_scales, is_held)

    def rebalanced_without(self, is_held: Vector) -> "SparseModel":
        given = self._given_scales
        balance = self._curvature.matrix.with_held_rows(is_held, 0).balance(given.weights)
        balance = balance._replace(weights=balance.weights.astype(given.weights.dtype))
        scales = scales_of(self._objective.projected(self._point), balance).limited_as(given)
        return self._with(scales, is_held)

    def _with(self, scales: Scales, is_held: Vector) -> "SparseModel":
        problem = self._objective, self._point, self._curvature
        return SparseModel(*problem, scales, self._refine, is_held)

    def times(self, direction: Vector) -> Vector:
        return self._cast(self.moving(self._curvature.matrix.times(self.moving(direction))))

    def moving(self, vector: Vector) -> Vector:
        return vectors.without(self._is_held, vector)

    def _cast(self, entries: np.ndarray | float) -> Array:
        return xp.asarray(entries, self._point.x.dtype)

    @functools.cached_property
    def shift(self) -> float:
        """The first that makes the matrix definite: minus the margin, the margin, or more."""
        for shift in (-self._margin, self._margin):
            if self.matrix.is_definite(shift):
                return shift
        return self.matrix.least_definite_shift(self._margin)

    @functools.cached_property
    def _not_positive(self) -> int:
        return 0 if self.shift < 0 else self.matrix.count_below(self._margin)

    def newton_step(self, is_thorough: Array) -> NewtonStep:
        step = -self.matrix.solve(self._weights * self.moving(self._point.grad), self.shift)
        radius = max(float(self.scales.extent), math.sqrt(abs(self._point.value)))
        return NewtonStep(
            self._cast(self._weights * step * np.fmin(radius / vectors.norm(step), 1)),
            is_complete=xp.bool_(True),
            is_definite=xp.bool_(self.shift < 0),
            is_indefinite=xp.bool_(self.shift > self._margin),
            products=xp.int32(self._curvature.products),
        )

    def spectrum(self) -> Spectrum:
        if not self.matrix.norm < math.inf:
            return unknown_spectrum(self._point.x)
        mode, is_definite = self.lowest_mode, self.shift < 0
        index = self.matrix.count_below(-self._margin) if self.shift > self._margin else 0
        not_positive = self._not_positive
        nullity = not_positive - index if min(index, not_positive) >= 0 else -1
        return Spectrum(
            self._in_user_units(mode),
            rounding=self._cast(self._margin * self._stiffest),
            direction=self._cast(self._weights * mode.vector),
            lowest=self._cast(np.nan_to_num(mode.eigenvalue / self.norm, nan=math.inf)),
            zero_threshold=self._cast(self._margin / self.norm),
            is_definite=xp.bool_(is_definite),
            index=xp.int32(index),
            nullity=xp.int32(nullity),
            flat_shares=self._cast(np.abs(mode.vector) * (nullity > 0)),
            has_flat_space=xp.bool_(not_positive > 1),
            is_cone_open=xp.bool_(False),
        )

    @functools.cached_property
    def lowest_mode(self) -> Mode:
        """In balanced units. An escape along a mixture of modes would leave walls between them."""
        start = draws.gaussian_like(xp.uint32(0), self._weights)
        if self.shift <= self._margin:
            tolerance = ROUGH if self.shift < 0 else CONVERGED
            return nearest_mode(self.matrix, self.shift, 1.0 - self._is_held, start, tolerance)
        # The slightly larger units at the edge of a mesh would confine the mode to that edge.
        is_still = self._is_held | self.scales.is_idle
        units = self._weights / evened(self.scales.weights, is_still)
        least = np.min(units, where=units > 0, initial=1) ** 2
        mode, _ = converged_mode(self.matrix, self.shift / least, units, start, self._margin)
        return _rescaled(mode, vectors.norm(mode.vector))

    @property
    def _stiffest(self) -> float:
        """The largest curvature, in the user's units, that one balanced unit stands for."""
        is_curved = ~(self._is_held | self.scales.is_idle)
        return float(np.min(self._weights, where=is_curved, initial=math.inf) ** -2)

    def _in_user_units(self, balanced: Mode) -> LowestEigenpair:
        weights, start = self._weights, draws.gaussian_like(xp.uint32(1), self._weights)
        mode = _rescaled(balanced, vectors.norm(weights * balanced.vector))
        bound = -(self.shift + self._margin) * self._stiffest
        if self.shift < 0:
            mode = nearest_mode(self.matrix, self.shift, weights, start, ROUGH)
            bound = _PROVED_SHARE * mode.eigenvalue
            if not self.matrix.is_definite(self.shift - bound * weights * weights):
                bound = self._margin / 2 / weights.max() ** 2
        elif self.shift > self._margin and self._refine:
            rounding = self._margin * self._stiffest
            plain, shift = converged_mode(self.matrix, -bound, weights, start, rounding)
            mode, bound = plain if plain.eigenvalue < mode.eigenvalue else mode, -shift - rounding
        return LowestEigenpair(
            self._cast(mode.eigenvalue),
            self._cast(min(bound, mode.eigenvalue)),
            self._cast(weights * mode.vector),
            self._cast(self.norm * self._stiffest),
            products=xp.int32(0),
        )

    def inverse_times(self, gradient: Vector, bend: Array) -> Vector:
        shift = self.shift + float(np.fmin(bend, 1)) ** 2
        step = self.matrix.solve(self._weights * self.moving(gradient), shift)
        return self._cast(self._weights * step)

    def sample(self, draw: Vector) -> Vector:
        """Two inverse iterations leave only the flattest directions, and Lanczos a lone one."""
        if self._not_positive == 1:
            return self._cast(self._weights * self.lowest_mode.vector)
        for _ in range(2):
            draw = vectors.normalize(self.matrix.solve(self.moving(draw), self.shift))
        return self._cast(self._weights * draw)
