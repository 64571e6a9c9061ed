"""A function that is made from a problem, in the form that solvers and the verdict take."""

import abc
import dataclasses

from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array
from jaxsaddle._function import Objective
from jaxsaddle._function._function import Traits
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector


class Derived(abc.ABC):
    """It has the methods of ``Function``, over a flat vector, and knows its own Hessian."""

    problem: Problem

    @property
    def traits(self) -> Traits:
        return self.problem.traits

    @property
    def data_size(self) -> int:
        return self.problem.objective.function.data_size

    @abc.abstractmethod
    def value_and_grad(self, x: Array) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def hessian(self, x: Array, grad: Array, scale: Scalar) -> Array: ...

    @abc.abstractmethod
    def hessian_operator(self, x: Array, grad: Array) -> Operator: ...

    def value(self, x: Array) -> Array:
        return self.value_and_grad(x)[0]

    def grad(self, x: Array) -> Array:
        return self.value_and_grad(x)[1]


@dataclasses.dataclass(frozen=True)
class DerivedObjective(Objective):
    function: Derived  # type: ignore[assignment]

    @property
    def has_newton_model(self) -> bool:
        return False

    def as_constant(self) -> Objective:
        """It is no pytree, so it keeps whatever derivatives its problem has."""
        return self

    def hessian(self, x: Vector, grad: Vector | None = None, scale: Scalar = 1.0) -> Array:
        return self.function.hessian(x, self.grad(x) if grad is None else grad, scale)

    def hessian_operator(self, x: Vector, grad: Vector | None = None) -> Operator:
        return self.function.hessian_operator(x, self.grad(x) if grad is None else grad)
