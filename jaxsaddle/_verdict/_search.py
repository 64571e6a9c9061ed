"""The search for a lower point along a table of directions, each both ways.

At a plain minimum it ends after the first two, along which f rises as a parabola. The rays are
straight. Curved valleys are left to the kick.
"""

import enum
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import CLEAR_GAIN, KEPT_GAIN, MARGIN, MAX_TRIALS
from jaxsaddle._model._model import Model, Spectrum
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._verdict._kick import KickResult
from jaxsaddle._verdict._rays import Ending, Ray, RayResult, no_result
from jaxsaddle._verdict._stationarity import Prediction
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

VISIBLE_LENGTH = 16  # Derived: times √noise, a parabola rises by 128 times the noise.
LEAST_ROUNDINGS = 64  # Tuned. The shortest first trial, in roundings of the point.
NEW_NOISE = 16  # Tuned. Roundings in the value that a variable brings when it leaves zero.
ONE_SIDED_RATIO = 8  # Tuned. A plateau rises this many times sooner on one side.
SLOPE_TOLERANCE = 1 / 2  # Tuned. Of the change in the gradient that the model expects.
_UNROUND = 0.7  # A dip can end at exactly the point's size, as that of x³ + x⁴ does.
FLAT_SAMPLES = 4  # Two in balanced units, and two in the user's.


class Row(enum.IntEnum):
    """After these come the random samples."""

    LOWEST_CURVATURE = 0
    NEWTON = 1  # It shows a tail. If the model is definite, a random part shows all else.
    LOWEST_IN_USER_UNITS = 2
    OUTWARD = 3  # Along x itself.


class SearchResult(NamedTuple):
    """What the rays so far have shown. Each direction gives two, downhill first.

    Attributes:
        lowest: The ray that gained most.
        found_lower: It gained more than Newton's prediction explains.
        curves_down: It also gained more than its slope explains.
        is_lowest_curvature: It followed the lowest curvature.
        is_at_edge: Downhill along that curvature, the domain ends within √ε of the point.
        is_trimmed: The variables that its gain does not need have been put back.
        all_parabolas: Every ray rose as the model says.
        is_one_sided: Along some direction, the function rose on one side only.
        suspects: The shares of the variables in that direction, or in one that was no parabola.
        last_rise: The step at which the previous ray rose.
    """

    rays: Array
    lowest: RayResult
    found_lower: Array
    curves_down: Array
    is_lowest_curvature: Array
    is_at_edge: Array
    is_trimmed: Array
    all_parabolas: Array
    is_one_sided: Array
    suspects: Vector
    last_rise: Array


