"""Signs that a function has no minimum. Only the number format sets a scale for them."""

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle._function import Point
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

STEADY_PULL = 1 / 8  # Above it, the slope has hardly eased since the start.


def _is_near_overflow(point: Point) -> Array:
    def limit(number: Array) -> float:
        return float(xp.finfo(number.dtype).max) ** 0.85

    size = vectors.max_abs(point.x)
    return (size > limit(size)) | (point.value < -limit(point.value))


def has_run_away(start: Point, point: Point) -> Array:
    """The function has fallen all the way to where a variable or its value nearly overflows."""
    return (point.value < start.value) & _is_near_overflow(point) & ~_is_near_overflow(start)


def has_lost_slope(start: Point, point: Point) -> Array:
    """A variable has grown until its square overflows and its slope underflows, as in ``1/y``."""

    def is_lost(first: Array, last: Array, slope: Array) -> Array:
        limit = float(xp.finfo(slope.dtype).max) ** 0.5 / 4
        return (xp.abs(first) < limit**0.5) & (xp.abs(last) > limit) & (slope == 0)

    is_any_lost = vectors.anywhere(
        tree_map(is_lost, *map(vectors.widen, (start.x, point.x)), point.grad)
    )
    return is_any_lost & (point.value < start.value)


def pull_into_funnel(start: Point, point: Point, weights: Vector) -> tuple[Vector, Array]:
    """Each variable's pull, and whether the valley is only a few roundings wide in any variable.

    A pull is 1 if the slope, kept up since the start, accounts for the whole fall. The slope across
    so narrow a valley means nothing.
    """
    fall = (start.value - point.value).astype(point.grad_norm.dtype)
    widths = vectors.scale(xp.sqrt(fall) / 1000, weights)
    is_narrow = tree_map(xp.less, widths, vectors.roundings(point.x))

    def pull(slope: Array, way: Array, is_across: Array) -> Array:
        share = xp.abs(slope * way) / fall.astype(way.real.dtype)
        return xp.where(is_across, 0, xp.fmax(xp.minimum(share, 1 / share), 0))

    ways = vectors.difference(point.x, start.x)
    return tree_map(pull, point.grad, ways, is_narrow), vectors.anywhere(is_narrow)
