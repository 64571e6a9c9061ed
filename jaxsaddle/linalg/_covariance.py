"""The inverse of a matrix that may be singular, with inf for all that it leaves undetermined."""

import math

from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg._vectors import matmul


def covariance_of(values: Array, columns: Array, error: Array, power: int) -> Array:
    """``V diag(values)^−power Vᵀ``, for values that count as zero up to ``error``.

    A coordinate is undetermined if it has more weight in the null space than that error can tilt
    into it. The others keep the entries of the pseudo-inverse, which are exact for them.
    """
    is_null = values <= error
    inverses = xp.where(is_null, 0, 1 / xp.where(is_null, 1, values))
    tilt = matmul(columns**2, (error * inverses) ** 2)
    is_undetermined = matmul(columns**2, is_null.astype(values.dtype)) > tilt
    covariance = matmul(columns * inverses**power, columns.T)
    return xp.where(is_undetermined[:, None] | is_undetermined, math.inf, covariance)
