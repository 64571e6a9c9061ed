"""The Hessian on a free space by its modes: all of them, or the lowest few and products.

Vectors are flat, and in balanced units.
"""

import math
from typing import NamedTuple, Protocol

from jaxsaddle._engine import Array, select, xp
from jaxsaddle._landscape._symmetries import FreeSpace
from jaxsaddle._model._tolerances import zero_curvature
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._conjugate_gradients import (
    Conjugate,
    conjugate_gradients,
    with_flipped_direction,
)
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._lowest_modes import FlatOperator, lowest_modes, outside
from jaxsaddle.linalg._vectors import Scalar, dot, matmul

_LEAST_EIGENVALUE = 64  # Roundings of the largest.
_MOST_PRODUCTS = 100_000
_FRESH_SHARE = 0.03  # Of a guess, so that a mode of another symmetry is not overlooked.
_HIDDEN_SHARE = 1e-4  # Of a solution's energy: what the residual may still hide.


class Split(NamedTuple):
    """A force's components along the modes, and the response to the rest of it, with its energy."""

    components: Array
    response: Array
    energy: Array
    products: Array


class Modes(Protocol):
    """The ``values`` ascend, and are infinite where the space has no more directions.

    Attributes:
        zero: The curvature that rounding explains.
    """

    values: Array
    rows: Array
    zero: Array
    products: Array

    def times(self, direction: Array) -> Array: ...

    def split(self, force: Array, radius: Scalar) -> Split:
        """Where the rest curves down, the response goes no further than the ``radius``."""

    def is_rest_convex(self, index: int, failure_probability: Scalar) -> tuple[Array, Array]:
        """Whether all curvature beyond the first ``index`` modes is positive, and the products."""


class DenseModes:
    def __init__(self, matrix: Array, space: FreeSpace, error: float, epsilon: float) -> None:
        self._matrix, identity = matrix, xp.eye(len(matrix), dtype=matrix.dtype)
        projector = identity * space.is_free - matmul(space.held.T, space.held)
        inner = matmul(projector, matmul(matrix, projector))
        # The held directions go above the spectrum.
        above = vectors.first_positive(2 * xp.max(xp.sum(xp.abs(inner), axis=1)), 1)
        values, columns = finite_eigh(inner + above * (identity - projector))
        is_real = xp.arange(len(values)) < space.dimension
        norm = xp.max(xp.where(is_real, xp.abs(values), 0))
        self.values, self.rows = xp.where(is_real, values, math.inf), columns.T * is_real[:, None]
        self.zero = max(error, _LEAST_EIGENVALUE * epsilon) * vectors.first_positive(norm, 1)
        self.products = xp.int32(0)

    def times(self, direction: Array) -> Array:
        return matmul(self._matrix, direction)

    def split(self, force: Array, radius: Scalar) -> Split:
        nothing = xp.zeros_like(force)
        return Split(matmul(self.rows, force), nothing, nothing[0], xp.int32(0))

    def is_rest_convex(self, index: int, failure_probability: Scalar) -> tuple[Array, Array]:
        return xp.all(self.values[index:] > self.zero), xp.int32(0)


class KrylovModes:
    """It has as many modes as ``guesses``."""

    def __init__(
        self, hessian: FlatOperator, space: FreeSpace, guesses: Array, error: float, seed: Array
    ) -> None:
        self.times, self._space, self._seed = hessian, space, seed
        self.zero = xp.asarray(max(error, zero_curvature(guesses)), guesses.dtype)
        fresh = draws.scattered_like(seed, guesses) * (_FRESH_SHARE / guesses.shape[1] ** 0.5)
        is_real = xp.arange(len(guesses)) < space.dimension
        self.values, self.rows, self.products = lowest_modes(
            hessian, space.project, (guesses + fresh) * is_real[:, None], self.zero / 4
        )

    def _beyond(self, rows: Array) -> tuple[FlatOperator, FlatOperator]:
        """The projector, and the Hessian there. Elsewhere it is 1, so that rounding dies out."""

        def project(vector: Array) -> Array:
            return outside(rows, self._space.project(vector))

        def operator(vector: Array) -> Array:
            inside = project(vector)
            return project(self.times(inside)) + (vector - inside)

        return project, operator

    def split(self, force: Array, radius: Scalar) -> Split:
        project, operator = self._beyond(self.rows)
        rest, least = project(force), xp.maximum(xp.abs(self.values[-1]), self.zero)
        length, unit = vectors.norm(rest), vectors.normalize(rest)

        def is_enough(last: Conjugate) -> Array:
            return last.residual_norm_squared <= _HIDDEN_SHARE * least * dot(unit, last.solution)

        last = conjugate_gradients(operator, unit, is_enough, _MOST_PRODUCTS)
        flipped = with_flipped_direction(last, radius / length)
        response = length * project(select(last.curvature > 0, last.solution, flipped))
        return Split(matmul(self.rows, force), response, dot(rest, response), last.products)

    def is_rest_convex(self, index: int, failure_probability: Scalar) -> tuple[Array, Array]:
        """Conjugate gradients never shrink a draw's part along a mode that curves down."""
        project, operator = self._beyond(self.rows[:index])
        draw = project(draws.random_unit(~self._seed, self.rows[0]))
        goal = failure_probability * draws.typical_component(draw)
        last = conjugate_gradients(
            vectors.shifted(operator, -self.zero),
            draw,
            lambda last: last.residual_norm_squared <= goal**2,
            _MOST_PRODUCTS,
        )
        return last.residual_norm_squared <= goal**2, last.products


class Response(NamedTuple):
    """``|H|⁻¹ force`` with the sign of each uphill mode turned, and ``forceᵀ |H|⁻¹ force``."""

    move: Array
    energy: Array
    products: Array


def response_to(modes: Modes, split: Split, uphill: Array | int) -> Response:
    lengths = split.components / xp.maximum(xp.abs(modes.values), modes.zero)
    move = matmul(xp.where(xp.arange(len(lengths)) < uphill, -lengths, lengths), modes.rows)
    energy = dot(lengths, split.components) + split.energy
    return Response(move + split.response, energy, split.products)
