"""Secant updates of a matrix that need not be positive definite."""

from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _vectors as vectors

_LEAST_SHARE = 0.2


def secant_update(matrix: Array, step: Array, change: Array) -> Array:
    """BFGS: the matrix that takes ``step`` to ``change``, or the old one if there is none.

    Powell's damping keeps a share of a positive curvature along the step.
    """
    image = vectors.matmul(matrix, step)
    expected, seen = vectors.dot(step, image), vectors.dot(step, change)
    is_damped = (expected > 0) & (seen < _LEAST_SHARE * expected)
    trust = xp.where(is_damped, (1 - _LEAST_SHARE) * expected / (expected - seen), 1)
    change = trust * change + (1 - trust) * image
    gained = xp.outer(change, change / vectors.dot(step, change))
    updated = matrix + gained - xp.outer(image, image / expected)
    return xp.where(xp.isfinite(vectors.max_abs(updated)), updated, matrix)


def bofill_update(matrix: Array, step: Array, change: Array) -> Array:
    """The same with no preference for positive curvature, which a saddle needs (Bofill, 1994).

    It blends the symmetric rank-one update with Powell's, by how well the former is defined.
    """
    length = vectors.norm(step)
    unit, error = step / length, (change - vectors.matmul(matrix, step)) / length
    along, square = vectors.dot(error, unit), vectors.dot(error, error)
    powell = xp.outer(error, unit) + xp.outer(unit, error) - along * xp.outer(unit, unit)
    updated = matrix + along / square * xp.outer(error, error) + (1 - along**2 / square) * powell
    return xp.where(xp.isfinite(vectors.max_abs(updated)), updated, matrix)
