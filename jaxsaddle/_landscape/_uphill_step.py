"""Eigenvector following: NCN's step with the lowest modes turned uphill, within a radius.

The function is no guide to a saddle, so the radius follows how well the Hessian has predicted the
new gradient.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, repeat, select, tree_map, xp
from jaxsaddle._function import Point
from jaxsaddle._landscape._local_model import LocalModel, Surface
from jaxsaddle._landscape._modes import Split
from jaxsaddle._model._rounding import value_rounding
from jaxsaddle._model._scales import stepped
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import dot, matmul

# Tuned on clusters. A miss of 1 is what a step aims for.
_WORST_MISS = 3
_WORST_FIRST_MISS = 0.5  # So that the path does not depend on the guess at the first radius.
_CURVATURE_CHANGE = 0.35  # Over a step, as a share of the balanced curvature: a miss of 1.
_LEAST_FACTOR, _LARGEST_FACTOR = 1 / 4, 2  # The next radius, over the length of the last trial.
_SOFT_RATIO = 10  # That curvature is at most this many times that of the lowest modes.
_HARMLESS = 1 / 32  # Of the slopes. At an inflection, the curvature is no measure.
_UPDATE_ERROR = 0.5  # Of the slopes. An updated Hessian is wrong over any step, however short.
_VALUE_ERROR = 1 / 3  # Of the most that the slopes could change the value.
_EXACT = 1e-3  # A miss, or a share of the change in the slopes.
_GROWTH, _GROWING_TRIALS = 64, 12
_FIRST_RADIUS = 0.03  # Of the start's size.
_LEAST_KICK = 0.5  # Of the radius.
_SHIFTS = 3
_CANCELLED = 1e-6  # Of a step.


class Lengths(NamedTuple):
    """In balanced units: the radius, the size of the start, and the longest step so far."""

    radius: Array
    start: Array
    longest: Array

    @staticmethod
    def at_start(model: LocalModel) -> "Lengths":
        height = xp.sqrt(xp.abs(model.point.value)).astype(model.extent.dtype)
        size = xp.maximum(vectors.max_abs(model.point.x / model.weights), height)
        size = vectors.first_positive(size, 1)
        return Lengths(_FIRST_RADIUS * size, size, 0 * size)

    def converted(self, old_weights: Array, new_weights: Array) -> "Lengths":
        """The same on average, in the user's units."""
        factor = xp.exp(xp.mean(xp.log(old_weights / new_weights)))
        return Lengths(*(factor * length for length in self))


class Heading(NamedTuple):
    """All that sets a step but its radius.

    Attributes:
        uphill: The number of modes to climb.
        push: A direction to follow as far as the radius allows, or zero.
        tie_break: It gives the sense of a mode that has no slope.
        flat: A curvature within this gets no kick.
    """

    slopes: Split
    uphill: Array
    push: Array
    tie_break: Array
    flat: Array

    def only_along(self, direction: Array) -> "Heading":
        no_slopes = tree_map(xp.zeros_like, self.slopes)
        return self._replace(slopes=no_slopes, push=direction, flat=self.flat + math.inf)


class Trial(NamedTuple):
    """``length`` is that of the step that was tried last, and ``radius`` that for the next."""

    point: Point
    is_kept: Array
    length: Array
    radius: Array
    may_grow: Array
    evaluations: Array


def step_within(model: LocalModel, heading: Heading, radius: Array) -> tuple[Array, Array]:
    """The step, and its length."""
    values, rows, slopes = model.modes.values, model.modes.rows, heading.slopes.components
    is_uphill = xp.arange(len(values)) < heading.uphill
    forces = xp.where(is_uphill, slopes, -slopes)
    curvatures = xp.maximum(xp.abs(values), model.modes.zero)

    # A mode that curves the wrong way must be left, even where it has no slope.
    is_wrong = xp.where(is_uphill, values, -values) > heading.flat
    least = xp.where(is_wrong, _LEAST_KICK * radius * curvatures, 0)
    has_slope = xp.abs(forces) > xp.finfo(radius.dtype).eps ** 0.5 * least
    senses = xp.where(has_slope, forces, matmul(rows, heading.tie_break))
    forces = xp.where(xp.abs(forces) < least, xp.where(senses < 0, -least, least), forces)
    lengths = _shortened(forces, curvatures, radius)

    rest = heading.slopes.response
    rest = rest * xp.fmin(radius / vectors.norm(rest), 1)
    step = matmul(lengths, rows) - rest + radius * heading.push
    length = vectors.norm(step)
    return step * xp.fmin(radius / length, 1), xp.minimum(length, radius)


