"""A function in NumPy that gives only its values, whose differences give both derivatives."""

import functools
import math
from typing import Any

import numpy as np

from jaxsaddle._function._function import Precision
from jaxsaddle._function._numpy._calls import Calls
from jaxsaddle._function._numpy._function import NumPyFunction, SecondDerivatives
from jaxsaddle._function._numpy._gradient_differences import Resolution
from jaxsaddle._function._numpy._stencils import VISIBLE, Line, length
from jaxsaddle._function._numpy._value_differences import Calibration, ValueDifferences

_NEAR_STEPS = 300  # So far from where they were chosen, steps still hold.
_COARSEST = 1e-4
_LARGEST_ERROR = 0.1  # Of the Jacobian.


class WithoutJac(NumPyFunction):
    """It measures its noise before its first derivative, and again whenever its steps are stale."""

    has_jac = False

    def __init__(self, calls: Calls, is_rows: bool = False) -> None:
        super().__init__(calls, is_rows)
        self._last: tuple[np.ndarray, int, np.ndarray] | None = None
        self._record = math.inf

    @functools.cached_property
    def differences(self) -> ValueDifferences:
        return ValueDifferences(self.outputs, self.box, is_scalar=not self.is_fit)

    @property
    def _calibration(self) -> Calibration:
        assert self.differences.calibration is not None
        return self.differences.calibration

    def derivative(self, x: np.ndarray) -> Any:
        if not np.isfinite(self.value(x)):
            return np.broadcast_to(math.nan, (len(self.outputs(x)), len(x)))
        last = self._last
        if last is None or last[1] != self.generation or not np.array_equal(last[0], x):
            matrix = self._differenced(x)
            last = self._last = x, self.generation, matrix
        return last[2]

    def _differenced(self, x: np.ndarray) -> np.ndarray:
        """Only a record renews the steps, since a failed trial can lie anywhere.

        Rows have no records, so they keep the steps of each place.
        """
        differences, value = self.differences, self.value(x)
        is_record, self._record = self._is_rows or value < self._record, min(self._record, value)
        if self._is_rows:
            differences.recall(x)
        if differences.calibration is not None:
            is_forward = self.calls.derivatives.jac == "2-point"
            matrix = differences.jacobian(x, self.output_weights(x) if is_forward else None)
            if not (is_record and differences.is_stale(x, matrix)):
                return matrix
        self.calibrate(x)
        return self._calibration.slopes

    def line(self, x: np.ndarray) -> Line:
        return Line(x, self._calibration.sizes(x), self.box)

    def second_derivatives(
        self, x: np.ndarray, weights: np.ndarray, known: np.ndarray
    ) -> SecondDerivatives:
        matrix, errors, is_rough = self.differences.hessian(x, weights)
        reach = np.minimum(1e-3 * self._calibration.steps, 1e-7 * np.abs(x))
        return SecondDerivatives(matrix, [np.sqrt(np.outer(errors, errors))], reach, is_rough)

    def _near(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(super()._near(x), _NEAR_STEPS * self._calibration.steps)

    def _assumptions(self, x: np.ndarray) -> np.ndarray:
        noise = self._precision.value_noise + self.calls.epsilon * abs(self.value(x))
        known = self.differences.calibration
        return np.append(0 * x if known is None else known.steps, noise * (not self._is_rows))

    def _measure(self, x: np.ndarray, keeps_noise: bool, seeks_jumps: bool) -> None:
        epsilon = self.calls.epsilon
        known = self.differences.calibrate(x, epsilon, keeps_noise, seeks_jumps and not keeps_noise)
        self.generation += 1
        levels, rises = known.noise.levels, np.nan_to_num(self.differences.rises())
        noise = length(self.output_weights(x) * levels)
        if self.is_fit:
            noise += length(self.residuals(x).flat_weights() * levels) ** 2
        is_felt = np.any((known.slopes != 0) | (known.bends != 0), axis=0)
        is_inside = is_felt & (self.box.lower < x) & (x < self.box.upper)
        self.gradient_error = 2 * noise * length(1 / known.steps[is_inside])

        # In balanced units, the error of the slopes is a share of the point's length.
        is_clear = is_felt & (rises > VISIBLE * noise)
        effects, steps = np.sqrt(rises[is_clear]), known.steps[is_clear]
        extent = max(length(x[is_clear] / steps * effects), abs(self.value(x)) ** 0.5)
        hidden = np.nan_to_num(noise * length(1 / effects) / extent)
        self._resolution = Resolution.of_rounding(max(min(hidden, _COARSEST), epsilon))
        of_columns = np.array([length(levels * (each != 0)) for each in known.slopes.T[is_clear]])
        self._precision = Precision(
            epsilon,
            value_noise=noise,
            decrement_noise=4 * noise,
            jacobian_error=min(length(of_columns / effects), _LARGEST_ERROR) * self.is_fit,
            is_noisy=known.noise.exceeds(epsilon),
        )
