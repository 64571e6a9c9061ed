"""The PT-inverse times a vector: by Cholesky where that serves, and else by ``eigh``."""

from jaxsaddle._engine import Array, when_needed, xp
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._pt_inverse import pt_solve


def dense_pt_solve(matrix: Array, vector: Array, radius: Array) -> Array:
    """:func:`pt_solve` from the matrix. A positive definite one is inverted as it stands."""
    solution, is_definite = solve_if_definite(matrix, vector)
    return when_needed(
        ~is_definite, lambda: pt_solve(finite_eigh(matrix), vector, radius=radius), solution
    )


def with_unit_rows(matrix: Array, is_held: Array) -> Array:
    """The held rows and columns become those of the identity, which sets them apart."""
    return xp.where(is_held[:, None] | is_held, xp.eye(len(matrix), dtype=matrix.dtype), matrix)


def solve_if_definite(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The solution, and whether the matrix is positive definite, without which it is useless."""
    solution, pivots = xp.solve_definite(matrix, vector)
    return solution, xp.all(pivots > 4 * xp.finfo(matrix.dtype).eps * xp.abs(xp.diagonal(matrix)))