def _shortened(forces: Array, curvatures: Array, radius: Array) -> Array:
    """``forces / (curvatures + σ)`` of about that length, by Newton's method on ``1 / ‖step‖``."""

    def improve(_: Array, shift: Array) -> Array:
        shares = forces / (curvatures + shift) / radius
        square, bend = dot(shares, shares), dot(shares, shares / (curvatures + shift))
        return xp.where(square > 1, shift + (xp.sqrt(square) - 1) * square / bend, shift)

    least = xp.maximum(xp.max(xp.abs(forces) / radius - curvatures), 0)
    return forces / (curvatures + repeat(0, _SHIFTS, improve, least))


def next_point(
    surface: Surface,
    model: LocalModel,
    heading: Heading,
    radius: Array,
    longest: Array,
    trials: Array,
) -> Trial:
    """Shorten the step until the model holds. The ``longest`` step so far is a scale.

    Without one, the radius is a guess, and also grows while the model is all but exact.
    """
    objective, point, weights = surface.objective, model.point, model.weights

    def attempt(last: Trial) -> Trial:
        step, length = step_within(model, heading, last.radius)
        new = surface.at(stepped(point.x, weights * step, _CANCELLED))
        miss = _miss(surface, model, new, heading.uphill, is_short=100 * length <= longest)
        factor = xp.clip(xp.nan_to_num(1 / miss), _LEAST_FACTOR, _LARGEST_FACTOR)
        is_kept = new.is_finite & (miss <= xp.where(longest > 0, _WORST_MISS, _WORST_FIRST_MISS))
        radius = xp.where(is_kept, factor, xp.minimum(factor, 0.5)) * length
        # A short Newton step that goes well says nothing against the radius.
        radius = xp.where(is_kept & (factor >= 1), xp.maximum(radius, last.radius), radius)

        is_timid = last.may_grow & is_kept & (miss < _EXACT) & (4 * length > last.radius)
        is_timid &= last.evaluations + 1 < xp.minimum(trials, _GROWING_TRIALS)
        radius, is_kept = xp.where(is_timid, _GROWTH * last.radius, radius), is_kept & ~is_timid
        kept = select(is_kept, new, point)
        return Trial(kept, is_kept, length, radius, is_timid, last.evaluations + 1)

    def proceed(last: Trial) -> Array:
        has_trials = (last.evaluations < trials) & objective.affords(last.evaluations + 1)
        return ~last.is_kept & has_trials & ~has_collapsed(surface, model, last.radius, longest)

    first = Trial(point, xp.bool_(False), 0 * radius, radius, longest == 0, xp.int32(0))
    return loop(proceed, attempt, first)


def has_collapsed(surface: Surface, model: LocalModel, radius: Array, longest: Array) -> Array:
    return ~(radius > surface.objective.epsilon * xp.maximum(longest, model.extent / 8))


def _miss(surface: Surface, model: LocalModel, new: Point, uphill: Array, is_short: Array) -> Array:
    """The error in the new gradient, as a share of the slopes or of their change, if less."""
    point, project = model.point, model.symmetric.project
    step = (new.x - point.x) / model.weights
    bend, before = model.modes.times(step), project(model.gradient)
    expected = before + project(bend)
    error = project(model.weights * new.grad) - expected
    length, change, old, left, wrong = map(vectors.norm, (step, bend, before, expected, error))
    size = xp.maximum(old, left)
    # On a fine grid, the lowest modes are far softer than any one variable.
    values = model.modes.values
    lowest = xp.max(xp.where(xp.arange(len(values)) <= uphill, xp.abs(values), 0))
    curvature = xp.minimum(_SOFT_RATIO * lowest, 1)
    allowed = xp.clip(
        _CURVATURE_CHANGE * xp.maximum(curvature * length, change), _HARMLESS * size, size
    )
    allowed = xp.where(model.memory.is_update, _UPDATE_ERROR * size, allowed)

    # A leap onto a plateau, or over a period, can meet the right slope at the wrong height. Values
    # are the noisier witness, so they are not asked where the slope leaves no doubt.
    predicted = dot(before, step) + dot(step, bend) / 2
    gap = xp.abs((new.value - point.value).astype(size.dtype) - predicted)
    gap = gap - value_rounding(surface.objective, point.value).astype(size.dtype)
    is_beyond_doubt = is_short | ((2 * left > size) & (wrong <= _EXACT * change))
    has_leapt = (gap > _VALUE_ERROR * size * length) & ~is_beyond_doubt
    return xp.where(has_leapt, math.inf, wrong / allowed)
