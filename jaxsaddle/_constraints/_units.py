"""Units for the variables and the rows, read from the problem instead of from the user.

``Scaling`` serves the interior-point method. ``Units`` set the penalties and the coordinates of a
chart, on which the verdict then finds its own.
"""

import functools
import math
from typing import Any, NamedTuple

from jaxsaddle._constraints._problem import Model, Problem
from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._equilibration import equilibrate_matrix, equilibrate_operator
from jaxsaddle.linalg._vectors import Operator, first_positive

_LEAST_REACH = 1e-3  # A variable's size is at least this share of what would change its rows.
_LEAST_CURVATURE = 0.1  # Of the height, over a variable's size. A linear one has no other.
_CURVED_HEIGHT = 1e-3  # Where f has no slope, this share of its curvature sets the height.
_MOST_VIOLATION = 10  # Radii.
_KEPT_SIZE = 0.1
_EXPECTED_MOVE = 0.1  # Of a variable's reach.
_CURVED_SHARE = 0.1
_FEW_ROUNDINGS = 8


class Scaling(NamedTuple):
    """Over its size, no variable changes a row or f by much more than their units.

    Attributes:
        sizes: That of each variable, as a power of two.
        rows: The unit of each row.
        height: That of f.
    """

    sizes: Array
    rows: Array
    height: Array


def _reaches(jacobian: Any, row_sizes: Array) -> Array:
    """The move of each variable that changes some row by about its size, or else zero."""
    return vectors.reciprocal(jacobian.column_lengths(vectors.reciprocal(row_sizes)))


def scaling_at(problem: Problem, x: Array, last_sizes: Array, rows: Array, model: Model) -> Scaling:
    """A variable's size is its own, or that at which it first matters in a row or in f.

    The ``model`` is that of f alone, without multipliers. ``last_sizes`` are zero if unknown.
    """
    # A variable that shrinks may only be crossing zero.
    own = xp.maximum(xp.abs(x), _KEPT_SIZE * last_sizes)
    grad, jacobian, hessian = model
    widths, gaps = problem.box.upper - problem.box.lower, problem.gaps(rows)
    gaps = first_positive(gaps, 0)
    row_sizes = jacobian.row_lengths(own) + gaps
    reaches = _reaches(jacobian, row_sizes)
    # An entry such as cos(π/2) is only the rounding of the others in its column.
    roundings = problem.epsilon * jacobian.column_lengths(xp.ones_like(gaps))
    reaches = xp.where(roundings * reaches < xp.max(row_sizes) / _FEW_ROUNDINGS, reaches, 0)
    further = _reaches(jacobian, jacobian.row_lengths(xp.maximum(own, reaches)) + gaps)
    reaches = xp.minimum(first_positive(reaches, further, math.inf), widths)

    def height_over(sizes: Array) -> Array:
        sizes = xp.minimum(sizes, widths)
        return xp.max(sizes * (xp.abs(grad) + _CURVED_SHARE * hessian.term_sizes(sizes)))

    known = first_positive(own, _EXPECTED_MOVE * reaches, 0)
    height = first_positive(height_over(known), height_over(first_positive(known, 1)), 1)
    curvatures = xp.abs(hessian.diagonal()).astype(own.dtype)
    in_f = xp.minimum(height / xp.abs(grad), xp.sqrt(height / _CURVED_SHARE) * xp.rsqrt(curvatures))
    sizes = first_positive(xp.minimum(reaches, in_f), 0)
    # Only a variable's own growth renews its size, or sizes and height would inflate each other.
    sizes = xp.maximum(own, xp.minimum(sizes, first_positive(last_sizes, math.inf)))
    sizes = first_positive(xp.minimum(sizes, widths), own, 1)
    # Variables that are each harmless may not be so together.
    crowding = _CURVED_SHARE * sizes * hessian.term_sizes(sizes * (widths > 0)) / height
    sizes = first_positive(
        xp.maximum(xp.minimum(own, sizes), sizes * xp.rsqrt(xp.maximum(crowding, 1))), sizes
    )
    lengths = jacobian.row_lengths(sizes * (widths > 0))
    row_units = first_positive(xp.maximum(lengths, gaps / _MOST_VIOLATION), 1)
    return Scaling(xp.nearest_power_of_two(sizes), row_units, height)


class Units(NamedTuple):
    """Balanced units.

    Attributes:
        weights: A step of one weight in a variable changes the Lagrangian by about 1.
        lengths: The change in each row over such a step. It is zero if the row has no slope.
        rows: The unit of each row: its length, or more if its violation dwarfs that.
        sizes: A positive size for each variable.
        radius: The balanced step that changes f as much as those sizes do.
    """

    weights: Array
    lengths: Array
    rows: Array
    sizes: Array
    radius: Array


def units_at(problem: Problem, x: Array, multipliers: Array, known_sizes: Array) -> Units:
    grad, (rows, jacobian) = problem.at(x).grad, problem.linearized(x)
    gaps = problem.gaps(rows)
    terms = jacobian.row_lengths(known_sizes)
    row_sizes = first_positive(terms + gaps, 0)
    reaches = _reaches(jacobian, row_sizes)
    sizes = xp.where(known_sizes > 0, xp.maximum(known_sizes, _LEAST_REACH * reaches), reaches)
    sizes = first_positive(sizes, problem.box.upper - problem.box.lower, 1)

    hessian: Operator
    if problem.is_dense:
        matrix = xp.abs(xp.nan_to_num(problem.hessian(x, multipliers)))
        hessian = functools.partial(vectors.matmul, matrix)
    else:
        hessian = problem.hessian_operator(x, grad, multipliers)

    def height_over(sizes: Array) -> Array:
        slopes = xp.where(xp.abs(grad) < xp.finfo(grad.dtype).max, grad, 0)
        curvatures = sizes * hessian(sizes * draws.scattered_like(xp.uint32(0), x))
        return vectors.norm(slopes * sizes) + _CURVED_HEIGHT * vectors.norm(curvatures)

    # A point that is far too small for its constraints will grow, and f will change more.
    growth = xp.sqrt(
        xp.maximum(vectors.max_abs(problem.excess(rows) * vectors.reciprocal(terms)), 1)
    )
    height = first_positive(*xp.map(height_over, xp.stack([growth * known_sizes, sizes])), 1)
    softest = sizes * xp.rsqrt(_LEAST_CURVATURE * height / len(x) ** 0.5)
    if problem.is_dense:
        floored = softest[:, None] * matrix * softest + xp.eye(len(x), dtype=x.dtype)
        balance = equilibrate_matrix(floored, lambda: xp.ones_like(x))
    else:
        operator = vectors.shifted(vectors.scaled_operator(hessian, softest), 1.0)
        balance = equilibrate_operator(operator, x, xp.ones_like(x), xp.uint32(0), evens=False)
    weights = softest * xp.minimum(balance.weights, 1)
    lengths, radius = first_positive(jacobian.row_lengths(weights), 0), xp.sqrt(height)
    least = xp.abs(problem.excess(rows)) / (_MOST_VIOLATION * radius)
    row_units = first_positive(xp.maximum(lengths, least), 1 / radius)
    return Units(weights, lengths, row_units, sizes, radius)


def grown(sizes: Array, x: Array, units: Units) -> Array:
    """The largest sizes so far. A variable that leaves zero by a little is not therefore small."""
    expected = _KEPT_SIZE * xp.minimum(units.sizes, units.weights * units.radius)
    return xp.maximum(xp.where((sizes == 0) & (x != 0), expected, sizes), xp.abs(x))
