"""The model of a Hessian that may be positive definite, as the strict test needs it.

A root ``R`` with ``R H Rᵀ ≈ I`` gives coordinates in which every direction has unit curvature.
"""

import math
from typing import NamedTuple, Protocol

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._choice import model_at
from jaxsaddle._model._face import face_of
from jaxsaddle._model._scales import diagonal_weights, flattened
from jaxsaddle._model._tolerances import LanczosSettings, Tolerance
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._eigenpairs import finite_eigh, lowest_eigenvector
from jaxsaddle.linalg._lowest_eigenvalue import LowestEigenpair, unknown_eigenpair
from jaxsaddle.linalg._vectors import Vector

_LEAST_EIGENVALUE = 256  # Roundings. Beside a symmetry's minima, a zero eigenvalue shows as a few.
_SAMPLE_MARGIN = 16  # One random product stands for the sums of absolute values.


class Curvature(Protocol):
    """Arrays from which the lowest curvature follows, so that only a report pays for it."""

    def lowest(self, like: Vector) -> LowestEigenpair:
        """In the user's units."""

    def way_down(self, like: Vector) -> Vector:
        """A direction of clearly negative curvature, about one balanced unit long, or else zero."""


class DefiniteModel(Protocol):
    """Variables that a bound pins do not move.

    Attributes:
        newton_step: Like ``softest``, it means nothing unless the model ``is_definite``.
        softest: A direction that is rich in the lowest curvatures.
        mixed: Newton's step, which points along any tail, plus a part of every other direction.
    """

    weights: Vector
    is_definite: Array
    newton_step: Vector
    softest: Vector
    mixed: Vector
    products: Array

    @property
    def curvature(self) -> Curvature: ...

    def times(self, direction: Vector) -> Vector:
        """``H direction``."""

    def root_times(self, gradient: Vector) -> Vector:
        """``R gradient``."""

    def slope_changes(self, lengths: Vector) -> Vector:
        """The most that moves of these lengths change each slope, all in balanced units."""


def _pinned(objective: Objective, point: Point, weights: Vector, gtol: Tolerance) -> Vector:
    assert objective.box is not None
    is_blocked = objective.box.blocks(point.x, vectors.negative(point.grad))
    return tree_map(xp.logical_and, face_of(objective, point, weights, gtol).is_pinned, is_blocked)


def _times(matrix: Array, vector: Array) -> Array:
    """Unlike a product, this fuses with the arithmetic around it."""
    return xp.sum(matrix * vector, axis=1)


def _mixed(newton: Vector, draw: Vector) -> Vector:
    """The draw has unit length, and never cancels the step."""
    length = xp.sqrt(vectors.dot(newton, newton))
    share = xp.where(vectors.dot(newton, draw) < 0, -2, 2) * vectors.reciprocal(length)
    return vectors.add_scaled(draw, share, newton)


class DenseCurvature(NamedTuple):
    """The balanced Hessian, its root if it has one, and weights that are zero where pinned."""

    matrix: Array
    root: Array
    weights: Array

    def lowest(self, like: Vector) -> LowestEigenpair:
        """Rounding can swamp the small end of a Hessian, but not the large end of its inverse."""
        is_free, unit = self.weights > 0, xp.max(self.weights)
        root, stiffness = self.root * (self.weights / unit), vectors.reciprocal(self.weights)
        is_definite = xp.all(xp.isfinite(self.root))
        inverse, hessian = (
            vectors.matmul(root.T, root),
            stiffness[:, None] * self.matrix * stiffness,
        )
        values, columns = finite_eigh(xp.where(is_definite, -inverse, hessian))
        lowest = xp.where(is_definite, -1 / values[0] / unit / unit, values[0])
        lowest = xp.where(xp.any(is_free), lowest, math.inf)
        direction = xp.where(is_free, lowest_eigenvector(values, columns), 0)
        norm = xp.max(stiffness) ** 2
        return LowestEigenpair(
            lowest, lowest, vectors.flatten(like)[1](direction), norm, xp.int32(0)
        )

    def way_down(self, like: Vector) -> Vector:
        values, columns = finite_eigh(self.matrix)
        is_clear = values < vectors.epsilon(like) ** 0.5 * -xp.maximum(values[-1], -values[0])
        draw = draws.fixed_unit(len(values), values.dtype)  # It picks the sense of each.
        direction = self.weights * _times(columns, is_clear * xp.sign(_times(columns.T, draw)))
        return vectors.flatten(like)[1](direction)


