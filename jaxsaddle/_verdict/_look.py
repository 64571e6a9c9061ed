"""The second and third tests: nothing falls along the lowest curvature, or along a flat direction.

Only a real decrease makes a saddle, since balancing blows a row of mere noise up to ±1. The same
rays show whether the minimum is strict, and whether it is open on one side.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._model._model import Model, Spectrum
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle._moves._scan import MAX_TRIALS, Line, Trail, Wall, no_trail
from jaxsaddle._objective import Objective, Point
from jaxsaddle._verdict._slope import MARGIN, Promise
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_FIXED_PAIRS = 3  # The lowest curvature, Newton's step, and outward among the idle variables.
_DRAWS = 24  # A quartic saddle can fall along only half of all directions.


class Look(NamedTuple):
    """What the rays so far have shown. Each direction gives a pair of rays, downhill first.

    Attributes:
        lowest: The ray that gained most.
        found_lower: It gained more than the first test's promise explains.
        curves_down: It also gained more than its slope explains.
        is_flat_escape: It was not the ray of lowest curvature.
        all_parabolas: Every ray rose as the model says.
        is_one_sided: Along some direction, the function rose on one side only.
        suspects: That direction, or else the first that was no parabola, in balanced units.
        last_rise: The step at which the previous ray rose.
    """

    rays: Array
    lowest: Trail
    found_lower: Array
    curves_down: Array
    is_flat_escape: Array
    all_parabolas: Array
    is_one_sided: Array
    suspects: Vector
    last_rise: Array


class Surroundings(NamedTuple):
    point: Point
    model: Model
    promise: Promise
    gtol: Tolerance
    ctol: Tolerance
    seed: Array
    objective: Objective

    def first_look(self) -> Look:
        no, trail = xp.bool_(False), no_trail(self.point)
        suspects = vectors.zeros_like(self.model.scales.weights)
        return Look(xp.int32(0), trail, no, no, no, ~no, no, suspects, trail.far)

    def is_below_ctol(self, spectrum: Spectrum) -> Array:
        return self.ctol.is_given & (spectrum.bottom.eigenvalue < -self.ctol.value)

    def has_more(self, look: Look, spectrum: Spectrum) -> Array:
        may_hide_more = spectrum.has_flat_space | vectors.anywhere(self._untouched())
        samples = xp.where(~spectrum.is_definite & may_hide_more, _DRAWS, 1)
        pairs = xp.select(
            [self.is_below_ctol(spectrum), self.ctol.is_given & spectrum.is_negative],
            [1, 0],
            _FIXED_PAIRS + samples,
        )
        return (look.rays < 2 * pairs) & ~look.found_lower

    def next_line(self, look: Look, spectrum: Spectrum) -> Line:
        pair, scales, noise = look.rays // 2, self.model.scales, self.promise.noise.all
        draw = draws.scattered_like(self.seed + pair.astype(xp.uint32), self.point.x)
        # High powers leave a few variables alone in the draw, where the rest would mask them.
        power = xp.array([0, 0, 4, 24], xp.int8)[pair // 2 % 4]
        draw = tree_map(
            lambda leaf: leaf * xp.abs(leaf / vectors.max_abs(draw).astype(leaf.dtype)) ** power,
            draw,
        )
        outward = vectors.masked(scales.is_idle, vectors.widen(self.point.x))
        direction = select(pair == 2, outward, self.model.sample(draw))
        direction = select(pair == 1, self.promise.step, direction)
        direction = select(pair == 0, spectrum.direction, direction)

        balanced = vectors.divide(direction, scales.weights)
        is_curved = tree_map(xp.logical_not, scales.is_idle)
        curved_share = vectors.norm(vectors.masked(is_curved, balanced)) / vectors.norm(balanced)
        epsilon = self.objective.epsilon
        nearby = xp.maximum(scales.extent, xp.sqrt(noise / (8 * self.objective.value_epsilon)))
        least = self.objective.value_epsilon**0.5 if self.objective.is_simulator else 64 * epsilon
        visible = 8 * xp.sqrt(xp.maximum(noise, self.promise.reachable)) + least * nearby
        visible *= xp.where(pair == 0, xp.rsqrt(spectrum.lowest), 1)
        length = xp.where(spectrum.is_definite, visible, nearby)
        direction = vectors.scale(length / vectors.norm(balanced), direction)

        # Nothing gives a scale to a variable at zero, and rounding can give it a false one.
        is_plain = (pair > _FIXED_PAIRS) & (pair % 2 == 0)
        direction = select(is_plain, vectors.masked(self._untouched(), draw), direction)
        is_uphill = vectors.dot(self.point.grad, direction) > 0
        is_descent = (pair == 0) & spectrum.is_steeply_negative
        # Variables at zero bring no noise to measure, until they move.
        is_new = tree_map(lambda curved, x: curved & (x == 0), is_curved, self.point.x)
        new = vectors.masked(is_new, vectors.divide(direction, scales.weights))
        return Line(
            vectors.scale(xp.where(is_uphill == (look.rays % 2 == 0), -1, 1), direction),
            MARGIN * noise,
            blur=min(16 * epsilon, 0.01) * vectors.dot(new, new),
            nearby=xp.where(
                is_plain | is_descent, math.inf, xp.fmax(nearby / length / curved_share, 1)
            ),
            trusts_slopes=is_descent,
            expects_parabola=spectrum.is_definite,
            max_trials=xp.int32(MAX_TRIALS),
        )

    def record(self, look: Look, spectrum: Spectrum, line: Line, trail: Trail) -> Look:
        moved = vectors.difference(trail.point.x, self.point.x)
        has_moved = tree_map(lambda leaf: leaf != 0, moved)
        # Just off a ring of minima, the tangent curves down, but gains no more than is promised.
        explained = MARGIN * xp.fmax(self.promise.among(has_moved), self.promise.reachable)
        explained = xp.where(self.is_below_ctol(spectrum) | ~(explained > 0), 0, explained)
        by_slope = xp.fmax(-vectors.dot(self.point.grad, moved), 0)
        is_lowest = trail.gain > look.lowest.gain

        rise, is_second = xp.minimum(trail.far, line.longest), look.rays % 2 == 1
        is_odd = (trail.evaluations > 0) & ~(trail.is_parabola & line.expects_parabola)
        if (box := self.objective.box) is not None:  # A ray that meets one says nothing of tails.
            way = vectors.scale(rise, vectors.magnitudes(line.direction))
            is_bent = tree_map(xp.greater, way, box.room(self.point.x, line.direction))
            rise = xp.where(vectors.anywhere(is_bent), math.nan, rise)
            is_odd &= trail.wall != Wall.BOUNDS
        spread = xp.maximum(rise / look.last_rise, look.last_rise / rise)
        is_one_sided = is_second & (spread > 8) & ~look.is_one_sided
        suspects = vectors.magnitudes(vectors.divide(line.direction, self.model.scales.weights))
        return Look(
            look.rays + 1,
            select(is_lowest, trail, look.lowest),
            found_lower=trail.gain > explained + xp.where(self.gtol.is_given, by_slope, 0),
            curves_down=trail.gain > explained + by_slope,
            is_flat_escape=xp.where(is_lowest, look.rays >= 2, look.is_flat_escape),
            all_parabolas=look.all_parabolas & ~is_odd,
            is_one_sided=look.is_one_sided | is_one_sided,
            suspects=select(is_one_sided | (is_odd & look.all_parabolas), suspects, look.suspects),
            last_rise=rise,
        )

    def _untouched(self) -> Vector:
        """The variables that are idle, exactly zero, or in doubt on a bound."""
        face, is_idle = self.model.face, self.model.scales.is_idle
        untouched = tree_map(lambda idle, x: idle | (x == 0), is_idle, self.point.x)
        if face is None:
            return untouched
        return tree_map(
            lambda own, doubt, pinned: (own | doubt) & ~pinned,
            untouched,
            face.in_doubt,
            face.is_pinned,
        )
