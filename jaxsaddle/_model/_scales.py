"""The unit of each variable, read from the function instead of from the user."""

from typing import NamedTuple

from jaxsaddle._engine import Array, either, tree_map, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._tolerances import negligible_step
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import Balance, equilibrate_matrix
from jaxsaddle.linalg._vectors import Operator, Vector

PROBE_LENGTH = 1 / 8  # Tuned. Times √|f|, in balanced units: where a unit is checked.
PROBE_SHARE = 1 / 16  # Tuned. That check moves no variable by more of its size.
SUSPECT_UNIT = 30  # Tuned. A unit is checked if that length is this many times the variable.
ROW_GROWTH = 1  # Derived: a balanced row has a length of 1.
_MOST_TERMS = 4  # Tuned. A value above this many times its model's terms is mostly a constant.
_HUGE = 2.0**10  # Beyond this size, a variable is rescaled before its curvature can underflow.


class Scales(NamedTuple):
    """Balanced units: a step of one ``weight`` in any variable changes the function by about 1.

    Attributes:
        is_idle: The variable has no curvature at all. Its weight comes from its size.
        extent: The length, in these units, of the point or of its gradient.
        evaluations: Those that it took to check the units.
        is_limited: That check has cut the variable's weight.
    """

    weights: Vector
    is_idle: Vector
    extent: Array
    evaluations: Array
    is_limited: Vector

    def limited_as(self, other: "Scales") -> "Scales":
        weights = tree_map(xp.where, other.is_limited, other.weights, self.weights)
        return other._replace(weights=weights, is_idle=self.is_idle, extent=self.extent)


def without_constant(value: Array, terms: Array) -> Array:
    """``|f|``, unless that dwarfs the ``terms`` of its model, as it does with a huge constant."""
    return xp.minimum(xp.abs(value), _MOST_TERMS * terms).astype(terms.dtype)


def height_of(flat: Point, weights: Array) -> Array:
    """The balanced length over which the function changes by about as much as it can."""
    slopes = xp.abs(weights * flat.grad)
    extent = xp.max(xp.maximum(xp.abs(flat.x) / weights, slopes))
    return xp.maximum(xp.sqrt(without_constant(flat.value, extent * extent)), xp.max(slopes))


def sizes_of(point: Point) -> Vector:
    """Each variable's size. At zero, it is the step over which the slope would use up the value."""

    def size(x: Array, slope: Array) -> Array:
        return vectors.first_positive(x, xp.abs(point.value).astype(slope.dtype) / slope, 1)

    return tree_map(size, vectors.magnitudes(point.x), vectors.magnitudes(point.grad))


def diagonal_weights(flat: Point, matrix: Array) -> Array:
    """The weights that give a unit diagonal. Without curvature, a weight comes from the size."""
    curvatures, sizes = xp.abs(xp.diagonal(matrix)), xp.where(flat.x == 0, 1, xp.abs(flat.x))
    terms = xp.max(xp.maximum(curvatures * flat.x * flat.x, xp.abs(flat.grad) * sizes))
    height = without_constant(flat.value, terms)
    by_size = xp.where(height > 0, height, 1) / sizes / sizes
    return xp.rsqrt(xp.where(curvatures == 0, by_size, curvatures))


def shares_of_size(objective: Objective, step: Vector, x: Vector, largest: Vector) -> Vector:
    """The share of its own size by which each variable moves.

    A variable on its way to zero keeps a small part of its former size.
    """
    kept = negligible_step(objective.epsilon) ** 0.5

    def share(change: Array, size: Array, largest: Array) -> Array:
        return xp.where(change > 0, change / xp.maximum(size, kept * largest), 0)

    return tree_map(share, *map(vectors.magnitudes, (step, x)), largest)


def stepped(x: Vector, step: Vector, share: float) -> Vector:
    """``x + step``, with zero wherever less than this share of the step is left.

    Newton's steps only approach a minimum at zero, where no rounding of x ends them.
    """

    def entry(x: Array, step: Array) -> Array:
        return xp.where(xp.abs(x + step) < share * xp.abs(step), 0, x + step).astype(x.dtype)

    return tree_map(entry, x, step)


def extent_of(point: Point, weights: Vector) -> Array:
    """The length of the point or of its gradient, in these units. A weight of 0 drops an entry."""

    def entry(x: Array, slope: Array, weight: Array) -> Array:
        return xp.where(weight > 0, xp.fmax(x / weight, slope * weight), 0)

    return vectors.norm(tree_map(entry, *map(vectors.magnitudes, (point.x, point.grad)), weights))


