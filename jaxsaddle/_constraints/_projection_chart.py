"""The chart of a large problem, from products with the Jacobian alone.

The coordinates are all variables and all rows. The point is the nearest one that gives the held
rows their values, and a spring pulls the coordinates toward it, so that they have one minimum.
"""

from typing import NamedTuple

from jaxsaddle._constraints._chart import Chart
from jaxsaddle._constraints._matrices import Jacobian
from jaxsaddle._engine import Array, when, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import Conjugate, conjugate_gradients
from jaxsaddle.linalg._vectors import Operator, Scalar, matmul

_MOST_FACTORED = 5000  # Rows.
_QUICK_PRODUCTS, _QUICK_RESIDUAL = 15, 1e-3  # Iterations this fast need no preconditioner.


class _Whitening(NamedTuple):
    """The inverse of Cholesky's factor of the rows' Gram matrix, if it ``is_used``."""

    is_used: Array
    matrix: Array | None

    def times(self, rows: Array) -> Array:
        if self.matrix is None:
            return rows
        return when(self.is_used, lambda: matmul(self.matrix, rows), rows)

    def transposed_times(self, rows: Array) -> Array:
        return self._replace(matrix=None if self.matrix is None else self.matrix.T).times(rows)


def _whitening(gram: Operator, is_held: Array, like: Array) -> _Whitening:
    """Rows that are far from orthogonal, as those of a recurrence are, repay a factorisation."""
    size, dtype = len(like), like.dtype
    if size > _MOST_FACTORED:
        return _Whitening(xp.bool_(False), None)

    def is_solved(last: Conjugate) -> Array:
        return last.residual_norm_squared <= _QUICK_RESIDUAL**2

    def row(index: Array) -> Array:
        """The shift allows for dependent rows."""
        axis, shift = xp.one_hot(index, size, dtype=dtype), vectors.epsilon(like) ** 0.6
        return when(is_held[index], lambda: gram(axis) + shift * axis, axis)

    def factor() -> Array:
        inverse = xp.inverse_cholesky(xp.map(row, xp.arange(size)))
        return xp.where(xp.all(xp.isfinite(inverse)), inverse, xp.eye(size, dtype=dtype))

    probe = vectors.normalize(xp.where(is_held, draws.scattered_like(xp.uint32(0), like), 0))
    is_slow = ~is_solved(
        conjugate_gradients(
            gram, probe, lambda last: is_solved(last) | (last.products >= _QUICK_PRODUCTS)
        )
    )
    return _Whitening(is_slow, when(is_slow, factor, xp.zeros((size, size), dtype)))


class ProjectionChart(Chart):
    def _choose(self, x: Array, jacobian: Jacobian) -> None:
        self._weights = xp.where(self.problem.is_on_bound(x), 0, self.units.weights)
        lengths = jacobian.row_lengths(self._weights)
        self.is_held = (self.sides != 0) & (lengths > self.problem.epsilon * self.units.lengths)
        self._row_weights = xp.where(self.is_held, vectors.reciprocal(lengths), 0)
        self._whitening = _whitening(self._gram(jacobian), self.is_held, self._row_weights)

    def _normal(self, jacobian: Jacobian, factors: Array) -> Array:
        return self._weights * (self._weights * jacobian.transposed_times(factors))

    def _gram(self, jacobian: Jacobian) -> Operator:
        """``J W² Jᵀ`` of the held rows, with about a unit diagonal."""
        return vectors.scaled_operator(
            lambda factors: jacobian.times(self._normal(jacobian, factors)), self._row_weights
        )

    def _gram_solve(self, jacobian: Jacobian, rows: Array) -> Array:
        """By conjugate gradients. The shift keeps it finite where rows are dependent."""
        gram = vectors.shifted(self._gram(jacobian), self.problem.epsilon)
        whitening = self._whitening
        rows = whitening.times(xp.where(self.is_held, self._row_weights * rows, 0))
        last = conjugate_gradients(
            lambda white: whitening.times(gram(whitening.transposed_times(white))),
            vectors.normalize(rows),
            lambda last: last.residual_norm_squared <= self.problem.tolerance**2,
        )
        return self._row_weights * whitening.transposed_times(vectors.norm(rows) * last.solution)

    def lift(self, jacobian: Jacobian, change: Array) -> Array:
        return self._normal(jacobian, self._gram_solve(jacobian, change))

    def fit(self, jacobian: Jacobian, grad: Array) -> Array:
        return self._gram_solve(jacobian, jacobian.times(self._weights * (self._weights * grad)))

    def join(self, of_variables: Array, of_rows: Array) -> Array:
        return xp.concatenate([of_variables, of_rows])

    def rows_of(self, coordinates: Array) -> Array:
        return coordinates[len(self._weights) :]

    def guess_of(self, coordinates: Array) -> Array:
        return coordinates[: len(self._weights)]

    def _spring(self, guess: Array, x: Array) -> Array:
        return (guess - x) / self.units.weights / self.units.weights

    def tangent(self, direction: Array) -> Array:
        move, jacobian = self.guess_of(direction), self.jacobian_at_centre
        return move + self.lift(jacobian, self.rows_of(direction) - jacobian.times(move))

    def hessian_operator(self, x: Array, grad: Array) -> Operator:
        hessian = self.problem.hessian_operator(self.centre.x, self.centre.grad, self.multipliers)
        jacobian = self.jacobian_at_centre

        def product(direction: Array) -> Array:
            tangent = self.tangent(direction)
            change = hessian(tangent)
            factors = self.fit(jacobian, change - self._spring(self.guess_of(direction), tangent))
            return self.join(change - jacobian.transposed_times(factors), factors)

        return product

    def hessian(self, x: Array, grad: Array, scale: Scalar) -> Array:
        raise AssertionError("A problem with this chart is too large for the dense verdict.")
