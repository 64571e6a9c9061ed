"""The second and third tests: nothing falls along the lowest curvature, or along a flat direction.

Only a real decrease makes a saddle, since balancing blows a row of mere noise up to ±1. The same
rays show whether the minimum is strict, and whether it is open on one side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._control import select
from jaxsaddle._objective import Objective, Point
from jaxsaddle._verdict._lines import MAX_TRIALS, Line, Trail, Wall, no_trail
from jaxsaddle._verdict._model import Model, Spectrum
from jaxsaddle._verdict._slope import MARGIN, Promise
from jaxsaddle._verdict._tolerances import Tolerance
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

    rays: jax.Array
    lowest: Trail
    found_lower: jax.Array
    curves_down: jax.Array
    is_flat_escape: jax.Array
    all_parabolas: jax.Array
    is_one_sided: jax.Array
    suspects: Vector
    last_rise: jax.Array


class Surroundings(NamedTuple):
    point: Point
    model: Model
    promise: Promise
    gtol: Tolerance
    ctol: Tolerance
    seed: jax.Array
    objective: Objective

    def first_look(self) -> Look:
        no, trail = jnp.bool_(False), no_trail(self.point)
        suspects = vectors.zeros_like(self.model.scales.weights)
        return Look(jnp.int32(0), trail, no, no, no, ~no, no, suspects, trail.far)

    def is_below_ctol(self, spectrum: Spectrum) -> jax.Array:
        return self.ctol.is_given & (spectrum.bottom.eigenvalue < -self.ctol.value)

    def has_more(self, look: Look, spectrum: Spectrum) -> jax.Array:
        may_hide_more = spectrum.has_flat_space | vectors.anywhere(self._untouched())
        draws = jnp.where(~spectrum.is_definite & may_hide_more, _DRAWS, 1)
        pairs = jnp.select(
            [self.is_below_ctol(spectrum), self.ctol.is_given & spectrum.is_negative],
            [1, 0],
            _FIXED_PAIRS + draws,
        )
        return (look.rays < 2 * pairs) & ~look.found_lower

    def next_line(self, look: Look, spectrum: Spectrum) -> Line:
        pair, scales, noise = look.rays // 2, self.model.scales, self.promise.noise.all
        draw = vectors.scattered_like(self.seed + pair.astype(jnp.uint32), self.point.x)
        # High powers leave a few variables alone in the draw, where the rest would mask them.
        power = jnp.array([0, 0, 4, 24])[pair // 2 % 4]
        draw = jax.tree.map(
            lambda leaf: leaf * jnp.abs(leaf / vectors.max_abs(draw).astype(leaf.dtype)) ** power,
            draw,
        )
        outward = vectors.masked(scales.is_idle, vectors.widen(self.point.x))
        direction = select(pair == 2, outward, self.model.sample(draw))
        direction = select(pair == 1, self.promise.step, direction)
        direction = select(pair == 0, spectrum.direction, direction)

        balanced = vectors.divide(direction, scales.weights)
        is_curved = jax.tree.map(jnp.logical_not, scales.is_idle)
        curved_share = vectors.norm(vectors.masked(is_curved, balanced)) / vectors.norm(balanced)
        epsilon = self.objective.epsilon
        nearby = jnp.maximum(scales.extent, jnp.sqrt(noise / (8 * self.objective.value_epsilon)))
        least = self.objective.value_epsilon**0.5 if self.objective.is_simulator else 64 * epsilon
        visible = 8 * jnp.sqrt(jnp.maximum(noise, self.promise.reachable)) + least * nearby
        visible *= jnp.where(pair == 0, jax.lax.rsqrt(spectrum.lowest), 1)
        length = jnp.where(spectrum.is_definite, visible, nearby)
        direction = vectors.scale(length / vectors.norm(balanced), direction)

        # Nothing gives a scale to a variable at zero, and rounding can give it a false one.
        is_plain = (pair > _FIXED_PAIRS) & (pair % 2 == 0)
        direction = select(is_plain, vectors.masked(self._untouched(), draw), direction)
        is_uphill = vectors.dot(self.point.grad, direction) > 0
        is_descent = (pair == 0) & spectrum.is_steeply_negative
        # Variables at zero bring no noise to measure, until they move.
        is_new = jax.tree.map(lambda curved, x: curved & (x == 0), is_curved, self.point.x)
        new = vectors.masked(is_new, vectors.divide(direction, scales.weights))
        return Line(
            vectors.scale(jnp.where(is_uphill == (look.rays % 2 == 0), -1, 1), direction),
            MARGIN * noise,
            blur=min(16 * epsilon, 0.01) * vectors.dot(new, new),
            nearby=jnp.where(
                is_plain | is_descent, jnp.inf, jnp.fmax(nearby / length / curved_share, 1)
            ),
            trusts_slopes=is_descent,
            expects_parabola=spectrum.is_definite,
            max_trials=jnp.int32(MAX_TRIALS),
        )

    def record(self, look: Look, spectrum: Spectrum, line: Line, trail: Trail) -> Look:
        moved = vectors.difference(trail.point.x, self.point.x)
        has_moved = jax.tree.map(lambda leaf: leaf != 0, moved)
        # Just off a ring of minima, the tangent curves down, but gains no more than is promised.
        explained = MARGIN * jnp.fmax(self.promise.among(has_moved), self.promise.reachable)
        explained = jnp.where(self.is_below_ctol(spectrum) | ~(explained > 0), 0, explained)
        by_slope = jnp.fmax(-vectors.dot(self.point.grad, moved), 0)
        is_lowest = trail.gain > look.lowest.gain

        rise, is_second = jnp.minimum(trail.far, line.longest), look.rays % 2 == 1
        is_odd = (trail.evaluations > 0) & ~(trail.is_parabola & line.expects_parabola)
        if (box := self.objective.box) is not None:  # A ray that meets one says nothing of tails.
            way = vectors.scale(rise, vectors.magnitudes(line.direction))
            is_bent = jax.tree.map(jnp.greater, way, box.room(self.point.x, line.direction))
            rise = jnp.where(vectors.anywhere(is_bent), jnp.nan, rise)
            is_odd &= trail.wall != Wall.BOUNDS
        spread = jnp.maximum(rise / look.last_rise, look.last_rise / rise)
        is_one_sided = is_second & (spread > 8) & ~look.is_one_sided
        suspects = vectors.magnitudes(vectors.divide(line.direction, self.model.scales.weights))
        return Look(
            look.rays + 1,
            select(is_lowest, trail, look.lowest),
            found_lower=trail.gain > explained + jnp.where(self.gtol.is_given, by_slope, 0),
            curves_down=trail.gain > explained + by_slope,
            is_flat_escape=jnp.where(is_lowest, look.rays >= 2, look.is_flat_escape),
            all_parabolas=look.all_parabolas & ~is_odd,
            is_one_sided=look.is_one_sided | is_one_sided,
            suspects=select(is_one_sided | (is_odd & look.all_parabolas), suspects, look.suspects),
            last_rise=rise,
        )

    def _untouched(self) -> Vector:
        """The variables that are idle, exactly zero, or in doubt on a bound."""
        face, is_idle = self.model.face, self.model.scales.is_idle
        untouched = jax.tree.map(lambda idle, x: idle | (x == 0), is_idle, self.point.x)
        if face is None:
            return untouched
        return jax.tree.map(
            lambda own, doubt, pinned: (own | doubt) & ~pinned,
            untouched,
            face.in_doubt,
            face.is_pinned,
        )
