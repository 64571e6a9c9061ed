"""The Hessian from gradients, with one call for each variable.

Each step is one ``share`` of its variable's unit. Once a Hessian is known, the units make all
curvatures alike, so a variable with an offset, or at zero, gets the step that the others get.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsaddle._function._box import Box
from jaxsaddle._function._numpy._noise import FIRST_SPACING, noise_along
from jaxsaddle._function._numpy._stencils import (
    Line,
    Outputs,
    along_axis,
    best_step,
    first_moves,
    length,
    moved,
)

_KEPT_SIZE = 1e-3  # Of its largest so far, for a variable on its way to zero.
_COARSEST = 1e-3
_MOST_PASSES = 4


class Resolution(NamedTuple):
    """What the noise of the gradient allows.

    Attributes:
        epsilon: The share of the units that it hides.
        share: That of the best forward step.
        error: The share of the Hessian that this step gets wrong.
        decrement: Newton's, for a gradient that is all noise and a Hessian that is well balanced.
    """

    epsilon: float
    share: float
    error: float
    decrement: float = 0.0

    @staticmethod
    def of_rounding(epsilon: float) -> "Resolution":
        return Resolution(epsilon, epsilon**0.5, 8 * epsilon**0.5)


def _typical(sizes: np.ndarray) -> float:
    """The upper quartile, by logarithms, since many variables may be zero but for rounding."""
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    if not len(sizes):
        return 0.0
    return np.exp(np.quantile(np.log(np.maximum(sizes, 1e-8 * sizes.max())), 0.75))


class GradientDifferences:
    """The slopes at the ``start`` tell a variable with a small unit from one that is near zero."""

    def __init__(self, gradient: Outputs, box: Box, start: np.ndarray) -> None:
        self._gradient, self._box, self._largest = gradient, box, np.abs(start)
        slopes = np.abs(gradient(start))
        by_slope = (_typical(self._largest * slopes) or math.inf) / slopes
        self._floors = np.where(by_slope > 0, by_slope, math.inf)
        self.stiffness = np.zeros_like(start)  # The roots of the last Hessian's diagonal.
        self.is_central = False
        # A variable that starts at zero has no size, and its first small moves give it none.
        self._largest = np.where(start == 0, self.units(start, 1.0), self._largest)

    def units(self, x: np.ndarray, epsilon: float) -> np.ndarray:
        sizes, spread = np.maximum(np.abs(x), _KEPT_SIZE * self._largest), epsilon**-0.25
        guesses = np.maximum(sizes, np.minimum(_typical(sizes) or 1, self._floors))
        extent = _typical(sizes * self.stiffness) or _typical(guesses * self.stiffness)
        longest = np.where(sizes > 0, guesses * spread, math.inf)
        balanced = np.clip(extent / self.stiffness, np.abs(x) / spread**2.5, longest)
        return np.where(self.stiffness > 0, balanced, guesses)

    def measure(self, x: np.ndarray, epsilon: float, height: float, has_jump: bool) -> Resolution:
        """Sizes that the noise hides are taken for zeros, and grow toward 1.

        A jump in the gradient is a kink, and no noise, unless the value ``has_jump`` too.
        """
        for _ in range(_MOST_PASSES):
            units = self.units(x, epsilon)
            found = self._measured(Line(x, units, self._box), epsilon, height, has_jump)
            if found.error < 1 or units.min() >= 1:
                break
            self._largest = np.maximum(self._largest, np.minimum(1e4 * units, 1) / _KEPT_SIZE)
            self.stiffness = np.zeros_like(x)
        return found

    def _measured(self, line: Line, epsilon: float, height: float, has_jump: bool) -> Resolution:
        def slopes(x: np.ndarray) -> np.ndarray:
            return self._gradient(x) * line.lengths * (self._box.lower < self._box.upper)

        found = noise_along(slopes, line, epsilon, height=height, counts_jumps=has_jump)
        noise, curvatures = length(found.levels), {}

        def trial(share: float) -> tuple[float, float]:
            behind, centre, ahead = map(slopes, line.points(share, (-1, 0, 1)))
            change, bend = length(ahead - behind) / 2, length(ahead - 2 * centre + behind)
            curvatures[share] = max(change / share, length(centre))
            is_rough = bend > 1e3 * noise and bend > change / 8
            longest = min(8 * (noise / curvatures[share]) ** 0.5, 0.1)
            return (math.inf if is_rough else bend / noise), longest

        if not 0 < noise < math.inf:
            return Resolution.of_rounding(epsilon)
        share = best_step(trial, 2, FIRST_SPACING, 1e-14)
        curvature = curvatures[min(curvatures, key=lambda tried: abs(math.log(tried / share)))]
        if not 0 < curvature < math.inf:
            return Resolution.of_rounding(epsilon)
        hidden = noise / curvature
        share = min(share, 4 * hidden**0.5)
        decrement = noise * hidden * len(line.x) ** 0.5
        return Resolution(
            min(max(hidden, epsilon), _COARSEST), share, 8 * hidden / share, decrement
        )

    def error(self, resolution: Resolution) -> float:
        return 4 * (resolution.error / 4) ** (4 / 3) if self.is_central else resolution.error

    def hessian(
        self, gradient: Outputs, x: np.ndarray, known: np.ndarray, resolution: Resolution
    ) -> np.ndarray:
        """The Jacobian of this ``gradient``, which with the ``known`` part makes the Hessian.

        A column is taken again if the curvatures show that its step was far off.
        """
        share = resolution.share
        if self.is_central:
            share *= max((resolution.error / 8) ** (-1 / 3) / 3, 1)
        self._largest = np.maximum(self._largest, np.abs(x))
        is_free, slack = (
            self._box.lower < self._box.upper,
            math.e * (resolution.error / 8) ** (-1 / 3),
        )
        matrix, taken = np.zeros((len(x), len(x))), np.zeros_like(x)
        for _ in range(_MOST_PASSES):
            steps = share * self.units(x, resolution.epsilon)
            is_off = is_free & ~((taken < slack * steps) & (steps < slack * taken))
            moves = first_moves(x, steps, self._box)
            for index in np.flatnonzero(is_off).tolist():
                matrix[:, index] = self._column(gradient, x, index, moves[index])
            taken = np.where(is_off, steps, taken)
            curvatures = np.abs(np.diag(matrix)) + np.abs(np.diag(known))
            self.stiffness = np.where(curvatures < math.inf, np.sqrt(curvatures), 0)
        return np.where(is_free[:, None], matrix, 0)

    def _column(self, gradient: Outputs, x: np.ndarray, index: int, move: float) -> np.ndarray:
        if not self.is_central:
            place = x[index] + move
            column = (gradient(moved(x, index, place)) - gradient(x)) / (place - x[index])
            if np.isfinite(column).all():
                return column
        return along_axis(gradient, x, index, move, self._box).derivatives()[0]
