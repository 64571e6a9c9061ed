"""Linear least squares within a radius, without forming ``JᵀJ``."""

import math

from jaxsaddle._engine import Array, loop, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, matmul

_MAX_ITERATIONS = 20
_SLACK = 1.1


def compressed(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """``R`` and ``Qᵀ vector`` of a tall matrix, which have the same least-squares solutions."""
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix, vector
    both = xp.column_stack([matrix, vector])
    triangle = xp.linalg.qr(both, mode="r")[:columns]
    return triangle[:, :-1], triangle[:, -1]


def finite_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, with NaN values for a matrix that is not finite, on which a TPU would hang."""
    finite = xp.all(xp.isfinite(matrix))
    left, values, right = xp.svd(xp.where(finite, matrix, 0))
    return left, xp.where(finite, values, math.nan), right


def within_radius(matrix: Array, vector: Array, radius: Array) -> tuple[Array, Operator]:
    """The ``s`` that minimises ``‖matrix s − vector‖`` with ``‖s‖`` at most about ``radius``.

    Also the solve for another vector with the same damping. That comes from Newton's method on
    ``1 / ‖s‖``, which climbs to it from below.
    """
    left, values, right = finite_svd(matrix)
    top = values[0]
    values = values / top
    is_lost = values <= xp.finfo(values.dtype).eps
    squares = xp.where(is_lost, 1, values**2)

    def slopes_of(vector: Array) -> Array:
        return xp.where(is_lost, 0, values * (matmul(vector, left) / top))

    slopes = slopes_of(vector) / radius

    def improve(carry: tuple) -> tuple:
        damping, _, count = carry
        step = slopes / (squares + damping)
        length = xp.sqrt(xp.sum(step**2))
        change = (length - 1) * length**2 / xp.sum(step**2 / (squares + damping))
        return xp.where(length > _SLACK, damping + change, damping), length > _SLACK, count + 1

    least = xp.maximum(xp.max(xp.abs(slopes) - squares), 0)
    damping, _, _ = loop(
        lambda carry: carry[1] & (carry[2] < _MAX_ITERATIONS),
        improve,
        (least, xp.bool_(True), xp.int32(0)),
    )

    def step_for(slopes: Array) -> Array:
        return matmul(slopes / (squares + damping), right)

    return vectors.scale(radius, step_for(slopes)), lambda vector: step_for(slopes_of(vector))