class CholeskyModel:
    """``R`` is the inverse of Cholesky's factor."""

    def __init__(self, objective: Objective, point: Point, hessian: Array, gtol: Tolerance) -> None:
        self._unflatten, self._x = vectors.flatten(point.x)[1], point.x
        flat = flattened(objective.projected(point))
        weights = diagonal_weights(flat, hessian)
        self.weights, self.products = self._by_leaf(weights), xp.int32(0)
        matrix = weights[:, None] * hessian * weights
        if objective.box is not None:
            is_pinned = _pinned(objective, point, self.weights, gtol)
            is_pinned = vectors.flatten_parts(is_pinned, point.x) > 0
            matrix, weights = with_unit_rows(matrix, is_pinned), xp.where(is_pinned, 0, weights)
        self.curvature = DenseCurvature(matrix, xp.inverse_cholesky(matrix), weights)
        self._hessian, self._root = hessian, self.curvature.root * weights

        # The trace of the inverse is at least one over the lowest eigenvalue.
        error = objective.curvature_error * xp.max(xp.sum(xp.abs(matrix), axis=1))
        least = xp.maximum(error, _LEAST_EIGENVALUE * objective.epsilon)
        self.is_definite = least * xp.sum(self.curvature.root**2) < 1
        newton, draw = _times(self._root, -flat.grad), draws.fixed_unit(len(matrix), matrix.dtype)
        coordinates = newton, _times(self.curvature.root, draw), _mixed(newton, draw)
        self.newton_step, self.softest, self.mixed = (
            self._unflatten(_times(self._root.T, each)) for each in coordinates
        )

    def _by_leaf(self, entries: Array) -> Vector:
        return vectors.real(self._unflatten(entries))

    def _applied(self, matrix: Array, vector: Vector) -> Vector:
        return self._unflatten(_times(matrix, vectors.flatten(vector)[0]))

    def times(self, direction: Vector) -> Vector:
        return self._applied(self._hessian, direction)

    def root_times(self, gradient: Vector) -> Vector:
        return self._applied(self._root, gradient)

    def slope_changes(self, lengths: Vector) -> Vector:
        entries = vectors.flatten_parts(lengths, self._x)
        return self._by_leaf(_times(xp.abs(self.curvature.matrix), entries))


class KrylovCurvature(NamedTuple):
    pair: LowestEigenpair
    downward: Vector

    def lowest(self, like: Vector) -> LowestEigenpair:
        return self.pair

    def way_down(self, like: Vector) -> Vector:
        return self.downward


class LargeModel:
    """``R`` is only the diagonal of weights. The model is a sparse or a matrix-free one."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        gtol: Tolerance,
        settings: LanczosSettings,
        key: Array,
    ) -> None:
        no_ctol = Tolerance(gtol.value, xp.bool_(False))
        model = model_at(objective, objective.projected(point), no_ctol, settings, key, False)
        if objective.box is not None:
            model = model.rebalanced_without(_pinned(objective, point, model.scales.weights, gtol))
        newton, spectrum = model.newton_step(xp.bool_(True)), model.spectrum()
        self._model, self.weights, self.times = model, model.scales.weights, model.times
        self.is_definite, self.softest = spectrum.is_definite, spectrum.direction
        draw = tree_map(lambda draw: draw + xp.sign(draw), draws.scattered_like(key[1], point.x))
        balanced = vectors.divide(newton.step, self.weights), vectors.normalize(draw)
        self.newton_step, self.mixed = newton.step, self.direction_of(_mixed(*balanced))
        self.products = newton.products + spectrum.in_user_units.products
        downward = vectors.scale(spectrum.is_negative, spectrum.direction)
        self.curvature = KrylovCurvature(spectrum.in_user_units, downward)

    def root_times(self, gradient: Vector) -> Vector:
        return self._model.moving(vectors.multiply(self.weights, gradient))

    direction_of = root_times

    def slope_changes(self, lengths: Vector) -> Vector:
        move = vectors.multiply(lengths, draws.scattered_like(xp.uint32(1), self.newton_step))
        sample = vectors.magnitudes(self.root_times(self.times(self.direction_of(move))))
        return vectors.add_scaled(lengths, _SAMPLE_MARGIN, sample)


def definite_model(
    objective: Objective, point: Point, gtol: Tolerance, settings: LanczosSettings, key: Array
) -> DefiniteModel:
    if not settings.is_dense(point.x):
        return LargeModel(objective, point, gtol, settings, key)
    model = CholeskyModel(objective, point, objective.hessian(point.x, point.grad), gtol)
    model.products = xp.int32(vectors.dimension(point.x))
    return model


def blank_curvature(x: Vector, settings: LanczosSettings) -> Curvature:
    """What a loop holds before its first model."""
    if not settings.is_dense(x):
        return KrylovCurvature(unknown_eigenpair(x), vectors.zeros_like(x))
    zeros = xp.zeros((vectors.dimension(x),) * 2, vectors.scalar_dtype(x))
    return DenseCurvature(zeros, zeros, zeros[0])
