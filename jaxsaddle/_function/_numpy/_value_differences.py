"""First and second derivatives from values alone, with a step that suits each variable."""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsaddle._function._box import Box
from jaxsaddle._function._numpy._noise import Noise, noise_along
from jaxsaddle._function._numpy._stencils import (
    VISIBLE,
    Axis,
    Line,
    Outputs,
    along_axis,
    best_step,
    first_moves,
    length,
    moved,
)

_LONGEST = 0.1  # Of a variable's size. Even a straight line gets no longer step.
_SIZE_IN_STEPS = 30  # The size of a variable that is near zero.
_KEPT = 16  # Calibrations.
_WIDE_SPACING = 8e-3  # Of a line that looks for an adaptive solver's jumps.
_CLEAR_SLOPE = 300  # Times its error, for a forward difference to serve.
_CLEAR_RISE = 1e8  # Times the noise. A second difference needs no more.
# Steps go stale once a size, an effect or the outputs have changed by these factors.
_STALE_SIZE, _STALE_EFFECT, _STALE_OUTPUTS = 30, 100, 1e6


class Calibration(NamedTuple):
    """The steps at ``x``, and the first and second derivatives that they gave, as columns."""

    x: np.ndarray
    outputs: np.ndarray
    noise: Noise
    steps: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(x), _SIZE_IN_STEPS * self.steps)


class SecondDifferences(NamedTuple):
    """For each variable, the error of its curvature, and whether it has met a kink or a wall."""

    matrix: np.ndarray
    errors: np.ndarray
    is_rough: np.ndarray


