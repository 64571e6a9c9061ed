"""What the local model says of a point in a search for a saddle, and the way on from it."""

from typing import NamedTuple

from jaxsaddle._engine import Array, when, xp
from jaxsaddle._function import Objective
from jaxsaddle._landscape._local_model import LocalModel
from jaxsaddle._landscape._modes import response_to
from jaxsaddle._landscape._uphill_step import Heading, Lengths
from jaxsaddle._model._rounding import decrement_rounding, slope_floor
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors


class Facts(NamedTuple):
    """The counts are across the symmetries.

    Attributes:
        negative: The number of modes that curve down, with the path along any guide.
        flat: The number that do not curve.
        decrement: Newton's, ``gᵀ |H|⁻¹ g``.
        floor: The decrement that rounding explains.
        guide_curves_down: The path along the guide does, with all else relaxed.
        is_near: The decrement is within that floor.
        has_settled: It is near, and Newton's steps no longer gain digits.
        is_stationary: It has settled, or else meets a given ``gtol``.
        is_fresh: The Hessian was taken here, and is no update of an earlier one.
    """

    is_finite: Array
    negative: Array
    flat: Array
    decrement: Array
    floor: Array
    is_guided: Array
    guide_curves_down: Array
    is_near: Array
    has_settled: Array
    is_stationary: Array
    is_fresh: Array

    def may_have(self, index: int) -> Array:
        return (self.negative <= index) & (index <= self.negative + self.flat) & ~self.is_guided

    def looks_like(self, index: int) -> Array:
        return self.may_have(index) & (self.flat == 0) & (self.is_stationary | self.has_settled)


def examine(
    objective: Objective,
    model: LocalModel,
    index: int,
    gtol: Tolerance,
    lengths: Lengths,
    last_decrement: Array,
    seed: Array,
) -> tuple[Facts, Heading, Array]:
    """Also the products that it took."""
    point, modes, radius = model.point, model.modes, lengths.radius
    is_guided = xp.any(model.guide != 0)
    uphill = xp.int32(index) - is_guided
    slopes = modes.split(model.gradient, radius)
    path, bend, products = when(
        is_guided,
        lambda: _relaxed_path(model, uphill, radius),
        (xp.zeros_like(point.x), xp.zeros_like(radius), xp.int32(0)),
    )

    along_guide = vectors.dot(model.guide, model.gradient) ** 2
    decrement = response_to(modes, slopes, uphill).energy + along_guide
    # Where x and f are both zero, only the start tells how large the terms of the slopes are.
    floor = slope_floor(objective, xp.maximum(model.extent, lengths.start) ** 2)
    floor += decrement_rounding(objective, point.value, model.extent**2)
    is_near = decrement <= floor
    has_digits = decrement <= decrement_rounding(objective, 0 * point.value, model.extent**2)
    has_settled = is_near & (has_digits | ~(4 * decrement < last_decrement))

    facts = Facts(
        is_finite=point.is_finite & ~xp.isnan(decrement),
        negative=xp.sum(modes.values < -modes.zero, dtype=xp.int32) + (bend < -modes.zero),
        flat=xp.sum(xp.abs(modes.values) <= modes.zero, dtype=xp.int32),
        decrement=decrement,
        floor=floor,
        is_guided=is_guided,
        guide_curves_down=bend < -modes.zero,
        is_near=is_near,
        has_settled=has_settled,
        is_stationary=xp.where(gtol.is_given, point.grad_norm <= gtol.value, has_settled),
        is_fresh=~model.memory.is_update,
    )
    heading = Heading(slopes, uphill, path, draws.scattered_like(seed, point.x), modes.zero)
    return facts, heading, slopes.products + products


def _relaxed_path(model: LocalModel, uphill: Array, radius: Array) -> tuple[Array, Array, Array]:
    """Along the guide, with no slope across it: the unit tangent, its curvature, the products."""
    modes = model.modes
    relaxation = response_to(modes, modes.split(modes.times(model.guide), radius), uphill)
    tangent = vectors.normalize(model.guide - relaxation.move)
    return tangent, vectors.dot(tangent, modes.times(tangent)), relaxation.products + 2
