"""Step lengths for the tuned methods: a line search, and a radius that it adapts."""

from jaxsaddle._engine import Array, either, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._scales import height_of
from jaxsaddle._solvers._line_search import LineSearchResult, line_search
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_MAX_RADII = 30  # The first trial goes no further.
_LEAST_SIZE = 0.03  # Of the size that the curvature suggests.


def own_units(flat: Point, weights: Array, spread: float) -> Array:
    """Each variable's size in balanced units, kept within reach of what its curvature suggests.

    Curvature alone would let a variable that has no effect yet be thrown onto a plateau.
    ``spread`` is the largest ratio of two sizes that the method's factorisation can resolve.
    """
    least = _LEAST_SIZE * height_of(flat, weights)
    return xp.clip(xp.abs(flat.x) / weights, least, least * spread)


def descend(
    objective: Objective,
    point: Point,
    newton_step: Vector,
    gradient: Vector,
    to_user_units: vectors.Operator,
    radius: Array,
    seeks_kink: Array | bool = False,
) -> tuple[LineSearchResult, Array]:
    """Search along ``−newton_step``. The radius shrinks after a shortened step, and else grows.

    The step, the gradient and the radius are in the method's own units.
    """
    length = xp.sqrt(vectors.dot(newton_step, newton_step))
    # The Hessian can be NaN or inf where the gradient is not, as that of |x|^1.5 is at zero.
    usable = xp.isfinite(length) & (vectors.max_abs(newton_step) > 0)
    step = either(~usable, lambda: vectors.scale(radius, vectors.normalize(gradient)), newton_step)
    length = xp.where(usable, length, radius)

    first_step = xp.minimum(1, _MAX_RADII * radius / length)
    direction = to_user_units(vectors.scale(-1, step))
    search = line_search(objective, point, direction, first_step, seeks_kink)
    moved = search.step * length
    adapted = xp.where(search.step < first_step, moved / 2, xp.maximum(radius, 2 * moved))
    return search, xp.where(moved > 0, adapted, radius)
