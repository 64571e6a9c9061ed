"""A given derivative against the values, by Simpson's rule along a random line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsaddle._function._function import SIMULATOR_EPSILON
from jaxsaddle._function._numpy._function import NumPyFunction
from jaxsaddle._function._numpy._noise import noise_along
from jaxsaddle._function._numpy._stencils import VISIBLE, Line, Outputs, length
from jaxsaddle._function._numpy._with_jac import WithJac

# Of the change along the line. Steps can do with a rough derivative, but a verdict cannot.
GROSS, FINE = 0.05, 2e-3
_OF_MATRIX = 0.02  # A fit's gradient has its own check, so its Jacobian needs no finer one.
_SHORTEST, _LONGEST = 1e-7, 2e-3  # Spacings. A variable's scale may be far below its size.
_CLEAR = 300  # Times what excuses a miss: the change that a line aims for.


class _Comparison(NamedTuple):
    """For each output: how far its change misses that by the slopes, and what may excuse that.

    ``slope_error`` is the miss, with its sign, over the ``spacing``.
    """

    miss: np.ndarray
    change: np.ndarray
    bend: np.ndarray
    excuse: np.ndarray
    slope_error: np.ndarray
    spacing: float


class _Check(NamedTuple):
    """``slopes(x, move)`` gives the derivative of the ``outputs`` times the move."""

    outputs: Outputs
    slopes: Callable[[np.ndarray, np.ndarray], np.ndarray]
    epsilon: float
    is_wrong: Callable[[_Comparison], np.ndarray]
    floor: float = 0.0
    spacing: float = _SHORTEST

    def failures(self, line: Line) -> np.ndarray:
        """A miss counts only if it grows with the line, as noise and jumps do not."""
        first = self._compared(line, self.spacing, 0.0)
        if not (is_wrong := self.is_wrong(first)).any():
            return is_wrong
        noise = noise_along(self.outputs, line, self.epsilon).levels
        again = self._compared(line, 4 * first.spacing, noise)
        size = np.abs if is_wrong.ndim else length
        is_steady = size(again.slope_error - first.slope_error) <= size(first.slope_error) / 4
        return is_wrong & self.is_wrong(again) & is_steady

    def _compared(self, line: Line, spacing: float, noise: np.ndarray | float) -> _Comparison:
        may_lengthen = True
        for _ in range(8):
            points = line.points(spacing, (-1, 0, 1))
            move = (points[2] - points[0]) / 2
            behind, centre, ahead = (self.slopes(point, move) for point in points)
            first, last = self.outputs(points[0]), self.outputs(points[2])
            sizes, truncation = np.abs(behind) + np.abs(ahead), np.abs(behind - 2 * centre + ahead)
            rounding = self.epsilon * (np.abs(first) + sizes / spacing)
            excuse = VISIBLE * (rounding + noise) + self.floor
            seen = max(length(sizes), length(last - first))
            if not length(truncation) <= length(sizes) / 100 + length(excuse):
                spacing, may_lengthen = spacing / 64, False
            elif may_lengthen and seen < _CLEAR / 16 * length(excuse) and spacing < _LONGEST:
                spacing *= 16
            else:
                change = (behind + 4 * centre + ahead) / 3
                miss, bend = last - first - change, np.abs(ahead - behind)
                excuse = excuse + truncation
                return _Comparison(
                    np.abs(miss), np.abs(change), bend, excuse, miss / spacing, spacing
                )
        none = np.zeros_like(first)
        return _Comparison(none, none, none, none, none, spacing)


def _as_a_whole(tolerance: float) -> Callable[[_Comparison], np.ndarray]:
    def is_wrong(found: _Comparison) -> np.ndarray:
        allowed = max(tolerance, _OF_MATRIX) * length(found.change) + length(found.excuse)
        return np.asarray(length(found.miss) > allowed)

    return is_wrong


def _of_jacobian(function: NumPyFunction, is_wrong: Callable[[_Comparison], np.ndarray]) -> _Check:
    def slopes(x: np.ndarray, move: np.ndarray) -> np.ndarray:
        return function.derivative(x) @ move

    return _Check(function.outputs, slopes, function.calls.epsilon, is_wrong)


def _lines(function: NumPyFunction, x: np.ndarray) -> list[Line]:
    """The steep slope of a variable on its bound would hide the errors of the others."""
    line, (lower, upper) = function.line(x), function.box
    groups = (lower < x) & (x < upper), (lower < upper) & ((x == lower) | (x == upper))
    return [line._replace(lengths=line.lengths * group) for group in groups if group.any()]


def _spacing_for(function: WithJac, line: Line, change: float) -> float:
    """That over which the slope, or else the last Hessian, changes the value so much."""
    by_slope = change / length(line.lengths * function.grad(line.x))
    by_curvature = np.sqrt(change) / length(line.lengths * function.differences.stiffness)
    spacing = np.nan_to_num(np.fmin(by_slope, by_curvature), posinf=_LONGEST / 64)
    return np.clip(spacing, _SHORTEST, _LONGEST)


def has_wrong_jac(function: NumPyFunction, x: np.ndarray, tolerance: float) -> bool:
    """A slope may be off by as much as would gain less than a simulator's value can show."""
    if not (isinstance(function, WithJac) and np.isfinite(function.grad(x)).any()):
        return False
    epsilon = function.calls.epsilon
    floor = VISIBLE * max(SIMULATOR_EPSILON, epsilon) * abs(function.value(x))

    def is_wrong(found: _Comparison) -> np.ndarray:
        harmless = 2 * np.sqrt(floor * found.bend)
        return found.miss > tolerance * found.change + found.excuse + harmless

    def slope(x: np.ndarray, move: np.ndarray) -> np.ndarray:
        return np.array([function.grad(x) @ move])

    def value(x: np.ndarray) -> np.ndarray:
        return np.array([function.value(x)])

    def checks(line: Line) -> list[_Check]:
        of_value = _Check(
            value, slope, epsilon, is_wrong, floor, _spacing_for(function, line, _CLEAR * floor)
        )
        return [of_value] + [_of_jacobian(function, _as_a_whole(tolerance))] * function.is_fit

    return any(check.failures(line).any() for line in _lines(function, x) for check in checks(line))


def has_wrong_hess(function: NumPyFunction, x: np.ndarray, tolerance: float) -> bool:
    if not (function.has_hess and np.isfinite(function.grad(x)).all()):
        return False
    line = function.line(x)
    check = _Check(
        lambda x: line.lengths * function.grad(x),
        lambda x, move: line.lengths * function.hessian_operator(x)(move),
        function.calls.epsilon,
        _as_a_whole(tolerance),
    )
    return bool(check.failures(line))


def wrong_rows(function: NumPyFunction, x: np.ndarray) -> np.ndarray:
    is_wrong = np.zeros(len(function.outputs(x)), bool)
    if function.has_jac and not function.is_linear and np.isfinite(function.value(x)):
        check = _of_jacobian(function, lambda c: c.miss > FINE * c.change + c.excuse)
        for line in _lines(function, x):
            is_wrong |= check.failures(line)
    return is_wrong
