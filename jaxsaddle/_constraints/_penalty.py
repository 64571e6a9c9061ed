"""The augmented Lagrangian, ``f + ½ Σ (dist(cᵢ − yᵢ σᵢ², limits) / σᵢ)²``.

Each σ is the softness of one row. The gradient is the Lagrangian's, at the next estimate of the
multipliers. With no share of f and no multipliers, it measures the violation. As in the proximal
method of multipliers, a weak tether to an anchor keeps variables without curvature from drifting.
"""

import dataclasses

from jaxsaddle._constraints._derived import Derived, DerivedObjective
from jaxsaddle._constraints._matrices import DenseMatrix, Jacobian, entries_of
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar, matmul


@dataclasses.dataclass(frozen=True)
class Penalty(Derived):
    problem: Problem
    multipliers: Array
    softness: Array
    share: Array
    anchor: Array
    tether: Array  # The root of its stiffness, for each variable.

    @staticmethod
    def of_violation(problem: Problem, softness: Array) -> "Penalty":
        none = xp.zeros_like(problem.box.lower)
        return Penalty(problem, xp.zeros_like(softness), softness, none[0], none, none)

    @property
    def objective(self) -> DerivedObjective:
        return DerivedObjective(self, self.problem.objective.box and self.problem.box)

    def _stretches(self, rows: Array) -> Array:
        shifted = rows - self.multipliers * self.softness * self.softness
        return self.problem.excess(shifted) / self.softness

    def estimate(self, rows: Array) -> Array:
        """The next multipliers."""
        return -self._stretches(rows) / self.softness

    def stiffness(self, rows: Array) -> Array:
        """One over the softness of each row that pulls."""
        lower, upper = self.problem.limits
        return xp.where((self._stretches(rows) != 0) | (lower == upper), 1 / self.softness, 0)

    def pulls(self, rows: Array, jacobian: Jacobian) -> Array:
        return self.stiffness(rows)[:, None] * entries_of(jacobian)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        point, (rows, jacobian) = self.problem.at(x), self.problem.linearized(x)
        stretches, drifts = self._stretches(rows), self.tether * (x - self.anchor)
        value = (vectors.dot(stretches, stretches) + vectors.dot(drifts, drifts)) / 2
        grad = self.tether * drifts - jacobian.transposed_times(self.estimate(rows))
        return self.share * point.value + value, self.share * point.grad + grad

    def hessian(self, x: Array, grad: Array, scale: Scalar) -> Array:
        rows, jacobian = self.problem.linearized(x)
        if not isinstance(jacobian, DenseMatrix):
            product = self.hessian_operator(x, grad)
            return xp.map(lambda axis: scale * product(scale * axis), xp.eye(len(x), dtype=x.dtype))
        pulls = self.pulls(rows, jacobian) * scale
        curvature = self.problem.hessian(x, self.estimate(rows), self.share, scale)
        return curvature + matmul(pulls.T, pulls) + xp.diag((self.tether * scale) ** 2)

    def hessian_operator(self, x: Array, grad: Array) -> Operator:
        rows, jacobian = self.problem.linearized(x)
        curvature = self.problem.hessian_operator(x, grad, self.estimate(rows), self.share)
        stiffness = self.stiffness(rows)
        return lambda vector: (
            curvature(vector)
            + self.tether * (self.tether * vector)
            + jacobian.transposed_times(stiffness * (stiffness * jacobian.times(vector)))
        )
