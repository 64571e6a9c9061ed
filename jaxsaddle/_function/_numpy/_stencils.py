"""Where to evaluate for a difference, within the bounds, and how long a step to take."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsaddle._function._box import Box

Outputs: TypeAlias = Callable[[np.ndarray], np.ndarray]

VISIBLE = 16  # Times the noise: a difference this large is no noise.
_BEST_RATIO = 8  # Of the first neglected difference to the noise, at the best step.
_GROWTH, _CUT, _MOST_TRIALS = 16, 64, 12


def length(entries: Any) -> float:
    """The Euclidean norm, which does not overflow."""
    largest = np.max(np.abs(entries), initial=0.0)
    return largest * np.linalg.norm(entries / largest) if 0 < largest < math.inf else largest


def moved(x: np.ndarray, index: Any, place: Any) -> np.ndarray:
    point = x.copy()
    point[index] = place
    return point


class Line(NamedTuple):
    """A spacing of 1 moves each variable by half to all of its length, in a random sense."""

    x: np.ndarray
    lengths: np.ndarray
    box: Box
    seed: int = 0

    def points(self, spacing: float, nodes: Iterable[float]) -> list[np.ndarray]:
        """Beside a bound, the line moves inward."""
        nodes, (lower, upper) = list(nodes), self.box
        draw = np.random.default_rng(self.seed).uniform(-0.5, 0.5, len(self.x))
        reach = max(map(abs, nodes)) + 1
        steps = np.minimum(spacing * self.lengths, (upper - lower) / (2 * reach))
        centre = np.clip(self.x, lower + reach * steps, upper - reach * steps)
        move = steps * (draw + np.copysign(0.5, draw))
        return [np.clip(centre + node * move, lower, upper) for node in nodes]


class Axis(NamedTuple):
    """The outputs where one variable has made each of two ``moves``, less those at the start."""

    moves: tuple[float, float]
    changes: tuple[np.ndarray, np.ndarray]

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second, of the parabola through the three points."""
        (near, far), (at_near, at_far) = self
        if near == 0 or far in (0, near):
            return 0 * at_near, 0 * at_near
        bend = 2 * (at_near / near - at_far / far) / (near - far)
        return at_near / near - bend * near / 2, bend


def first_moves(x: np.ndarray, steps: np.ndarray, box: Box) -> np.ndarray:
    """Away from zero, unless a bound is in the way. There is room for twice the move."""
    way = np.where(x < 0, -1, 1)
    way = np.where(box.room(x, way) >= 2 * steps, way, box.inward(x))
    return way * np.minimum(steps, box.room(x, way) / 2)


def along_axis(outputs: Outputs, x: np.ndarray, index: Any, move: float, box: Box) -> Axis:
    """Both ways if the bounds and the function's domain allow, and else twice one way."""
    centre = outputs(x)
    found: list[tuple[float, np.ndarray]] = []
    for share in (1, -1, 2, -2):
        place = x[index] + share * move
        if len(found) < 2 and box.lower[index] <= place <= box.upper[index]:
            change = outputs(moved(x, index, place)) - centre
            found += [(place - x[index], change)] if np.isfinite(change).all() else []
    if len(found) < 2:
        return Axis((move, -move), (centre * math.nan, centre * math.nan))
    return Axis(*zip(*found, strict=True))


def best_step(
    trial: Callable[[float], tuple[float, float]], order: int, step: float, shortest: float
) -> float:
    """The step at which truncation and noise are balanced (Shi, Xie, Xuan and Nocedal, 2022).

    A ``trial`` gives the ratio of the difference of this ``order`` to the noise, which is infinite
    if the function is no polynomial over that step, and the longest step that is worth trying.
    """
    shorter, was_cut = 0.0, False
    for _ in range(_MOST_TRIALS):
        ratio, longest = trial(step)
        if not ratio < math.inf:
            if shorter or step <= shortest:
                return shorter or step
            step, was_cut = max(step / _CUT, shortest), True
        elif ratio >= VISIBLE:
            return max(step * (_BEST_RATIO / ratio) ** (1 / order), shortest, shorter / 2)
        elif was_cut or 2 * step > longest:
            return step
        else:
            shorter, step = step, min(_GROWTH * step, longest)
    return step
