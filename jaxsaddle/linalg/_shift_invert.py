"""The lowest eigenpair of a sparse matrix, by Lanczos on the inverse of a definite shift of it."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator

if TYPE_CHECKING:
    from jaxsaddle.linalg._sparse_matrix import Shift, SparseSymmetric

_BASIS_SIZE = 16
_MOST_SHIFTS = 6
ROUGH = 1e-2  # Of the eigenvalue. With this residual, it is right to about four digits.
CONVERGED = 1e-7


class Mode(NamedTuple):
    """An eigenpair of ``A v = λ U² v`` for diagonal units ``U``, with ``‖U v‖ = 1``."""

    eigenvalue: float
    vector: np.ndarray


def nearest_mode(
    matrix: "SparseSymmetric",
    shift: "Shift",
    units: np.ndarray,
    start: np.ndarray,
    tolerance: float,
) -> Mode:
    """The lowest, as far as one run shows it. ``shift`` makes the matrix positive definite.

    Rows whose unit is zero must be set apart, and take no part.
    """
    if not units.any():
        return Mode(math.inf, np.zeros(matrix.size))
    largest = float(units.max())
    shares = units.astype(float) / largest
    top = top_eigenvector(
        lambda vector: shares * matrix.solve(shares * vector, shift),
        (units > 0) * start.astype(float),
        tolerance,
    )
    # Dividing by the units would magnify the error where they are small.
    vector = matrix.solve(shares * top, shift)
    vector = vector / vectors.norm(shares * vector)
    return Mode(float(vector @ matrix.times(vector)) / largest / largest, vector / largest)


def converged_mode(
    matrix: "SparseSymmetric", shift: float, units: np.ndarray, start: np.ndarray, rounding: float
) -> tuple[Mode, float]:
    """The lowest of a matrix that ``shift U²`` makes definite, and the last such shift.

    Each run moves the shift up to the eigenvalue, which parts it from those that crowd it.
    """
    squares = np.square(units, dtype=float)
    for _ in range(_MOST_SHIFTS):
        mode = nearest_mode(matrix, shift * squares, units, start, CONVERGED)
        residual = matrix.times(mode.vector) - mode.eigenvalue * squares * mode.vector
        error = float(vectors.norm(residual / np.where(units > 0, units, math.inf)))
        nearer = -mode.eigenvalue + 2 * error + rounding
        is_open = error > rounding - CONVERGED * mode.eigenvalue and nearer < shift
        if not (is_open and matrix.is_definite(nearer * squares)):
            break
        shift, start = nearer, units * mode.vector
    return mode, shift


def top_eigenvector(operator: Operator, start: np.ndarray, tolerance: float) -> np.ndarray:
    lanczos = tridiagonalization.begin(vectors.normalize(start), min(_BASIS_SIZE, len(start)))
    while tridiagonalization.can_grow(lanczos):
        recurrence = tridiagonalization.recur(operator, lanczos.recurrence)
        last = int(lanczos.size)
        lanczos = tridiagonalization.record(lanczos, recurrence)
        lanczos = tridiagonalization.reorthogonalized(lanczos)
        values, columns = tridiagonalization.with_ritz_pairs(lanczos, lambda *pairs: pairs)
        if not abs(lanczos.recurrence.beta * columns[last, last]) > tolerance * values[last]:
            break
    return tridiagonalization.combine(lanczos, columns[:, last])
