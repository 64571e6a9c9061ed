"""A step to a minimum of the Lagrangian's quadratic model, within the linearised limits.

Usually that is Newton's step on the active set. If it crosses a few limits, the parametric
active-set method follows it to the first, holds or releases that one, and aims again. Changing
them all at once would fail at a vertex, where each new limit must replace an old one.

A release may uncover negative curvature, as when a knot leaves a round obstacle. The step then
slides off that limit until others stop it, as in Gill and Murray's inertia control.
"""

import math
from typing import NamedTuple

from jaxsaddle._constraints._active_point import ActivePoint, Noise, flat_level
from jaxsaddle._constraints._balanced import Balanced, Factor
from jaxsaddle._constraints._barrier import Barrier
from jaxsaddle._engine import Array, either, loop, once, select, xp

_MOST_DAMPING = 1e-5
_MOST_SHIFT = 1e-3  # A Hessian that needs more is not near a minimum.
_FEW_CROSSINGS = 16  # More are left to the next assessment, which changes them all at once.
_MOST_TURNS = 32


class Step(NamedTuple):
    """``dx`` moves the variables that ``sides`` leaves free. The ``multipliers`` are whole."""

    sides: Array
    dx: Array
    multipliers: Array
    is_found: Array


class _Path(NamedTuple):
    """How far the step has come.

    Attributes:
        margins: Each limit's gap, or its pressure if it is held. None is negative.
        released: The sides of the limits that were let go last.
        slides: The next turn holds those again, and pushes them inward.
    """

    sides: Array
    margins: Array
    released: Array
    slides: Array


class _Turn(NamedTuple):
    path: _Path
    step: Step
    factor: Factor
    number: Array
    goes_on: Array


class QuadraticProgram:
    def __init__(self, problem: Balanced, point: ActivePoint, noise: Noise) -> None:
        self._problem, self._point, self._noise = problem, point, noise
        self._barrier = Barrier(problem)
        damping = xp.maximum(xp.minimum(point.error**2, _MOST_DAMPING), flat_level(problem.epsilon))
        self._first_shift = xp.clip(point.error, damping, _MOST_SHIFT / 2)
        # It is in proportion to the noise of each slope, so it does not slow a small variable.
        self._damping = damping * xp.minimum(noise.terms, 1)
        of_margins = xp.concatenate([noise.of_slopes, noise.of_entries[problem.size :]])
        self._margin_noise = of_margins + problem.epsilon

    def step(self, released: Array) -> Step:
        """``released`` are the sides that the point's assessment let go."""
        problem, point, no = self._problem, self._point, xp.bool_(False)
        slopes = point.model.slopes(point.multipliers)
        margins = xp.maximum(self._margins(point.sides, point.sample.entries, slopes), 0)
        first = _Turn(
            _Path(point.sides, margins, released, no),
            Step(point.sides, point.sample.x, point.multipliers, no),
            problem.algebra.blank_factor(point.diagonal(problem)),
            xp.int32(0),
            ~no,
        )
        _, step, factor, _, _ = loop(lambda last: last.goes_on, self._turn, first)
        # Along a flat direction, the step is only noise over the damping. This takes that part out.
        force = factor.diagonal.of_variables * step.dx
        return step._replace(dx=step.dx - problem.algebra.compliance(point.model, factor, force))

    def _margins(self, sides: Array, entries: Array, slopes: Array) -> Array:
        barrier = self._barrier
        return xp.where(barrier.holds(sides), barrier.inward * slopes, barrier.distances(entries))

    def _turn(self, last: _Turn) -> _Turn:
        problem, barrier, path, size = self._problem, self._barrier, last.path, self._problem.size
        point = self._point.holding(problem, path.sides + path.slides * path.released)
        model, diagonal = point.model, point.diagonal(problem).shifted(self._damping)
        factor, _ = problem.definite_factor(model, diagonal, 3 * self._first_shift, _MOST_SHIFT)

        push = xp.zeros_like(point.sample.x), -path.released
        slopes, misses = either(~path.slides, lambda: point.residuals(problem, self._noise), push)
        to_bounds, to_limits = misses[:size], misses[size:]
        forces = -slopes - model.hessian.times(to_bounds)
        dx, dy = problem.algebra.solve(
            model, factor, forces, to_limits - model.jacobian.times(to_bounds)
        )
        step = Step(path.sides, dx, point.multipliers + dy, factor.is_definite & ~path.slides)

        # A slide has no end, and only gaps stop it.
        move = xp.concatenate([dx + to_bounds, model.jacobian.times(dx + to_bounds)])
        bend = xp.concatenate([model.hessian.times(move[:size]), 0 * dy])
        slopes = model.slopes(step.multipliers) + bend
        ends = self._margins(path.sides, point.sample.entries + move, slopes)
        ends = select(path.slides, barrier.inward * move * (path.sides == 0), ends)
        is_crossed = ends < -self._margin_noise
        crossings = xp.sum(is_crossed)

        goes_on = xp.where(
            factor.is_definite,
            (crossings > 0) & ((crossings <= _FEW_CROSSINGS) | (last.number > 0)),
            ~path.slides & xp.any(path.released != 0),
        )
        ahead = either(
            factor.is_definite & goes_on,
            lambda: self._to_first_crossing(path, ends - path.margins * ~path.slides, is_crossed),
            path._replace(slides=xp.bool_(True)),
        )
        return _Turn(ahead, step, factor, last.number + 1, goes_on & (last.number < _MOST_TURNS))

    def _to_first_crossing(self, path: _Path, rates: Array, is_crossed: Array) -> _Path:
        lengths = once(xp.where(is_crossed, path.margins / -rates, math.inf))
        length = xp.min(lengths)
        met = -self._barrier.net(lengths == length)
        is_released = (met != 0) & (met == path.sides)
        return _Path(
            xp.where(met != 0, met * ~is_released, path.sides),
            xp.maximum(path.margins + length * rates, 0),
            select(path.slides, path.released * (met == 0), met * is_released),
            xp.bool_(False),
        )
