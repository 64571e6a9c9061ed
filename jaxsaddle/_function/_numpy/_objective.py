"""The objective of a function in NumPy, which spares its calls and checks its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._engine import Array
from jaxsaddle._function._numpy._agreement import has_wrong_hess, has_wrong_jac, wrong_rows
from jaxsaddle._function._numpy._calls import Calls
from jaxsaddle._function._numpy._curvature import Curvature
from jaxsaddle._function._numpy._function import NumPyFunction
from jaxsaddle._function._numpy._rows import NumPyRows
from jaxsaddle._function._numpy._with_jac import WithJac
from jaxsaddle._function._numpy._without_jac import WithoutJac
from jaxsaddle._function._objective import Objective, require_hessian_memory
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector


class Disagreement(NamedTuple):
    """The given derivatives that the values refute."""

    of_jac: bool
    rows: np.ndarray

    def __bool__(self) -> bool:
        return self.of_jac or bool(self.rows.any())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NumPyObjective(Objective):
    function: NumPyFunction  # type: ignore[assignment]
    curvature: Curvature = dataclasses.field(kw_only=True)

    @staticmethod
    def of(calls: Calls) -> "NumPyObjective":
        function = WithoutJac(calls) if isinstance(calls.derivatives.jac, str) else WithJac(calls)
        return NumPyObjective(function, curvature=Curvature(function))

    @property
    def curvature_error(self) -> float:
        return max(self.curvature.error * self.by_differences, 16 * self.function.calls.epsilon)

    @property
    def is_rough(self) -> bool:
        return self.curvature.is_rough

    def affords(self, evaluations: Any) -> bool:
        """The function counts its own calls."""
        return not self.function.calls.is_exhausted

    def without_constraints(self) -> Objective:
        """Forward differences of a gradient are too coarse for the verdict on a chart."""
        if self.function.has_jac:
            return super().without_constraints()
        return dataclasses.replace(self, constraints=None)

    def value(self, x: Vector) -> Array:
        return self.function.value(self.inside(x))

    def newton_model(self, x: Array) -> tuple[Array, Array, Array]:
        return *self.value_and_grad(x), self.hessian(x)

    def gauss_newton_model(self, x: Any) -> tuple[Array, Array, Array]:
        matrix = self.function.jacobian(x, 1.0)[0]
        return *self.value_and_grad(x), matrix.T @ matrix

    def hessian(self, x: Vector, grad: Vector | None = None, scale: Scalar = 1.0) -> Array:
        if not self.by_differences:
            return super().hessian(x, grad, scale)
        require_hessian_memory(x)
        return np.reshape(scale, (-1, 1)) * self.curvature.matrix(self.inside(x)) * scale

    def hessian_operator(self, x: Vector, grad: Vector | None = None) -> Operator:
        general = super().hessian_operator(x, grad)
        return self.curvature.operator(self.inside(x), general) if self.by_differences else general

    def _row_parts(self) -> list[NumPyFunction]:
        rows = self.constraints and self.constraints.function
        return rows.parts if isinstance(rows, NumPyRows) else []

    def recalibrate(self, x: np.ndarray, has_passed: bool) -> bool:
        """Measure the noise where a verdict may rest on a wrong one. Whether it may change now."""
        differenced = [part for part in self._row_parts() if isinstance(part, WithoutJac)]
        for part in differenced:  # Its steps may be those of a point that a verdict tried.
            part.differences.recall(x)
        functions = [self.function, *differenced]
        doubted = [each for each in functions if not (has_passed and each.is_trusted_at(x))]
        changes = [each.calibrate(x, seeks_jumps=not has_passed) for each in doubted]
        return (not has_passed and self.measure_rows(x)) or any(changes)

    def measure_rows(self, x: np.ndarray) -> bool:
        rows = self.constraints and self.constraints.function
        return isinstance(rows, NumPyRows) and rows.measure_noise(x)

    def refine(self) -> bool:
        """Take central differences of the gradient from now on. Whether that is new."""
        function = self.function
        if not (isinstance(function, WithJac) and self.by_differences) or self.constraints:
            return False
        was_central, function.differences.is_central = function.differences.is_central, True
        function.generation += not was_central
        return not was_central

    def disagreement(self, x: np.ndarray, tolerance: float) -> Disagreement:
        rows = [wrong_rows(part, x) for part in self._row_parts()]
        of_jac = has_wrong_jac(self.function, x, tolerance)
        return Disagreement(of_jac, np.concatenate([np.zeros(0, bool), *rows]))

    def drops_wrong_hess(self, x: np.ndarray, tolerance: float) -> bool:
        """Differences of the gradient take the place of one that the gradient refutes."""
        if is_wrong := has_wrong_hess(self.function, x, tolerance):
            self.function.has_hess = False
        return is_wrong