class ValueDifferences:
    """A scalar is known by its curvature, since its slope vanishes. A vector is by its slopes."""

    def __init__(self, outputs: Outputs, box: Box, is_scalar: bool) -> None:
        self._outputs, self._box, self._is_scalar = outputs, box, is_scalar
        self.calibration: Calibration | None = None
        self._earlier: collections.deque[Calibration] = collections.deque(maxlen=_KEPT)

    def recall(self, x: np.ndarray) -> None:
        """Go back to the steps that were chosen nearest to ``x``."""
        if self._earlier:
            sizes = np.abs(x) + self._earlier[0].steps + np.finfo(float).tiny
            self.calibration = min(self._earlier, key=lambda each: length((x - each.x) / sizes))

    def calibrate(
        self, x: np.ndarray, epsilon: float, keeps_noise: bool, seeks_jumps: bool
    ) -> Calibration:
        last = self.calibration
        sizes = np.abs(x) + (not x.any()) if last is None else last.sizes(x)
        noise = noise_along(self._outputs, Line(x, sizes, self._box), epsilon)
        if last and seeks_jumps and not noise.exceeds(epsilon):
            # The steps show how far the function is smooth, so a narrow peak is not taken for one.
            line = Line(x, np.minimum(sizes, last.steps / epsilon ** (1 / 3)), self._box)
            wide = noise_along(
                self._outputs, line, epsilon, first_spacing=_WIDE_SPACING, may_lengthen=False
            )
            noise = wide if wide.exceeds(epsilon) else noise
        if last and keeps_noise and length(last.noise.levels) > length(noise.levels):
            noise = last.noise
        share = np.clip(np.nan_to_num(length(noise.levels) / length(noise.terms)), epsilon, 1e-4)
        guesses = share ** (1 / 3) * np.where(x == 0, 1, np.abs(x))
        if last is not None:  # Twice the best step shows its truncation at once.
            guesses = np.minimum(2 * last.steps, np.maximum(guesses, _LONGEST * last.sizes(x)))
            guesses = np.where(last.steps < np.abs(last.x), np.fmin(guesses, _own(x)), guesses)
        steps = np.array(
            [self._step(x, *each, noise, share, epsilon) for each in enumerate(guesses)]
        )
        slopes, bends = self._central(x, steps)
        if not self._is_scalar:  # A wild reading that no variable moves adds nothing to a change.
            is_moved = np.any((slopes != 0) | (bends != 0), axis=1)
            noise = noise._replace(levels=noise.levels * is_moved)
        self.calibration = Calibration(x, self._outputs(x), noise, steps, slopes, bends)
        self._earlier.appendleft(self.calibration)
        return self.calibration

    def _step(
        self, x: np.ndarray, index: int, guess: float, noise: Noise, share: float, epsilon: float
    ) -> float:
        lower, upper, size = self._box.lower[index], self._box.upper[index], abs(x[index])
        widest, enough = (upper - lower) / 8, share ** -(1 / 3 if self._is_scalar else 0.6)

        def trial(step: float) -> tuple[float, float]:
            centre = np.clip(x[index], lower + 3 * step, upper - 3 * step)
            places = centre + step * np.arange(-2, 3)
            table = np.array([self._outputs(moved(x, index, place)) for place in places])
            is_moved = np.any(table != table[2], axis=0)
            level = length((noise.levels + epsilon * np.abs(table).max(axis=0)) * is_moved)
            first, second = length(table[3] - table[1]) / 2, length(np.diff(table[1:4], 2, axis=0))
            thirds = np.diff(table, 3, axis=0)
            rest = length(thirds[0] + thirds[1]) + length(thirds[0] - thirds[1]) / 4
            effect = second if self._is_scalar else max(first, second)
            longest = min(_LONGEST * (size if effect > enough * level else max(size, 1)), widest)
            is_rough = rest > 1e3 * level and rest > (second + first / VISIBLE) / 8
            return (math.inf if is_rough else rest / level if rest else 0.0), longest

        shortest = min(16 * epsilon * size, widest)
        return widest and best_step(trial, 3, min(max(guess, shortest), widest), shortest)

    def _axes(self, x: np.ndarray, steps: np.ndarray) -> list[Axis]:
        moves = first_moves(x, steps, self._box)
        return [along_axis(self._outputs, x, *each, self._box) for each in enumerate(moves)]

    def _central(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, bends = zip(*(axis.derivatives() for axis in self._axes(x, steps)), strict=True)
        return np.transpose(slopes), np.transpose(bends)

    def jacobian(self, x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Given ``weights``, forward differences serve while the weighted sum slopes clearly."""
        known = self.calibration
        assert known is not None
        steps = np.maximum(known.steps, 16 * np.spacing(np.abs(x)) * (known.steps > 0))
        if weights is None:
            return self._central(x, steps)[0]
        centre, first = self._outputs(x), first_moves(x, steps, self._box)
        places = x + first
        changes = [self._outputs(moved(x, *each)) - centre for each in enumerate(places)]
        moves, noise = places - x, length(known.noise.levels)
        slopes = np.transpose(changes) / np.where(moves, moves, 1) - known.bends * moves / 2
        units = (self.rises() + noise * length(weights)) ** -0.5
        is_inside = (self._box.lower < x) & (x < self._box.upper)
        errors = np.hypot.reduce(np.abs(known.bends)) * moves**2 + noise
        doubts, is_central = length(weights) * units * errors, np.zeros(len(x), bool)
        for _ in x:  # A slope that only the doubtful columns gave goes with them.
            slope = length((weights @ slopes * moves * units)[is_inside])
            doubtful = np.flatnonzero(~(slope > _CLEAR_SLOPE * doubts) & ~is_central)
            if not len(doubtful):
                break
            for index in doubtful:
                axis = along_axis(self._outputs, x, index, first[index], self._box)
                slopes[:, index], is_central[index] = axis.derivatives()[0], True
        return slopes

    def is_stale(self, x: np.ndarray, slopes: np.ndarray) -> bool:
        known = self.calibration
        assert known is not None
        growth, noise = known.sizes(x) / known.sizes(known.x), length(known.noise.levels)
        has_shrunk = (known.steps < np.abs(known.x)) & (known.steps > 3 * _own(x))
        then = np.hypot.reduce(np.abs(known.slopes) + np.abs(known.bends) * known.steps, axis=0)
        now = np.hypot.reduce(np.abs(slopes), axis=0)
        has_woken = now * known.steps > _STALE_EFFECT * (then * known.steps + VISIBLE * noise)
        # Noise that is a share of the outputs has fallen with them.
        before = length(known.outputs)
        least = np.clip(1e3 * noise, before / _STALE_OUTPUTS, before / 30)
        has_fallen = length(self._outputs(x)) < least
        return has_fallen or bool(np.any((growth > _STALE_SIZE) | has_shrunk | has_woken))

    def rises(self) -> np.ndarray:
        """Twice what each step adds to the value, or to half the sum of squares, at a minimum."""
        known = self.calibration
        assert known is not None
        if self._is_scalar:
            return np.abs(known.bends[0]) * known.steps**2
        return np.sum((known.slopes * known.steps) ** 2, axis=0)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> SecondDifferences:
        """That of the weighted sum of the outputs."""
        known, centre = self.calibration, self._outputs(x)
        assert known is not None
        noise = length(weights * known.noise.levels)
        clarity = np.nan_to_num(self.rises() / noise)
        steps = known.steps * np.fmax(np.fmin(clarity**0.25, np.sqrt(_CLEAR_RISE / clarity)), 1)
        own = np.maximum(known.steps, 2 * _LONGEST * np.abs(x))
        steps = np.where(known.steps < np.abs(x), np.minimum(steps, own), steps)
        axes = self._axes(x, steps)
        matrix = np.diag([axis.derivatives()[1] @ weights for axis in axes])
        for i, j in itertools.combinations(np.flatnonzero(steps), 2):
            for side in (0, 1):
                moves = np.array([axes[i].moves[side], axes[j].moves[side]])
                corner = np.clip(moved(x, [i, j], x[[i, j]] + moves), *self._box)
                apart = axes[i].changes[side] + axes[j].changes[side]
                twist = self._outputs(corner) - centre - apart
                matrix[i, j] = matrix[j, i] = matrix[i, j] + weights @ twist / moves.prod() / 2

        # An entry that is all noise would pose as the curvature of a variable that has none.
        per_step = np.where(steps > 0, 1 / steps, 0)
        floor = 4 * noise * np.outer(per_step, per_step)
        near, far = np.diag(matrix), weights @ self._central(x, 2 * steps)[1]
        errors = np.diag(floor) + np.nan_to_num(np.abs(far - near)) / 3
        # Over twice the step a high power curves more, but not wildly more. A kink curves less.
        near, far, least = np.abs(near), np.abs(far), 4 * np.diag(floor)
        is_rough = (far + least < 0.7 * near) | (far > 1e4 * (near + least))
        return SecondDifferences(np.where(np.abs(matrix) <= 2 * floor, 0, matrix), errors, is_rough)


def _own(x: np.ndarray) -> np.ndarray:
    """The longest step of a variable that is not at zero."""
    return np.where(x == 0, np.inf, _LONGEST * np.abs(x))
