"""The noise of a function: what a cubic leaves of it along a short line (Moré and Wild, 2011).

What curvature or a kink leaves shrinks with the line. Only what stays the same is noise.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsaddle._function._numpy._stencils import VISIBLE, Line, Outputs, length

FIRST_SPACING = 3e-5
_NODES = np.array([-2.93, -2.17, -1, 0, 1, 1.79, 3.11])  # Even ones could sample a wave as a line.
_BEYOND_CUBIC = np.linalg.qr(np.vander(_NODES, 4), mode="complete")[0][:, 4:]
_BESIDE = 3.5  # Spacings. A line so far off does not pass through the point.
_FACTOR = 16  # From one line to the next.
_MOST_LINES = 9
_ROUNDINGS = 256  # Of the terms. So little needs no second line.
_SMALL = 0.03  # Of the outputs. More may be a feature that is narrow beside the variables' sizes.
_SMALL_JUMP = 0.01  # Of the terms. An adaptive solver jumps so where it changes its steps.


class Noise(NamedTuple):
    """For each output, a standard deviation, and the size of its terms. It may be one jump."""

    levels: np.ndarray
    terms: np.ndarray
    is_jump: bool = False

    def exceeds(self, epsilon: float) -> bool:
        """Whether it is far beyond the rounding of the terms."""
        return bool(length(self.levels) > VISIBLE * _ROUNDINGS * epsilon * length(self.terms))


class _Scatter(NamedTuple):
    """If it ``is_coarse``, the outputs repeat: the line is shorter than their resolution."""

    noise: Noise
    size: float
    table: np.ndarray
    is_coarse: bool


def _scatter(
    outputs: Outputs, points: list[np.ndarray], spacing: float, epsilon: float
) -> _Scatter:
    table = np.array([outputs(point) for point in points])
    rests = _BEYOND_CUBIC.T @ (table - table[len(table) // 2])
    levels = np.hypot.reduce(rests, axis=0) / len(rests) ** 0.5
    slopes = np.maximum(np.ptp(table, axis=0) - 6 * levels, 0) / (spacing * np.ptp(_NODES))
    terms = np.abs(table).max(axis=0) + slopes
    repeats = np.sum(np.all(table[1:] == table[:-1], axis=1))
    noise = Noise(np.maximum(levels, epsilon * terms / 2), terms)
    return _Scatter(noise, length(levels), table, bool(repeats >= 2))


def noise_along(
    outputs: Outputs,
    line: Line,
    epsilon: float,
    *,
    first_spacing: float = FIRST_SPACING,
    negligible: float = 0.0,
    height: float = 0.0,
    counts_jumps: bool = True,
    may_lengthen: bool = True,
) -> Noise:
    """``height`` is a size of the outputs, for where they vanish."""

    def scatter(spacing: float, offset: float = 0) -> _Scatter:
        return _scatter(outputs, line.points(spacing, _NODES + offset), spacing, epsilon)

    sizes, last, last_spacing = np.abs(outputs(line.x)), None, first_spacing
    of_rounding = Noise(epsilon * sizes, sizes)
    for spacing in first_spacing / _FACTOR ** np.arange(_MOST_LINES, dtype=float):
        found = scatter(spacing)
        if not np.isfinite(found.size):
            continue
        if found.is_coarse and last is None and may_lengthen:
            longer = (scatter(spacing * factor) for factor in (_FACTOR, _FACTOR**2, 1000))
            return next((_resolution(each) for each in longer if _is_resolved(each)), of_rounding)
        if found.is_coarse:
            break
        if found.size <= negligible + _ROUNDINGS * epsilon * length(found.noise.terms):
            return found.noise
        if last is not None and 4 * found.size >= last.size:
            pooled = np.hypot(last.noise.levels, found.noise.levels) / 2**0.5
            noise, beside = Noise(pooled, last.noise.terms), scatter(spacing, offset=_BESIDE)
            if VISIBLE * beside.size < found.size:  # The function is rough only at the centre.
                is_small = found.size <= _SMALL_JUMP * length(beside.noise.terms)
                return noise._replace(is_jump=True) if counts_jumps and is_small else beside.noise
            if found.size <= _SMALL * max(length(found.table[0]), height):
                return noise
        last, last_spacing = found, spacing
    if last is None:
        return of_rounding
    # No shorter line can confirm it, and it may be a wall, so one beside it must.
    beside = scatter(last_spacing, offset=_BESIDE)
    return beside.noise if VISIBLE * beside.size < last.size else last.noise


def _is_resolved(found: _Scatter) -> bool:
    return math.isfinite(found.size) and not found.is_coarse


def _resolution(found: _Scatter) -> Noise:
    """That of printed digits, say. It is at most the least gap between two outputs."""
    gaps = np.diff(np.sort(found.table, axis=0), axis=0)
    least = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
    return found.noise._replace(levels=np.minimum(found.noise.levels, least))
