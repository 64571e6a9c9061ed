"""What all functions in NumPy share: their outputs, and what is known of their precision."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxsaddle._engine import Array
from jaxsaddle._function._box import Box
from jaxsaddle._function._function import Mode, Precision, Traits
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._numpy._calls import Calls
from jaxsaddle._function._numpy._gradient_differences import Resolution
from jaxsaddle._function._numpy._stencils import Line
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar

_DEAR = 2**30  # In the units of `Traits.intermediates`: any call outweighs a step's own work.
_NEAR = 0.03  # Of the variables' sizes.
_NEW = 8  # A noise or a step that differs by this factor may change a verdict.


class SecondDerivatives(NamedTuple):
    """A matrix by differences, and some estimates of its error.

    Attributes:
        reach: It holds as well after a move this long.
        is_rough: The variable has met a kink or a wall.
    """

    matrix: np.ndarray
    errors: list[np.ndarray]
    reach: np.ndarray
    is_rough: np.ndarray


class NumPyFunction(abc.ABC):
    """It has the methods of ``Function`` that a solve uses, over one flat vector.

    Attributes:
        generation: It changes whenever the steps of the differences do.
        gradient_error: The norm of that of a gradient by differences.
    """

    has_jac: ClassVar[bool]
    data_size = 0
    evaluate = None  # There is no program to compile.

    def __init__(self, calls: Calls, is_rows: bool = False, is_linear: bool = False) -> None:
        self.calls, self._is_rows, self.is_linear = calls, is_rows, is_linear
        self.has_hess = bool(calls.derivatives.hess or calls.derivatives.hessp)
        self.generation, self.gradient_error = 0, 0.0
        self._residuals: tuple[Layout | None, int] = None, 0
        self._precision, self._resolution = Precision(calls.epsilon), Resolution.of_rounding(0.0)
        self._calibrated: tuple[np.ndarray, float] | None = None

    def begin(self, x: np.ndarray, box: Box) -> None:
        """Only a call shows the shapes of the residuals."""
        self._start, self.box = x, box
        if (residuals := self.residuals(x)) is not None:
            entries = residuals.entries
            self._residuals = Layout.of(entries, may_join=False), vectors.dimension(entries)

    @property
    def is_fit(self) -> bool:
        return self._residuals[0] is not None

    @property
    def resolution(self) -> Resolution:
        epsilon = self.calls.epsilon
        is_measured = self._resolution.epsilon >= epsilon
        return self._resolution if is_measured else Resolution.of_rounding(epsilon)

    @property
    def traits(self) -> Traits:
        return Traits(
            Mode.GIVEN if self.has_hess else Mode.DIFFERENCES,
            self.calls.layout,
            *self._residuals,
            np.dtype(float),
            self.resolution.epsilon,
            intermediates=_DEAR,
            has_open_loop=True,  # For all that we know.
            precision=self._precision._replace(
                rounding=self.calls.epsilon, is_differenced=not self.has_jac
            ),
        )

    @property
    def gauss_newton_error(self) -> float:
        """The share of ``JᵀJ`` below which an eigenvalue may be the error of ``J``."""
        return 16 * self.calls.epsilon + (4 * self._precision.jacobian_error) ** 2

    def value(self, x: np.ndarray) -> Any:
        return self.calls.output(x)[0]

    def aux(self, x: np.ndarray) -> Any:
        return self.calls.output(x)[1]

    def residuals(self, x: np.ndarray) -> Residuals:
        return self.calls.output(x)[2]

    def outputs(self, x: np.ndarray) -> Any:
        """The residuals of a fit, and else the value."""
        value, _, residuals = self.calls.output(x)
        return np.array([value]) if residuals is None else vectors.flatten(residuals.entries)[0]

    def output_weights(self, x: np.ndarray) -> Any:
        """The slopes of the value in the outputs."""
        if not self.is_fit:
            return np.ones(1)
        residuals = self.residuals(x)
        return residuals.flat(residuals.weighted(residuals.entries))

    @abc.abstractmethod
    def derivative(self, x: np.ndarray) -> Any:
        """The Jacobian of the outputs, as anything that has ``@`` and ``.T``."""

    @abc.abstractmethod
    def second_derivatives(
        self, x: np.ndarray, weights: np.ndarray, known: np.ndarray
    ) -> SecondDerivatives:
        """Those of the outputs' weighted sum. With the ``known`` part, they make the Hessian."""

    def forward_product(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
        return None

    def weighted_slopes(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not np.isfinite(self.value(x)):
            return np.full_like(x, math.nan)
        return self.derivative(x).T @ weights if self.is_fit else self.derivative(x)[0] * weights

    def grad(self, x: np.ndarray) -> np.ndarray:
        return self.weighted_slopes(x, self.output_weights(x))

    def value_and_grad(self, x: np.ndarray) -> tuple[Array, np.ndarray]:
        return self.value(x), self.grad(x)

    def jacobian(self, x: np.ndarray, scale: Scalar) -> tuple[Array, Residuals]:
        matrix = self.derivative(x)
        dense = matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix @ np.eye(len(x)))
        return self.residuals(x).flat_weights()[:, None] * dense * scale, self.residuals(x)

    def gauss_newton_operator(self, x: np.ndarray) -> Operator:
        matrix, weights = self.derivative(x), self.residuals(x).flat_weights()
        return lambda vector: matrix.T @ (weights**2 * (matrix @ vector))

    def hessian_operator(self, x: np.ndarray) -> Operator:
        return self.calls.hessian_operator(x)

    @abc.abstractmethod
    def line(self, x: np.ndarray) -> Line:
        """One that moves each variable by about its own scale."""

    def _near(self, x: np.ndarray) -> np.ndarray:
        return _NEAR * self.line(x).lengths

    def _is_level(self, x: np.ndarray) -> bool:
        """Whether the value is still about that of the last calibration."""
        assert self._calibrated is not None
        _, value = self._calibrated
        allowed = min(abs(value) / 2, 1e3 * self._precision.value_noise)
        return abs(self.value(x) - value) <= max(allowed, 10 * self._precision.value_noise)

    def is_calibrated_near(self, x: np.ndarray) -> bool:
        if self._calibrated is None:
            return False
        place, value = self._calibrated
        is_level = abs(self.value(x) - value) <= abs(value) / 2 + 100 * self._precision.value_noise
        return bool(np.all(np.abs(x - place) <= self._near(x)) and (is_level or self._is_rows))

    def is_trusted_at(self, x: np.ndarray) -> bool:
        """Whether a verdict here rests on no noise, and no steps, that were measured elsewhere."""
        return self.is_calibrated_near(x)

    def calibrate(self, x: np.ndarray, seeks_jumps: bool = False) -> bool:
        """Measure the noise, and choose steps for it. Whether that may change a verdict.

        Noise that was seen nearby stays, since a line can miss jumps that are far apart.
        """
        value = self.value(x)
        if not np.isfinite(value):
            return False
        before = self._assumptions(x)
        self._measure(x, self._precision.is_noisy and self._is_level(x), seeks_jumps)
        self._calibrated, after = (x, value), self._assumptions(x)
        has_changed = bool(np.any((before > _NEW * after) | (after > _NEW * before)))
        self.generation += has_changed
        return has_changed

    @abc.abstractmethod
    def _assumptions(self, x: np.ndarray) -> np.ndarray:
        """The noise and the steps on which a verdict would now rest."""

    @abc.abstractmethod
    def _measure(self, x: np.ndarray, keeps_noise: bool, seeks_jumps: bool) -> None: ...
