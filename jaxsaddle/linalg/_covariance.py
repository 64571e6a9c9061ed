"""A covariance that may be singular, kept as a factor, with inf for all that it leaves open."""

import math
from typing import Any, NamedTuple

from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import matmul

_MOST_TILT = 3  # Times √ε.


class Spread(NamedTuple):
    """Each matrix has a row for each variable.

    Attributes:
        factor: Times its transpose, the covariance along the axes that are determined.
        axes: The eigenvectors of the balanced curvature, in the user's units.
        tilts: How far rounding can turn each axis toward a null one, and inf for those.
        is_idle: The variable has no effect at all. Its rows are zero.
    """

    factor: Array
    axes: Array
    tilts: Array
    is_idle: Array

    @property
    def is_null(self) -> Array:
        return self.tilts == math.inf

    def of_rows(self, rows: Any) -> "Spread":
        return Spread(self.factor[rows], self.axes[rows], self.tilts, self.is_idle[rows])

    def errors_of(self, slopes: Array | None = None) -> tuple[Array, Array]:
        """The standard error of each row of ``slopes @ x``, or of ``x``, and its unit factor.

        An output is determined only if rounding explains its part in the null space, and could not
        hide a real one. However small, that part would be divided by a curvature near zero.
        """
        if slopes is None:
            factor, parts, is_idle = self.factor, self.axes, self.is_idle
        else:
            factor, parts = matmul(slopes, self.factor), matmul(slopes, self.axes)
            is_idle = xp.any((slopes != 0) & self.is_idle, axis=1)
        errors, units = normalized_rows(factor)
        shares = normalized_rows(parts)[1] ** 2
        null = xp.sum(xp.where(self.is_null, shares, 0), axis=1)
        tilt = matmul(shares, xp.where(self.is_null, 0, self.tilts) ** 2)
        is_in_doubt = xp.any(self.is_null) & (tilt > _MOST_TILT**2 * xp.finfo(tilt.dtype).eps)
        return xp.where(is_idle | is_in_doubt | (null > tilt), math.inf, errors), units


def normalized_rows(matrix: Array) -> tuple[Array, Array]:
    """The lengths, whose squares can leave the range of float32, and the unit rows."""
    largest = xp.max(xp.abs(matrix), axis=1)
    matrix = matrix * vectors.reciprocal(largest)[:, None]
    lengths = xp.sqrt(xp.sum(matrix**2, axis=1))
    return largest * lengths, matrix * vectors.reciprocal(lengths)[:, None]


def spread_of(values: Array, axes: Array, deviations: Array, zero: Array, is_idle: Array) -> Spread:
    """For ``values`` that count as zero up to ``zero``, and the deviation along each other axis."""
    is_null = values <= zero
    tilts = xp.where(is_null, math.inf, zero / 4 / values)
    return Spread(axes * xp.where(is_null, 0, deviations), axes, tilts, is_idle)
