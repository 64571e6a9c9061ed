"""The BFGS update of a matrix that need not be positive definite."""

from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _vectors as vectors

_LEAST_SHARE = 0.2


def secant_update(matrix: Array, step: Array, change: Array) -> Array:
    """The matrix that takes ``step`` to ``change``, or the old one if there is none.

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
