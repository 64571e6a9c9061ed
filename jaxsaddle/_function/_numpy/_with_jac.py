"""A function in NumPy that comes with its derivative, whose differences give the Hessian."""

import functools
from typing import Any

import numpy as np

from jaxsaddle._function._function import SIMULATOR_EPSILON, Precision
from jaxsaddle._function._numpy._function import NumPyFunction, SecondDerivatives
from jaxsaddle._function._numpy._gradient_differences import GradientDifferences
from jaxsaddle._function._numpy._noise import noise_along
from jaxsaddle._function._numpy._stencils import Line

_ILL_CONDITIONING = 1e3  # What the soft directions may add to the decrement of mere noise.
_HARMLESS_ERROR = 1e-6  # Of the Hessian.
_NOISY = 1e-6  # Of the variables' sizes: the gradient's noise hides this much.


class WithJac(NumPyFunction):
    """Until its noise has been measured, its outputs count as right to their rounding."""

    has_jac = True

    @functools.cached_property
    def differences(self) -> GradientDifferences:
        return GradientDifferences(self.grad, self.box, self._start)

    def derivative(self, x: np.ndarray) -> Any:
        found = self.calls.derivative(x)
        return found if self.is_fit else found[None]

    def line(self, x: np.ndarray) -> Line:
        return Line(x, self.differences.units(x, self.resolution.epsilon), self.box)

    def second_derivatives(
        self, x: np.ndarray, weights: np.ndarray, known: np.ndarray
    ) -> SecondDerivatives:
        """The lack of symmetry shows the error."""
        resolution = self.resolution
        gradient = functools.partial(self.weighted_slopes, weights=weights)
        columns = self.differences.hessian(gradient, x, known, resolution)
        matrix = (columns + columns.T) / 2
        errors = [2 * (columns - columns.T), self.differences.error(resolution) * matrix]
        reach = 2 * resolution.share * self.line(x).lengths
        return SecondDerivatives(matrix, errors, reach, np.zeros(len(x), bool))

    def forward_product(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
        """The Hessian's, from one call, unless that is too coarse or the bounds are in the way."""
        if self.differences.is_central or not vector.any():
            return None
        step = self.resolution.share / np.max(np.abs(vector) / self.line(x).lengths)
        for signed in (step, -step):
            ahead = x + signed * vector
            if np.array_equal(ahead, np.clip(ahead, *self.box)):
                return (self.grad(ahead) - self.grad(x)) / signed
        return None

    def is_trusted_at(self, x: np.ndarray) -> bool:
        is_quiet = self._precision.value_noise <= SIMULATOR_EPSILON * abs(self.value(x))
        is_quiet &= self.resolution.epsilon <= 100 * self.calls.epsilon
        return is_quiet or self.is_calibrated_near(x)

    def _assumptions(self, x: np.ndarray) -> np.ndarray:
        """By their roots, since the error of a forward difference is the root of the noise."""
        rounding = (self.calls.epsilon + SIMULATOR_EPSILON) * abs(self.value(x))
        error, share = max(self.resolution.error, _HARMLESS_ERROR), self.resolution.share
        return np.array([self._precision.value_noise + rounding, error**0.5, share**0.5])

    def _measure(self, x: np.ndarray, keeps_noise: bool, seeks_jumps: bool) -> None:
        epsilon, height = self.calls.epsilon, abs(self.value(x))
        negligible = max(SIMULATOR_EPSILON, epsilon) * height
        of_value = noise_along(
            lambda x: np.array([self.value(x)]),
            self.line(x),
            epsilon,
            negligible=negligible,
            may_lengthen=epsilon < SIMULATOR_EPSILON,
        )
        found = self.differences.measure(x, epsilon, height, of_value.is_jump)
        noise = of_value.levels[0] * (of_value.levels[0] > negligible)
        if keeps_noise and noise + found.decrement < self._precision.value_noise:
            noise = self._precision.value_noise - found.decrement
            found = max(found, self._resolution, key=lambda each: each.epsilon)
        has_noisy_value = bool(noise and of_value.exceeds(epsilon))
        self._resolution = found
        self._precision = Precision(
            epsilon,
            value_noise=noise + found.decrement,
            decrement_noise=_ILL_CONDITIONING * found.decrement,
            is_noisy=keeps_noise or has_noisy_value or found.epsilon > max(_NOISY, 100 * epsilon),
        )