def scales_of(point: Point, balance: Balance) -> Scales:
    is_curved = tree_map(xp.logical_not, balance.is_empty)
    curved = extent_of(point, vectors.masked(is_curved, balance.weights))
    height = vectors.first_positive(xp.sqrt(xp.abs(point.value)).astype(curved.dtype), curved, 1)

    def weight(is_empty: Array, size: Array, balanced: Array) -> Array:
        by_size = (size / height).astype(size.dtype)
        return xp.where(is_empty, xp.minimum(by_size, xp.finfo(size.dtype).max), balanced)

    def with_sizes() -> Vector:
        return tree_map(weight, balance.is_empty, sizes_of(point), balance.weights)

    weights = either(vectors.anywhere(balance.is_empty), with_sizes, balance.weights)
    extent, none = vectors.first_positive(curved, height), tree_map(lambda w: w < 0, weights)
    return Scales(weights, balance.is_empty, extent, xp.int32(0), none)


def checked_nearby(
    objective: Objective, gradient: Operator, point: Point, scales: Scales
) -> Scales:
    """Limit each unit by the change in its variable's slope at a point nearby.

    Where a symmetry makes a row of the Hessian vanish, its rounding error gives a huge unit, and
    any step would throw that variable onto a plateau. Such a row does not vanish nearby.
    """
    length = PROBE_LENGTH * xp.sqrt(xp.abs(point.value)).astype(scales.extent.dtype)
    moves, sizes = vectors.scale(length, scales.weights), vectors.magnitudes(point.x)
    is_suspect = tree_map(lambda move, size: move > SUSPECT_UNIT * size, moves, sizes)

    def limited() -> Scales:
        # A suspect has no scale to move by, so it stays, unless too few others can move.
        are_many = 2 * vectors.count(is_suspect) > vectors.dimension(point.x)

        def nudge(move: Array, size: Array, suspect: Array, draw: Array) -> Array:
            return xp.minimum(move, PROBE_SHARE * xp.where(suspect, are_many, size)) * draw

        draw = draws.scattered_like(xp.uint32(0), point.x)
        x = vectors.add_scaled(point.x, 1, tree_map(nudge, moves, sizes, is_suspect, draw))
        changes = vectors.magnitudes(vectors.difference(gradient(x), point.grad))

        def is_too_large(suspect: Array, weight: Array, limit: Array) -> Array:
            return suspect & (weight > limit) & (limit > 0)

        limits = vectors.scale(ROW_GROWTH * length, tree_map(xp.reciprocal, changes))
        is_limited = tree_map(is_too_large, is_suspect, scales.weights, limits)
        weights = tree_map(xp.where, is_limited, limits, scales.weights)
        extent = extent_of(point, vectors.without(scales.is_idle, weights))
        extent = vectors.first_positive(extent, scales.extent)
        return Scales(weights, scales.is_idle, extent, xp.int32(1), is_limited)

    return when(vectors.anywhere(is_suspect) & objective.affords(1), limited, scales)


def without_rounding_steps(step: Vector, x: Vector, weights: Vector, epsilon: float) -> Vector:
    """A variable on a plateau has so large a unit that the rounding of a step would throw it."""
    balanced = vectors.magnitudes(vectors.divide(step, weights))
    least = epsilon**0.5 * vectors.max_abs(balanced)

    def kept(change: Array, x: Array, balanced: Array) -> Array:
        return xp.where((balanced < least) & (xp.abs(change) > xp.abs(x)), 0, change)

    return tree_map(kept, step, x, balanced)


class KnownHessian(NamedTuple):
    """One that an earlier stage has taken, in the user's units. It may be NaN."""

    x: Vector
    matrix: Array

    def is_at(self, x: Vector) -> Array:
        is_same = ~vectors.anywhere(tree_map(xp.not_equal, x, self.x))
        return is_same & (vectors.max_abs(x) <= _HUGE) & xp.all(xp.isfinite(self.matrix))


def balanced_hessian(
    objective: Objective, point: Point, known: KnownHessian | None = None
) -> tuple[Array, Scales]:
    """The dense Hessian in balanced units, and those units, over the flat coordinates."""
    flat = flattened(point)
    lift = lift_of(flat)

    def hessian() -> Array:
        return xp.barrier(objective.hessian(point.x, point.grad, lift))

    matrix = hessian() if known is None else when(~known.is_at(point.x), hessian, known.matrix)
    balance = equilibrate_matrix(matrix, lambda: sizes_of(flat) / lift)
    scales = scales_of(flat, balance._replace(weights=balance.weights * lift))
    scales = checked_nearby(objective, flat_gradient(objective, point), flat, scales)
    factors = xp.where(scales.is_limited & ~scales.is_idle, scales.weights / lift, balance.weights)
    return factors[:, None] * matrix * factors, scales


def flat_gradient(objective: Objective, point: Point) -> Operator:
    unflatten = vectors.flatten(point.x)[1]
    return lambda x: vectors.flatten(objective.grad(vectors.cast_like(unflatten(x), point.x)))[0]


def lift_of(flat: Point) -> Array:
    return xp.sqrt(xp.maximum(xp.abs(flat.x) / _HUGE, 1))


def flattened(point: Point) -> Point:
    return point._replace(x=vectors.flatten(point.x)[0], grad=vectors.flatten(point.grad)[0])
