"""The quadratic model of a function at a point, in balanced units."""

import math
from typing import NamedTuple, Protocol

from jaxsaddle._engine import Array, xp
from jaxsaddle._model._face import Face
from jaxsaddle._model._scales import Scales
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._lowest_eigenvalue import LowestEigenpair, unknown_eigenpair
from jaxsaddle.linalg._vectors import Vector


class NewtonStep(NamedTuple):
    """The PT-inverse step.

    Attributes:
        is_complete: Its solve was not cut short.
        is_definite: The solve has already shown the Hessian to be positive definite.
        is_indefinite: It has shown negative curvature.
    """

    step: Vector
    is_complete: Array
    is_definite: Array
    is_indefinite: Array
    products: Array


class Spectrum(NamedTuple):
    """The low end of the Hessian's spectrum.

    Attributes:
        in_user_units: The lowest eigenpair, as the certificate reports it.
        rounding: The negative curvature, in the user's units, that rounding can account for.
        direction: The direction of lowest balanced curvature, one balanced unit long.
        lowest: That curvature, as a share of the largest.
        zero_threshold: The share that counts as zero.
        is_definite: All curvature is proved to be above that share.
        index: The number of negative eigenvalues, or −1 if they were not counted.
        nullity: The same for those that are zero.
        flat_shares: Each variable's part in the flat directions that are known.
        has_flat_space: :meth:`Model.sample` draws from more than one flat direction.
        is_cone_open: Bounds may block all negative curvature, but the search did not prove it.
    """

    in_user_units: LowestEigenpair
    rounding: Array
    direction: Vector
    lowest: Array
    zero_threshold: Array
    is_definite: Array
    index: Array  # type: ignore[assignment]
    nullity: Array
    flat_shares: Vector
    has_flat_space: Array
    is_cone_open: Array

    @property
    def is_negative(self) -> Array:
        return self.lowest < -self.zero_threshold

    @property
    def is_steeply_negative(self) -> Array:
        """Even a gradient that is mostly noise would show this curvature."""
        return self.lowest < -xp.sqrt(self.zero_threshold)

    @property
    def is_undecided(self) -> Array:
        """Only positive curvature was found, but the budget ended before a proof."""
        return ~self.is_definite & (self.lowest > self.zero_threshold)

    @property
    def is_known(self) -> Array:
        return self.lowest < math.inf

    def is_below(self, ctol: Tolerance) -> Array:
        return ctol.is_given & (self.in_user_units.eigenvalue < -ctol.value)


def unknown_spectrum(x: Vector) -> Spectrum:
    pair, no, uncounted = unknown_eigenpair(x), xp.bool_(False), xp.int32(-1)
    zero, shares = pair.operator_norm, vectors.magnitudes(pair.direction)
    return Spectrum(
        pair, zero, pair.direction, pair.eigenvalue, zero, no, uncounted, uncounted, shares, no, no
    )


class Model(Protocol):
    scales: Scales
    has_matrix: bool  # It has factorised the Hessian, and so has counted its eigenvalues.

    @property
    def face(self) -> Face | None:
        """What the bounds leave free, if there are any."""

    def moving(self, vector: Vector) -> Vector:
        """The vector without the entries that bounds hold."""

    def newton_step(self, is_thorough: Array) -> NewtonStep: ...

    def spectrum(self) -> Spectrum: ...

    def times(self, direction: Vector) -> Vector:
        """``H direction``."""

    def inverse_times(self, gradient: Vector, bend: Array) -> Vector:
        """Roughly ``H⁻¹ gradient``, where flat directions have gained a curvature of ``bend``."""

    def sample(self, draw: Vector) -> Vector:
        """A direction of the flattest kind from a random ``draw``, about one balanced unit long."""
