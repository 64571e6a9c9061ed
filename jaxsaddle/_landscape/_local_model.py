"""What a search for a saddle knows of one point: its units, its free directions and its modes."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._landscape._modes import DenseModes, KrylovModes, Modes
from jaxsaddle._landscape._symmetries import FreeSpace, free_space
from jaxsaddle._model._constants import DENSE_SIZE
from jaxsaddle._model._scales import flattened
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import Balance, equilibrate_matrix, equilibrate_operator
from jaxsaddle.linalg._secant import bofill_update
from jaxsaddle.linalg._vectors import Vector

Tangents = Callable[[Vector], Array]  # At a point, a row for each symmetry.

_SAME_UNIT = 1.5  # Octaves. Variables whose units are this near the median share one.
_UNIT_GROWTH = 1.5  # In a step. At an inflection, a variable's curvature says nothing of its unit.
_MOST_UPDATES = 12
_DEAR_DENSE_SIZE = 1000  # Up to this size, updates of a matrix save calls that products cannot.


class Surface:
    """The objective over flat vectors."""

    def __init__(self, objective: Objective, like: Vector, tangents: Tangents | None) -> None:
        self.objective, self._like, self._tangents = objective, like, tangents
        flat, self._unflatten = vectors.flatten(like)
        self.is_free = xp.ones_like(flat) > 0
        if objective.box is not None:
            has_room = tree_map(
                lambda low, high, x: xp.broadcast_to(low < high, x.shape), *objective.box, like
            )
            self.is_free = vectors.flatten_parts(has_room, like) > 0
        self.has_symmetries = tangents is not None
        self.is_dense = len(flat) <= (_DEAR_DENSE_SIZE if objective.is_dear else DENSE_SIZE)
        # Only NumPy runs a dear function, so Python's own branches may depend on this.
        self.spares_hessians = self.is_dense and objective.is_dear
        self.turns_per_hessian = min(1 + len(flat) // 3, _MOST_UPDATES)

    def after(self, evaluations: Array) -> "Surface":
        surface = copy.copy(self)
        surface.objective = self.objective.after(evaluations)
        return surface

    def shaped(self, flat: Array) -> Vector:
        return vectors.cast_like(self._unflatten(flat), self._like)

    def shaped_point(self, point: Point) -> Point:
        return point._replace(x=self.shaped(point.x), grad=self._unflatten(point.grad))

    def at(self, x: Array) -> Point:
        return flattened(self.objective.at(self.shaped(x)))

    def hessian(self, point: Point) -> Array:
        x, _, grad, _ = self.shaped_point(point)
        return xp.where(self.is_free[:, None] & self.is_free, self.objective.hessian(x, grad), 0)

    def hessian_operator(self, point: Point) -> Callable[[Array], Array]:
        x, _, grad, _ = self.shaped_point(point)
        product = self.objective.hessian_operator(x, grad)
        return vectors.restricted(
            lambda vector: vectors.flatten(product(self._unflatten(vector)))[0], ~self.is_free
        )

    def space(self, x: Array, weights: Array) -> FreeSpace:
        if self._tangents is None:
            return FreeSpace(self.is_free, xp.zeros((0, len(x)), x.dtype))
        tangents = self._tangents(self.shaped(x)).astype(x.dtype)
        return free_space(self.is_free, tangents / weights, self.objective.epsilon)


class Memory(NamedTuple):
    """What one model leaves to the next.

    Attributes:
        weights: The units, which are infinite before the first model.
        matrix: The Hessian in the user's units, or else the lowest modes, as rows.
        is_update: The matrix stands for the Hessian at the next point.
    """

    weights: Array
    matrix: Array
    is_update: Array


class LocalModel:
    """The modes are those across the ``guide``, which is in the user's units and may be zero.

    Attributes:
        symmetric: The space across the symmetries, which includes the guide.
        extent: The length of the point, in balanced units.
    """

    def __init__(
        self, surface: Surface, point: Point, last: Memory, guide: Array, seed: Array
    ) -> None:
        objective, guess = surface.objective, vectors.first_positive(last.weights, 1)
        if surface.is_dense:
            is_update = surface.spares_hessians and last.is_update
            matrix = last.matrix if is_update else surface.hessian(point)
            balance = equilibrate_matrix(matrix, lambda: guess)
            balance = balance._replace(products=xp.int32(0 if is_update else len(matrix)))
        else:
            hessian = surface.hessian_operator(point)
            balance = equilibrate_operator(hessian, point.x, guess, seed, evens=False)
        weights = _units(balance, last.weights)

        self.point, self.weights, self.symmetric = point, weights, surface.space(point.x, weights)
        self.gradient = weights * xp.where(surface.is_free, point.grad, 0)
        self.guide = vectors.normalize(self.symmetric.project(guide / weights))
        space, error = self.symmetric.without(self.guide), objective.curvature_error
        self.modes: Modes
        if surface.is_dense:
            balanced = weights[:, None] * matrix * weights
            self.modes = DenseModes(balanced, space, error, objective.epsilon)
        else:
            operator = vectors.scaled_operator(hessian, weights)
            self.modes = KrylovModes(operator, space, last.matrix, error, seed)
            matrix = self.modes.rows
        self.memory = Memory(weights, matrix, last.is_update)
        self.products = balance.products + self.modes.products
        self.extent = vectors.norm(xp.where(surface.is_free, point.x / weights, 0))


def updated(surface: Surface, model: LocalModel, new: Point, index: int) -> Memory:
    """A dear Hessian after a step, from the step itself and a product along each lowest mode."""
    weights, old = model.weights, model.point
    product = vectors.scaled_operator(surface.hessian_operator(new), weights)
    change = weights * xp.where(surface.is_free, new.grad - old.grad, 0)
    matrix = weights[:, None] * model.memory.matrix * weights
    matrix = bofill_update(matrix, (new.x - old.x) / weights, change)
    space, objective = surface.space(new.x, weights), surface.objective
    for number in range(index):
        mode = DenseModes(matrix, space, 0.0, objective.epsilon).rows[number]
        matrix = bofill_update(matrix, mode, product(mode))
    return Memory(weights, matrix / weights[:, None] / weights, xp.bool_(True))


def _units(balance: Balance, last: Array) -> Array:
    """Balanced units, with the median in place of those near it.

    Which mode is the lowest depends on the units, and the user's are right where they are alike.
    """
    is_known = ~balance.is_empty
    octaves = xp.where(is_known, xp.log2(balance.weights), 0)
    count, ordered = xp.sum(is_known), xp.sort(xp.where(is_known, octaves, math.inf))
    median = xp.where(count > 0, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2, 0)
    gaps = xp.where(is_known, octaves - median, 0)
    # A trace of the user's units is always left, to break ties between modes.
    pull = xp.clip(2 * _SAME_UNIT - xp.abs(gaps), _SAME_UNIT / 16, _SAME_UNIT)
    return xp.minimum(xp.exp2(median + gaps - xp.clip(gaps, -pull, pull)), _UNIT_GROWTH * last)
