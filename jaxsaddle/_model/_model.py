"""The quadratic model of a function at a point, in balanced units."""

import math
from typing import NamedTuple, Protocol

from jaxsaddle._engine import Array, xp
from jaxsaddle._model._face import Face
from jaxsaddle._model._scales import Scales
from jaxsaddle._moves._scan import Correction
from jaxsaddle.linalg._lowest_eigenvalue import Bottom, unknown_bottom
from jaxsaddle.linalg._vectors import Vector


class NewtonStep(NamedTuple):
    """The PT-inverse step. It is not ``is_complete`` if its solve was cut short."""

    step: Vector
    is_complete: Array
    products: Array


class Spectrum(NamedTuple):
    """The bottom of the Hessian's spectrum.

    Attributes:
        bottom: Its bracket and direction in the user's units, as the certificate reports them.
        rounding: The negative curvature, in the user's units, that rounding can account for.
        direction: The direction of lowest balanced curvature, one balanced unit long.
        lowest: That curvature, as a share of the largest.
        flat: The share that counts as zero.
        is_definite: All curvature is proved to be above that share.
        has_flat_space: :meth:`Model.sample` draws from more than one flat direction.
        is_cone_open: Bounds may block all negative curvature, but the search did not prove it.
    """

    bottom: Bottom
    rounding: Array
    direction: Vector
    lowest: Array
    flat: Array
    is_definite: Array
    has_flat_space: Array
    is_cone_open: Array | bool = False

    @property
    def is_negative(self) -> Array:
        return self.lowest < -self.flat

    @property
    def is_steeply_negative(self) -> Array:
        """Even a gradient that is mostly noise would show this curvature."""
        return self.lowest < -xp.sqrt(self.flat)

    @property
    def is_known(self) -> Array:
        return self.lowest < math.inf


def unknown_spectrum(x: Vector) -> Spectrum:
    bottom, no = unknown_bottom(x), xp.bool_(False)
    zero = bottom.operator_norm
    return Spectrum(bottom, zero, bottom.direction, bottom.eigenvalue, zero, no, no)


class Model(Protocol):
    scales: Scales

    @property
    def face(self) -> Face | None:
        """What the bounds leave free, if there are any."""

    @property
    def correction(self) -> Correction | None:
        """Newton's step among the curved directions, if it is cheap to repeat."""

    def newton_step(self, is_thorough: Array) -> NewtonStep: ...

    def spectrum(self) -> Spectrum: ...

    def sample(self, draw: Vector) -> Vector:
        """A direction of the flattest kind from a random ``draw``, about one balanced unit long."""
