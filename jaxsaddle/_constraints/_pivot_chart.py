"""The chart of a small problem: each held row takes the place of one variable, a basic one."""

import functools
import math

from jaxsaddle._constraints._basis import coordinates
from jaxsaddle._constraints._chart import Chart
from jaxsaddle._constraints._matrices import Jacobian, entries_of
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._constraints._units import Units
from jaxsaddle._engine import Array, when, xp
from jaxsaddle._function._misfit import Residuals
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._dense_pt_solve import with_unit_rows
from jaxsaddle.linalg._vectors import Operator, Scalar, matmul


class PivotChart(Chart):
    """Held rows and basic variables are paired in order, and padded to a fixed number.

    Attributes:
        tangents: The derivative of the point in the coordinates, at the origin.
    """

    def __init__(self, problem: Problem, units: Units, x: Array, sides: Array) -> None:
        super().__init__(problem, units, x, sides)
        self.tangents = self._tangents(self.jacobian_at_centre)

    def _choose(self, x: Array, jacobian: Jacobian) -> None:
        problem, weights, count = self.problem, self.units.weights, len(self.sides)
        self._row_weights, grad = vectors.reciprocal(self.units.lengths), problem.at(x).grad
        self._bound_sides = problem.box.active(x, grad).astype(x.dtype)
        is_coordinate = coordinates(
            self._row_weights[:, None] * entries_of(jacobian) * weights,
            xp.nan_to_num(grad * weights),
            xp.concatenate([self.sides, self._bound_sides]),
            xp.concatenate([xp.equal(*problem.limits), xp.equal(*problem.box)]),
            problem.traits.epsilon,
        )
        self.is_held, self._is_basic = is_coordinate[:count], ~is_coordinate[count:]
        pairs = min(count, len(x))
        self._rows = xp.argsort(~self.is_held, stable=True)[:pairs]
        self._variables = xp.argsort(~self._is_basic, stable=True)[:pairs]
        self._is_padding = ~self.is_held[self._rows]
        self._pair_of_row = xp.maximum(xp.cumsum(self.is_held) - 1, 0)
        self._pair_of_variable = xp.maximum(xp.cumsum(self._is_basic) - 1, 0)

    def _basis(self, jacobian: Jacobian) -> tuple[Array, Array, Array]:
        """The slopes of the held rows in the basic variables, balanced, and the two weights."""
        left, right = self._row_weights[self._rows], self.units.weights[self._variables]
        slopes = left[:, None] * entries_of(jacobian)[self._rows][:, self._variables] * right
        return with_unit_rows(slopes, self._is_padding), left, right

    def _lift_columns(self, jacobian: Jacobian, changes: Array) -> Array:
        basis, left, right = self._basis(jacobian)
        changes = xp.where(self._is_padding[:, None], 0, left[:, None] * changes[self._rows])
        moves = right[:, None] * xp.solve(basis, changes)
        return xp.where(self._is_basic[:, None], moves[self._pair_of_variable], 0)

    def lift(self, jacobian: Jacobian, change: Array) -> Array:
        return self._lift_columns(jacobian, change[:, None])[:, 0]

    def fit(self, jacobian: Jacobian, grad: Array) -> Array:
        basis, left, right = self._basis(jacobian)
        slopes = xp.where(self._is_padding, 0, right * grad[self._variables])
        return xp.where(self.is_held, (left * xp.solve(basis.T, slopes))[self._pair_of_row], 0)

    def _tangents(self, jacobian: Jacobian) -> Array:
        axes = xp.eye(len(self._is_basic), dtype=self.sides.dtype)
        changes = xp.where(
            self._is_basic, axes[self._variables[self._pair_of_row]], -entries_of(jacobian)
        )
        return xp.where(self._is_basic, 0, axes) + self._lift_columns(jacobian, changes)

    def join(self, of_variables: Array, of_rows: Array) -> Array:
        return xp.where(self._is_basic, of_rows[self._rows[self._pair_of_variable]], of_variables)

    def rows_of(self, coordinates: Array) -> Array:
        return xp.where(self.is_held, coordinates[self._variables[self._pair_of_row]], 0)

    def guess_of(self, coordinates: Array) -> Array:
        guess = self.centre.x + self.tangent(coordinates - self.origin)
        return xp.where(self._is_basic, guess, coordinates)

    def tangent(self, direction: Array) -> Array:
        return matmul(self.tangents, direction)

    def lagrangian_hessian(self) -> Array:
        return self.problem.hessian(self.centre.x, self.multipliers)

    def hessian(self, x: Array, grad: Array, scale: Scalar) -> Array:
        tangents = self.tangents * scale
        return matmul(tangents.T, matmul(self.lagrangian_hessian(), tangents))

    def hessian_operator(self, x: Array, grad: Array) -> Operator:
        return functools.partial(matmul, self.hessian(x, grad, 1.0))

    def jacobian(self, x: Array, scale: Scalar) -> tuple[Array, Residuals]:
        """That of a fit's residuals, at the origin."""
        at = self.problem.shaped(self.centre.x)
        matrix, residuals = self.problem.objective.function.jacobian(at, 1.0)
        return matmul(matrix, self.tangents * scale), residuals

    def _shared_loads(self, unit_loads: Array, share: float) -> Array:
        """Toward the shortest multipliers in these units, as far as every sign stays right."""
        jacobian, grad = self.jacobian_at_centre, self.centre.grad

        def shared() -> Array:
            own = self.fit(jacobian, grad)
            slopes = self.join(grad - jacobian.transposed_times(own), own)
            shifts = matmul(entries_of(jacobian), self._tangents(jacobian))
            shifts = xp.where(self._is_dependent[:, None], shifts, 0)

            units = self.join(xp.ones_like(grad), unit_loads)
            among_rows = xp.where(self._is_basic, unit_loads[:, None] * shifts / units, 0)
            gram = xp.eye(len(grad), dtype=grad.dtype) + matmul(among_rows.T, among_rows)
            shortest = xp.solve(gram, xp.where(self._is_basic, slopes / units, 0))
            loads = self.signed(unit_loads * matmul(among_rows, shortest))

            is_fixed = self.join(xp.equal(*self.problem.box), xp.equal(*self.problem.limits))
            inward = xp.where(is_fixed, 0, -self.join(self._bound_sides, self.sides))
            drops, terms = inward * matmul(loads, shifts), matmul(xp.abs(loads), xp.abs(shifts))
            is_lowered = drops > self.problem.tolerance * (terms + xp.abs(self.join(grad, own)))
            room = xp.min(xp.where(is_lowered, inward * slopes / drops, math.inf))
            return xp.nan_to_num(xp.clip(share * room, 0, 1) * loads)

        return when(xp.any(self._is_dependent), shared, xp.zeros_like(unit_loads))