class DirectionSearch(NamedTuple):
    objective: Objective
    point: Point
    model: Model
    prediction: Prediction
    tolerances: Tolerances
    seed: Array

    def first(self) -> SearchResult:
        no, result = xp.bool_(False), no_result(self.point)
        suspects = vectors.zeros_like(self.model.scales.weights)
        return SearchResult(
            xp.int32(0), result, no, no, no, no, no, ~no, no, suspects, result.too_long
        )

    def has_more(self, so_far: SearchResult, spectrum: Spectrum) -> Array:
        return xp.where(so_far.found_lower, ~so_far.is_trimmed, self._has_rows(so_far, spectrum))

    def _has_chosen(self, so_far: SearchResult, spectrum: Spectrum) -> Array:
        """A gain near the noise is taken only if no other direction offers more."""
        is_clear = so_far.lowest.gain > CLEAR_GAIN * self.prediction.noise.of_all
        return so_far.found_lower & (is_clear | ~self._has_rows(so_far, spectrum))

    def _has_rows(self, so_far: SearchResult, spectrum: Spectrum) -> Array:
        ctol = self.tolerances.ctol
        may_hide_more = spectrum.has_flat_space | vectors.anywhere(self._unscaled())
        samples = xp.where(~spectrum.is_definite & may_hide_more, FLAT_SAMPLES, 1)
        rows = xp.select(
            [
                spectrum.is_below(ctol),
                ctol.is_given & spectrum.is_negative,
                spectrum.is_definite & so_far.all_parabolas,
            ],
            [Row.LOWEST_CURVATURE + 1, 0, Row.NEWTON + 1],
            len(Row) + samples,
        )
        return so_far.rays < 2 * rows

    def next_ray(self, so_far: SearchResult, spectrum: Spectrum) -> Ray:
        ray = self._ray(so_far.rays, spectrum)
        return either(
            self._has_chosen(so_far, spectrum), lambda: self._trimmed(so_far.lowest, ray), ray
        )

    def record(
        self, so_far: SearchResult, spectrum: Spectrum, ray: Ray, result: RayResult
    ) -> SearchResult:
        point = select(
            result.gain >= KEPT_GAIN * so_far.lowest.gain, result.point, so_far.lowest.point
        )
        trimmed = so_far._replace(
            lowest=so_far.lowest._replace(point=point), is_trimmed=xp.bool_(True)
        )
        return either(
            ~self._has_chosen(so_far, spectrum),
            lambda: self._with(so_far, spectrum, ray, result),
            trimmed,
        )

    def after_kick(self, so_far: SearchResult, kick: KickResult) -> SearchResult:
        """A ray's fall comes first, since it is the shorter move."""
        move = vectors.difference(kick.lowest.x, self.point.x)
        gain = (self.point.value - kick.lowest.value).astype(so_far.lowest.gain.dtype)
        fallen = so_far._replace(
            lowest=no_result(kick.lowest)._replace(gain=gain),
            found_lower=kick.found_lower,
            curves_down=gain > -vectors.dot(self.point.grad, move),
            is_lowest_curvature=xp.bool_(False),
        )
        return select(kick.found_lower & ~so_far.found_lower, fallen, so_far)

    def fits_model(self, spectrum: Spectrum, trial: Point) -> Array:
        """Whether the gradient changed as the Hessian says, whose rounding can pose as curvature.

        The error is measured by ``H⁻¹``, so the steep walls of a bent valley count for little.
        Along an orbit, flat directions must be given some curvature for that.
        """
        move = vectors.difference(trial.x, self.point.x)
        expected, change = self.model.times(move), vectors.difference(trial.grad, self.point.grad)
        error = vectors.masked(self.model.moving(move), vectors.difference(change, expected))
        of_orbit = xp.full_like(trial.grad_norm, self.objective.epsilon**0.25)
        step = self.model.inverse_times(error, xp.where(spectrum.is_definite, 0, of_orbit))
        return vectors.dot(error, step) <= SLOPE_TOLERANCE**2 * vectors.dot(move, expected)

    def _unscaled(self) -> Vector:
        """The variables that are idle, exactly zero, or in doubt on a bound."""
        face, is_idle = self.model.face, self.model.scales.is_idle
        unscaled = tree_map(lambda idle, x: idle | (x == 0), is_idle, self.point.x)
        if face is None:
            return unscaled
        return tree_map(
            lambda own, doubt, pinned: (own | doubt) & ~pinned,
            unscaled,
            face.in_doubt,
            face.is_pinned,
        )

    def _direction(self, row: Array, spectrum: Spectrum, draw: Vector) -> Vector:
        scales, x = self.model.scales, vectors.widen(self.point.x)

        def along_newton() -> Vector:
            step = vectors.normalize(vectors.divide(self.prediction.step, scales.weights))
            share = xp.where(spectrum.is_definite, 0.5, 0)
            step = vectors.add_scaled(step, share, vectors.normalize(draw))
            return self.model.moving(vectors.multiply(scales.weights, step))

        direction = spectrum.direction
        for is_this_row, compute in [
            (row == Row.NEWTON, along_newton),
            (row == Row.LOWEST_IN_USER_UNITS, lambda: spectrum.in_user_units.direction),
            (row == Row.OUTWARD, lambda: self.model.moving(x)),
            (row >= len(Row), lambda: self.model.sample(draw)),
        ]:
            direction = either(is_this_row, compute, direction)
        return direction

    def _ray(self, number: Array, spectrum: Spectrum) -> Ray:
        row, scales, noise = number // 2, self.model.scales, self.prediction.noise.of_all
        epsilon, value_epsilon = self.objective.epsilon, self.objective.value_epsilon
        draw = either(
            row > 0,
            lambda: draws.scattered_like(self.seed + row.astype(xp.uint32), self.point.x),
            vectors.widen(self.point.x),
        )
        direction = self._direction(row, spectrum, draw)
        balanced = vectors.divide(direction, scales.weights)
        own_length = vectors.norm(balanced)

        # A definite model is tried where its rise first shows, and any other at the point's size.
        size = xp.maximum(scales.extent, xp.sqrt(noise / (8 * value_epsilon)))
        least = value_epsilon**0.5 if self.objective.is_simulator else LEAST_ROUNDINGS * epsilon
        visible = VISIBLE_LENGTH * xp.sqrt(xp.maximum(noise, self.prediction.reachable_decrease))
        visible += least * size
        softness = xp.where(row == 0, xp.rsqrt(spectrum.lowest), 1)
        length = xp.where(spectrum.is_definite, visible * softness, size)
        length = xp.where(row < len(Row), length, _UNROUND * length)
        direction = vectors.scale(length / own_length, direction)
        curved_share = vectors.norm(vectors.without(scales.is_idle, balanced)) / own_length

        # Nothing gives a scale to a variable at zero, so every other sample is in the user's units.
        is_plain = (row > len(Row)) & (row % 2 == 1)
        direction = either(is_plain, lambda: vectors.masked(self._unscaled(), draw), direction)
        is_uphill = vectors.dot(self.point.grad, direction) > 0
        is_descent = (row == Row.LOWEST_CURVATURE) & spectrum.is_steeply_negative
        # Variables at zero bring no noise to measure, until they move.
        is_new = tree_map(lambda idle, x: ~idle & (x == 0), scales.is_idle, self.point.x)
        new = vectors.masked(is_new, vectors.divide(direction, scales.weights))
        return Ray(
            vectors.scale(xp.where(is_uphill == (number % 2 == 0), -1, 1), direction),
            MARGIN * noise,
            noise_growth=min(NEW_NOISE * epsilon, 0.01) * vectors.dot(new, new),
            doubling_step=xp.where(
                is_plain | is_descent, math.inf, xp.fmax(size / length / curved_share, 1)
            ),
            trusts_slopes=is_descent,
            highest_parabola=xp.where(spectrum.is_definite, CLEAR_GAIN * visible * visible, 0),
            max_trials=xp.int32(MAX_TRIALS),
        )

    def _trimmed(self, lowest: RayResult, like: Ray) -> Ray:
        """One trial of the escape, without the variables that it carries onto a plateau."""
        move = vectors.difference(lowest.point.x, self.point.x)
        effects = vectors.magnitudes(vectors.multiply(move, lowest.point.grad))
        is_dead = tree_map(
            lambda effect: effect < self.objective.epsilon**0.5 * lowest.gain, effects
        )
        return like._replace(
            direction=vectors.without(is_dead, move),
            noise_growth=xp.zeros_like(like.noise_growth),
            trusts_slopes=xp.bool_(True),
            max_trials=xp.int32(vectors.anywhere(vectors.masked(is_dead, move))),
        )

    def _with(
        self, so_far: SearchResult, spectrum: Spectrum, ray: Ray, result: RayResult
    ) -> SearchResult:
        gtol, ctol = self.tolerances
        moved = vectors.difference(result.point.x, self.point.x)
        explained = xp.where(spectrum.is_below(ctol), 0, self.prediction.explained_gain(moved))
        by_slope = xp.fmax(-vectors.dot(self.point.grad, moved), 0)
        is_lower = result.gain > explained + xp.where(gtol.is_given, by_slope, 0)
        gains_more = result.gain > so_far.lowest.gain
        is_lowest = xp.where(so_far.found_lower, is_lower & gains_more, is_lower | gains_more)

        is_at_edge = result.meets_nan & (result.too_long < self.objective.epsilon**0.5)
        rise = xp.where(result.never_rose, ray.longest_step, result.too_long)
        is_odd = (result.evaluations > 0) & ~(result.is_parabola & spectrum.is_definite)
        if (box := self.objective.box) is not None:  # A ray that meets one says nothing of tails.
            way = vectors.scale(rise, vectors.magnitudes(ray.direction))
            is_bent = tree_map(xp.greater, way, box.room(self.point.x, ray.direction))
            rise = xp.where(vectors.anywhere(is_bent), math.nan, rise)
            is_odd &= result.ending != Ending.BOUNDS
        if self.objective.nan_is_a_bound:
            rise, is_odd = xp.where(result.meets_nan, math.nan, rise), is_odd & ~result.meets_nan
        spread = xp.maximum(rise / so_far.last_rise, so_far.last_rise / rise)
        is_one_sided = (so_far.rays % 2 == 1) & (spread > ONE_SIDED_RATIO)

        # Of the one-sided directions, the one with the fewest variables names them best.
        shares = vectors.magnitudes(vectors.divide(ray.direction, self.model.scales.weights))
        shares = vectors.scale(1 / vectors.max_abs(shares), shares)
        is_narrower = ~so_far.is_one_sided | (
            vectors.total(shares) < vectors.total(so_far.suspects)
        )
        is_suspect = (is_one_sided & is_narrower) | (is_odd & so_far.all_parabolas)
        return SearchResult(
            so_far.rays + 1,
            select(is_lowest, result, so_far.lowest),
            found_lower=so_far.found_lower | is_lower,
            curves_down=xp.where(is_lowest, result.gain > explained + by_slope, so_far.curves_down),
            is_lowest_curvature=xp.where(is_lowest, so_far.rays < 2, so_far.is_lowest_curvature),
            is_at_edge=xp.where(so_far.rays == 0, is_at_edge, so_far.is_at_edge),
            is_trimmed=so_far.is_trimmed,
            all_parabolas=so_far.all_parabolas & ~is_odd,
            is_one_sided=so_far.is_one_sided | is_one_sided,
            suspects=select(is_suspect, shares, so_far.suspects),
            last_rise=rise,
        )
