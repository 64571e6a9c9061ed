"""The derivatives of a constrained problem, as dense matrices or through their products."""

from typing import Any, NamedTuple, TypeAlias

from jaxsaddle._engine import Array, repeat, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg._covariance import normalized_rows
from jaxsaddle.linalg._vectors import Operator, matmul

_PROBES = 8


class DenseMatrix(NamedTuple):
    matrix: Array

    def times(self, vector: Array) -> Array:
        return matmul(self.matrix, vector)

    def transposed_times(self, rows: Array) -> Array:
        return matmul(rows, self.matrix)

    def row_lengths(self, weights: Array) -> Array:
        return normalized_rows(self.matrix * weights)[0]

    def column_lengths(self, weights: Array) -> Array:
        return normalized_rows(self.matrix.T * weights)[0]

    def term_sizes(self, sizes: Array) -> Array:
        """The sum of the magnitudes of each row's terms, which sets its rounding."""
        return matmul(xp.abs(self.matrix), sizes)

    def transposed_term_sizes(self, rows: Array) -> Array:
        return matmul(xp.abs(rows), xp.abs(self.matrix))

    def scaled(self, left: Array, right: Array) -> "DenseMatrix":
        return DenseMatrix(left[:, None] * self.matrix * right)

    def diagonal(self) -> Array:
        return xp.diagonal(self.matrix)

    def is_finite(self) -> Array:
        return xp.all(xp.isfinite(self.matrix))


def entries_of(matrix: Any) -> Array:
    assert isinstance(matrix, DenseMatrix)
    return matrix.matrix


class JacobianProducts(NamedTuple):
    """Lengths are estimates. ``rows`` and ``x`` give the shapes."""

    times: Operator
    transposed_times: Operator
    rows: Array
    x: Array

    def row_lengths(self, weights: Array) -> Array:
        return _probed_lengths(self.times, weights, self.rows)

    def column_lengths(self, weights: Array) -> Array:
        return _probed_lengths(self.transposed_times, weights, self.x)

    def term_sizes(self, sizes: Array) -> Array:
        return xp.maximum(self.row_lengths(sizes), xp.abs(self.times(xp.sign(self.x) * sizes)))

    def transposed_term_sizes(self, rows: Array) -> Array:
        return xp.abs(self.transposed_times(rows))


def _probed_lengths(operator: Operator, weights: Array, like: Array) -> Array:
    def add_probe(index: Array, lengths: Array) -> Array:
        # Pure signs would measure a row of one entry exactly, but could cancel in others.
        draw = draws.scattered_like(index.astype(xp.uint32), weights)
        return xp.hypot(lengths, operator(weights * (xp.sign(draw) + draw / 64)))

    return repeat(0, _PROBES, add_probe, xp.zeros_like(like)) / _PROBES**0.5


Jacobian: TypeAlias = DenseMatrix | JacobianProducts
