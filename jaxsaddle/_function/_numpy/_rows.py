"""Several constraints in NumPy as one function, each with its own ``jac`` or differences."""

from typing import Any, NamedTuple

import numpy as np

from jaxsaddle._function._function import Mode, Precision, Traits
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._numpy._function import NumPyFunction
from jaxsaddle._function._numpy._noise import noise_along
from jaxsaddle._function._numpy._stencils import length
from jaxsaddle._function._numpy._without_jac import WithoutJac
from jaxsaddle._function._objective import Objective
from jaxsaddle.linalg._vectors import Operator, Scalar

_NOISIEST = 1e-6  # Of a row's terms. With more, a success would promise too little.


class NumPyRows:
    """It has the methods of ``Function`` that constraints use."""

    evaluate = None

    def __init__(self, parts: list[NumPyFunction]) -> None:
        self.parts, self._noise = parts, 0.0
        self._ends = np.cumsum([part.traits.residual_count for part in parts])

    def measure_noise(self, x: np.ndarray) -> bool:
        """Whether it is much more than was known. The rows can be met only as well as it allows."""
        before = self.traits.epsilon
        for part in self.parts:
            if not part.is_linear and np.isfinite(part.derivative(x) @ x).all():
                noise = noise_along(part.outputs, part.line(x), part.calls.epsilon)
                if noise.exceeds(part.calls.epsilon):
                    share = length(noise.levels) / length(noise.terms)
                    self._noise = max(self._noise, min(share, _NOISIEST))
        return self.traits.epsilon > 8 * before

    @property
    def traits(self) -> Traits:
        each = [part.traits for part in self.parts]
        precisions = [traits.precision for traits in each if traits.precision]
        rounding = max(self._noise, *(precision.rounding for precision in precisions))
        error = max(precision.jacobian_error for precision in precisions)
        precision = Precision(rounding, jacobian_error=error)
        return each[0]._replace(
            residual_count=int(self._ends[-1]), epsilon=rounding, precision=precision
        )

    def residuals(self, x: np.ndarray) -> Residuals:
        return Residuals(np.concatenate([part.outputs(x) for part in self.parts]), None)

    def jacobian(self, x: np.ndarray, scale: Scalar) -> tuple[np.ndarray, Residuals]:
        return np.vstack([part.jacobian(x, scale)[0] for part in self.parts]), self.residuals(x)

    def residual_change(self, x: np.ndarray) -> Operator:
        blocks = [part.derivative(x) for part in self.parts]
        return lambda vector: np.concatenate([block @ vector for block in blocks])

    def combined(self, factors: np.ndarray) -> "_Sum":
        terms = zip(self.parts, np.split(factors, self._ends[:-1]), strict=True)
        traits = self.traits._replace(mode=Mode.GIVEN)
        return _Sum([(part, own) for part, own in terms if own.any()], traits)


class _Sum(NamedTuple):
    """That of some multiples of the rows."""

    terms: list[tuple[NumPyFunction, np.ndarray]]
    traits: Traits

    def grad(self, x: np.ndarray) -> Any:
        return sum((part.weighted_slopes(x, own) for part, own in self.terms), 0 * x)

    def value_and_grad(self, x: np.ndarray) -> tuple[Any, Any]:
        return sum((own @ part.outputs(x) for part, own in self.terms), np.float64(0)), self.grad(x)

    def hessian_operator(self, x: np.ndarray) -> Operator:
        """By differences of the gradient where that is given, and else of the values."""
        operators: list[Operator] = []
        for part, own in self.terms:
            if isinstance(part, WithoutJac) and np.isfinite(part.derivative(x)).all():
                part.differences.recall(x)
                operators.append(part.differences.hessian(x, own).matrix.dot)
            elif not part.is_linear:
                term: Any = _Sum([(part, own)], part.traits)
                is_bounded = np.isfinite(part.box).any()
                operators.append(
                    Objective(term, part.box if is_bounded else None).hessian_operator(x)
                )
        return lambda vector: sum((each(vector) for each in operators), 0 * vector)
