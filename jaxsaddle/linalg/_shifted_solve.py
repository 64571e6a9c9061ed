"""The step of a trust region, by factorisations of a shifted matrix."""

import math

from jaxsaddle._engine import Array, loop, xp
from jaxsaddle.linalg._dense_pt_solve import solve_if_definite

_MOST_SHIFTS = 40
_GROWTH = 4
_FIRST_SHIFT = 0.05  # Of the shift that would keep any semidefinite matrix within the radius.
_SLACK = 1.5  # A step may be this many radii long.


def solve_within_radius(matrix: Array, vector: Array, radius: Array) -> Array:
    """``(matrix + σ I)⁻¹ vector``, with no entry far beyond ``radius``, or NaN if no σ serves.

    σ starts at zero. It grows by a factor while the matrix is not definite, and by a secant step on
    ``1 / ‖s‖`` while the solution is too long.
    """
    identity, diagonal = xp.eye(len(vector), dtype=vector.dtype), xp.diagonal(matrix)
    info = xp.finfo(vector.dtype)
    least = xp.maximum(_FIRST_SHIFT * xp.max(xp.abs(vector)) / radius, -2 * xp.min(diagonal))
    least += 16 * info.eps * xp.min(xp.abs(diagonal)) + info.tiny

    def attempt(carry: tuple) -> tuple:
        _, shift, attempts_left = carry
        solution, is_definite = solve_if_definite(matrix + shift * identity, vector)
        length = xp.max(xp.abs(solution)) / radius
        curvature = xp.sum(solution * vector) / xp.sum(solution * solution)
        shift = xp.where(
            is_definite & (length < math.inf),
            shift + (length - 1) * curvature,
            xp.maximum(_GROWTH * shift, least),
        )
        is_solved = is_definite & (length <= _SLACK)
        attempts_left = (attempts_left - 1) * (~is_solved & (shift < math.inf))
        return xp.where(is_solved, solution, math.nan), shift, attempts_left

    first = vector, xp.zeros_like(radius), xp.int32(_MOST_SHIFTS)
    return loop(lambda carry: carry[2] > 0, attempt, first)[0]
