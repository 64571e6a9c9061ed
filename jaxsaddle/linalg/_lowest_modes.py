"""The lowest eigenpairs of a symmetric operator on flat vectors, from guesses and with no basis.

Each minimises Rayleigh's quotient on the sphere by conjugate gradients, orthogonally to those
before it. The best rotation in the plane of the vector and the search direction has a closed form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, repeat, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._vectors import Scalar, dot, matmul

FlatOperator = Callable[[Array], Array]

_RESIDUAL = 0.05  # Of the eigenvalue.
_MOST_PRODUCTS = 100_000


class _Rotation(NamedTuple):
    vector: Array
    image: Array
    residual: Array
    direction: Array
    products: Array


def outside(rows: Array, vector: Array) -> Array:
    """The part that is orthogonal to the ``rows``, each of which is a unit vector or zero."""
    return vector - xp.sum(xp.sum(rows * vector, axis=1)[:, None] * rows, axis=0)


def lowest_modes(
    operator: FlatOperator, project: FlatOperator, guesses: Array, zero: Scalar
) -> tuple[Array, Array, Array]:
    """Ascending values, their vectors as rows, and the number of products.

    The vectors stay in the range of ``project``. A residual within ``zero`` is always enough.
    The last guesses may be zero, and then have infinite values.
    """

    def add(row: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        modes, images, products = carry
        found = _lowest(operator, lambda v: outside(modes, project(v)), guesses[row], zero)
        modes, images = xp.with_row(modes, row, found.vector), xp.with_row(images, row, found.image)
        return modes, images, products + found.products

    first = xp.zeros_like(guesses), xp.zeros_like(guesses), xp.int32(0)
    modes, images, products = repeat(0, len(guesses), add, first)
    reduced, is_zero = matmul(modes, images.T), xp.all(modes == 0, axis=1)
    above = xp.diag(xp.where(is_zero, 1 + xp.sum(xp.abs(reduced)), 0))
    values, columns = finite_eigh(reduced + above)
    return xp.where(is_zero, math.inf, values), matmul(columns.T, modes), products


def _lowest(operator: FlatOperator, project: FlatOperator, guess: Array, zero: Scalar) -> _Rotation:
    most_products = min(4 * len(guess) + 100, _MOST_PRODUCTS)

    def proceed(last: _Rotation) -> Array:
        allowed = _RESIDUAL * xp.abs(dot(last.vector, last.image)) + zero
        return (dot(last.residual, last.residual) > allowed**2) & (last.products < most_products)

    def residual_of(vector: Array, image: Array) -> Array:
        return project(image - dot(vector, image) * vector)

    def rotate(last: _Rotation) -> _Rotation:
        direction = last.direction - dot(last.vector, last.direction) * last.vector
        length = xp.sqrt(dot(direction, direction))
        unit = direction / length
        turned = operator(unit)
        gap = dot(unit, turned) - dot(last.vector, last.image)
        angle = xp.arctan2(-2 * dot(unit, last.residual), gap) / 2
        cosine, sine = xp.cos(angle), xp.sin(angle)
        vector, image = cosine * last.vector + sine * unit, cosine * last.image + sine * turned
        drift = xp.rsqrt(dot(vector, vector))
        vector, image = drift * vector, drift * image
        residual = residual_of(vector, image)
        # Polak and Ribière's share, of the old direction as the rotation has carried it along.
        share = dot(residual, residual - last.residual) / dot(last.residual, last.residual)
        carried = xp.maximum(share, 0) * length * (cosine * unit - sine * last.vector)
        return _Rotation(vector, image, residual, carried - residual, last.products + 1)

    vector = vectors.normalize(project(project(guess)))
    image = operator(vector)
    residual = residual_of(vector, image)
    return loop(proceed, rotate, _Rotation(vector, image, residual, -residual, xp.int32(1)))
