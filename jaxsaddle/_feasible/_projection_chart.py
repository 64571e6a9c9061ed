"""The chart of a large problem, from products with the Jacobian alone.

The coordinates are all variables and all rows. The point is the nearest one that gives the held
rows their values, and a spring pulls the coordinates toward it, so that they have one minimum.
"""

from typing import Any

from jaxsaddle._engine import Array, when, xp
from jaxsaddle._feasible._chart import Chart
from jaxsaddle._feasible._jacobian import Jacobian
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import conjugate_gradients
from jaxsaddle.linalg._vectors import Operator, Scalar, matmul

_MOST_FACTORED = 5000  # Rows. Up to here, their Gram matrix is worth forming as a preconditioner.


def _inverse_factor(gram: Operator, is_held: Array, dtype: Any) -> Array:
    """The inverse of Cholesky's factor, with a shift that allows for dependent rows."""
    size, shift = len(is_held), float(xp.finfo(dtype).eps) ** 0.6

    def row(index: Array) -> Array:
        axis = xp.one_hot(index, size, dtype=dtype)
        return when(is_held[index], lambda: gram(axis) + shift * axis, axis)

    return xp.inverse_cholesky(xp.map(row, xp.arange(size)))


class ProjectionChart(Chart):
    def _choose(self, x: Array, jacobian: Jacobian) -> None:
        self._weights = xp.where(self.problem.is_on_bound(x), 0, self.units.weights)
        lengths = jacobian.row_lengths(self._weights)
        self.is_held = (self.sides != 0) & (lengths > self.problem.epsilon * self.units.lengths)
        self._row_weights = xp.where(self.is_held, vectors.reciprocal(lengths), 0)
        self._whitening = None
        if len(lengths) <= _MOST_FACTORED:
            self._whitening = _inverse_factor(self._gram(jacobian), self.is_held, x.dtype)

    def _normal(self, jacobian: Jacobian, factors: Array) -> Array:
        return self._weights * (self._weights * jacobian.transposed_times(factors))

    def _gram(self, jacobian: Jacobian) -> Operator:
        """``J W² Jᵀ`` of the held rows, with about a unit diagonal."""
        return vectors.scaled_operator(
            lambda factors: jacobian.times(self._normal(jacobian, factors)), self._row_weights
        )

    def _gram_solve(self, jacobian: Jacobian, rows: Array) -> Array:
        """By conjugate gradients. The shift keeps it finite where rows are dependent."""
        gram, whitening = (
            vectors.shifted(self._gram(jacobian), self.problem.epsilon),
            self._whitening,
        )

        def whitened(rows: Array) -> Array:
            return rows if whitening is None else matmul(whitening, rows)

        def factors(white: Array) -> Array:
            return white if whitening is None else matmul(white, whitening)

        rows = whitened(xp.where(self.is_held, self._row_weights * rows, 0))
        last = conjugate_gradients(
            lambda white: whitened(gram(factors(white))),
            vectors.normalize(rows),
            lambda last: last.residual_norm_squared <= self.problem.tolerance**2,
        )
        return self._row_weights * factors(vectors.norm(rows) * last.solution)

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
