"""A function in NumPy with its first derivative, given or by differences, and its precision."""

import functools
import math
from typing import Any

import numpy as np

from jaxsaddle._engine import Array
from jaxsaddle._function._box import Box
from jaxsaddle._function._function import SIMULATOR_EPSILON, Mode, Precision, Traits
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._numpy._calls import Calls
from jaxsaddle._function._numpy._gradient_differences import GradientDifferences, Resolution
from jaxsaddle._function._numpy._noise import noise_along
from jaxsaddle._function._numpy._stencils import Line, length
from jaxsaddle._function._numpy._value_differences import Calibration, ValueDifferences
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar

_DEAR = 2**30  # In the units of `Traits.intermediates`: any call outweighs a step's own work.
_ILL_CONDITIONING = 1e3  # What the soft directions may add to the decrement of mere noise.
_NEAR = 0.03  # Of the variables' sizes.
_NEW = 8  # A noise or a step that differs by this factor may change a verdict.


class NumPyFunction:
    """It has the methods of ``Function`` that a solve uses, over one flat vector.

    It takes its outputs to be right to their rounding, until ``calibrate`` has measured them.

    Attributes:
        generation: It changes whenever the steps of the differences do.
        gradient_error: The norm of that of a gradient by differences.
    """

    data_size = 0
    evaluate = None  # There is no program to compile.

    def __init__(self, calls: Calls, is_rows: bool = False, is_linear: bool = False) -> None:
        self.calls, self._is_rows, self.is_linear = calls, is_rows, is_linear
        self.has_jac = not isinstance(calls.derivatives.jac, str)
        self.has_hess = bool(calls.derivatives.hess or calls.derivatives.hessp)
        self.generation, self.gradient_error = 0, 0.0
        self._residuals: tuple[Layout | None, int] = None, 0
        self._precision, self._resolution = Precision(calls.epsilon), Resolution.of_rounding(0.0)
        self._calibrated: tuple[np.ndarray, float] | None = None
        self._differenced: tuple[np.ndarray, int, np.ndarray] | None = None
        self._record = math.inf

    def begin(self, x: np.ndarray, box: Box) -> None:
        """Only a call shows the shapes of the residuals."""
        self._start, self.box = x, box
        if (residuals := self.residuals(x)) is not None:
            entries = residuals.entries
            self._residuals = Layout.of(entries, may_join=False), vectors.dimension(entries)
        self.value_differences = ValueDifferences(self.outputs, box, is_scalar=not self.is_fit)

    @functools.cached_property
    def gradient_differences(self) -> GradientDifferences:
        return GradientDifferences(self.grad, self.box, self._start)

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
            precision=Precision(self.calls.epsilon, not self.has_jac, *self._precision[2:]),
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

    def derivative(self, x: np.ndarray) -> Any:
        """The Jacobian of the outputs, as anything that has ``@`` and ``.T``."""
        if self.has_jac or not np.isfinite(self.value(x)):
            found = self.calls.derivative(x)
            return found if self.is_fit else found[None]
        last = self._differenced
        if last is None or last[1] != self.generation or not np.array_equal(last[0], x):
            matrix = self._by_differences(x)
            last = self._differenced = x, self.generation, matrix
        return last[2]

    def _by_differences(self, x: np.ndarray) -> np.ndarray:
        """Only a record renews the steps, since a failed trial can lie anywhere.

        Rows have no records, so they keep the steps of each place.
        """
        differences, value = self.value_differences, self.value(x)
        is_record, self._record = self._is_rows or value < self._record, min(self._record, value)
        if self._is_rows:
            differences.recall(x)
        if differences.calibration is not None:
            is_forward = self.calls.derivatives.jac == "2-point"
            matrix = differences.jacobian(x, self.output_weights(x) if is_forward else None)
            if not (is_record and differences.is_stale(x, matrix)):
                return matrix
        self.calibrate(x)
        return self.calibration.slopes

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

    @property
    def calibration(self) -> Calibration:
        assert self.value_differences.calibration is not None
        return self.value_differences.calibration

    def line(self, x: np.ndarray, seed: int = 0) -> Line:
        if not self.has_jac:
            return Line(x, self.calibration.sizes(x), self.box, seed)
        return Line(x, self.gradient_differences.units(x, self.resolution.epsilon), self.box, seed)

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
        reach = _NEAR * self.line(x).lengths
        reach = reach if self.has_jac else np.minimum(reach, 300 * self.calibration.steps)
        is_level = abs(self.value(x) - value) <= abs(value) / 2 + 100 * self._precision.value_noise
        return bool(np.all(np.abs(x - place) <= reach) and (is_level or self._is_rows))

    def is_trusted_at(self, x: np.ndarray) -> bool:
        """Whether a verdict here rests on no noise, and no steps, that were measured elsewhere."""
        is_quiet = self._precision.value_noise <= SIMULATOR_EPSILON * abs(self.value(x))
        is_quiet &= self.resolution.epsilon <= 100 * self.calls.epsilon
        return (self.has_jac and is_quiet) or self.is_calibrated_near(x)

    def calibrate(self, x: np.ndarray, seeks_jumps: bool = False) -> bool:
        """Measure the noise, and choose steps for it. Whether that may change a verdict.

        Noise that was seen nearby stays, since a line can miss jumps that are far apart.
        """
        value = self.value(x)
        if not np.isfinite(value):
            return False
        before, keeps_noise = self._measures(x), self._precision.is_noisy and self._is_level(x)
        if self.has_jac:
            self._measure_given(x, keeps_noise)
        else:
            self._measure_differences(x, keeps_noise, seeks_jumps and not keeps_noise)
        self._calibrated, after = (x, value), self._measures(x)
        has_changed = bool(np.any((before > _NEW * after) | (after > _NEW * before)))
        self.generation += has_changed or not self.has_jac
        return has_changed

    def _measures(self, x: np.ndarray) -> np.ndarray:
        noise = self._precision.value_noise + self.calls.epsilon * abs(self.value(x))
        if self.has_jac:  # The error of a difference is the root of what it rests on.
            noise += SIMULATOR_EPSILON * abs(self.value(x))
            return np.array(
                [noise, max(self.resolution.error, 1e-6) ** 0.5, self.resolution.share**0.5]
            )
        known = self.value_differences.calibration
        return np.append(0 * x if known is None else known.steps, noise * (not self._is_rows))

    def _measure_given(self, x: np.ndarray, keeps_noise: bool) -> None:
        line, epsilon, height = self.line(x), self.calls.epsilon, abs(self.value(x))
        negligible = max(SIMULATOR_EPSILON, epsilon) * height
        of_value = noise_along(
            lambda x: np.array([self.value(x)]),
            line,
            epsilon,
            negligible=negligible,
            may_lengthen=epsilon < SIMULATOR_EPSILON,
        )
        found = self.gradient_differences.measure(x, epsilon, height, of_value.is_jump)
        noise = of_value.levels[0] * (of_value.levels[0] > negligible)
        if keeps_noise and noise + found.decrement < self._precision.value_noise:
            noise = self._precision.value_noise - found.decrement
            found = max(found, self._resolution, key=lambda each: each.epsilon)
        self._resolution = found
        is_noisy = (
            keeps_noise
            or bool(noise and of_value.exceeds(epsilon))
            or found.epsilon > max(1e-6, 100 * epsilon)
        )
        of_slopes = _ILL_CONDITIONING * found.decrement
        self._precision = Precision(
            epsilon, False, noise + found.decrement, of_slopes, 0.0, is_noisy
        )

    def _measure_differences(self, x: np.ndarray, keeps_noise: bool, seeks_jumps: bool) -> None:
        epsilon = self.calls.epsilon
        known = self.value_differences.calibrate(x, epsilon, keeps_noise, seeks_jumps)
        levels, rises = known.noise.levels, np.nan_to_num(self.value_differences.rises())
        noise = length(self.output_weights(x) * levels)
        if self.is_fit:
            noise += length(self.residuals(x).flat_weights() * levels) ** 2
        is_felt = np.any((known.slopes != 0) | (known.bends != 0), axis=0)
        is_inside = is_felt & (self.box.lower < x) & (x < self.box.upper)
        self.gradient_error = 2 * noise * length(1 / known.steps[is_inside])

        # In balanced units: the error of the slopes, beside the point or the way to its bends.
        is_clear = is_felt & (rises > 16 * noise)
        rises, steps = rises[is_clear], known.steps[is_clear]
        extent = max(length(x[is_clear] / steps * np.sqrt(rises)), abs(self.value(x)) ** 0.5)
        hidden = np.nan_to_num(noise * length(rises**-0.5) / extent)
        self._resolution = Resolution.of_rounding(max(min(hidden, 1e-4), epsilon))
        of_columns = (length(levels * (column != 0)) for column in known.slopes.T[is_clear])
        jacobian_error = length(np.fromiter(of_columns, float) / np.sqrt(rises)) * self.is_fit
        self._precision = Precision(
            epsilon, True, noise, 4 * noise, min(jacobian_error, 0.1), known.noise.exceeds(epsilon)
        )
