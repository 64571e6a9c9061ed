"""The PT-inverse of a symmetric operator, through its products alone."""

from jaxsaddle._engine import Array, loop, xp
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._pt_inverse import pt_solve
from jaxsaddle.linalg._tridiagonalization import Lanczos
from jaxsaddle.linalg._vectors import Operator, Scalar, Vector


def krylov_pt_solve(
    operator: Operator,
    unit: Vector,
    *,
    rtol: Scalar,
    basis_size: int,
    min_products: int | Array = 1,
    m: Scalar | None = None,
    radius: Scalar | None = None,
) -> tuple[Vector, Array]:
    """``Q |T|ₘ⁻¹ e₁`` on the Krylov space of a unit vector, and the number of products.

    An indefinite ``T`` has erratic residuals, so Lanczos stops on the monotone one of MINRES:
    its inverse square is the sum of the squared Lanczos polynomials at zero.
    """

    def proceed(carry: tuple[Lanczos, tuple, Array]) -> Array:
        lanczos, _, squares = carry
        wanted = (lanczos.size < min_products) | (squares * rtol**2 < 1)
        return wanted & tridiagonalization.can_grow(lanczos)

    def extend(carry: tuple[Lanczos, tuple, Array]) -> tuple:
        lanczos, (before, last), squares = carry
        step = tridiagonalization.recur(operator, lanczos.recurrence)
        polynomial = -(step.alpha * last + lanczos.recurrence.beta * before) / step.beta
        return tridiagonalization.record(lanczos, step), (last, polynomial), squares + polynomial**2

    def solve_tridiagonal(values: Array, columns: Array) -> Array:
        first_row = xp.one_hot(0, basis_size, dtype=values.dtype)
        return pt_solve((values, columns), first_row, m, radius)

    one = xp.ones((), vectors.scalar_dtype(unit))
    first = tridiagonalization.begin(unit, basis_size), (0 * one, one), one
    lanczos, _, _ = loop(proceed, extend, first)
    coefficients = tridiagonalization.with_ritz_pairs(lanczos, solve_tridiagonal)
    return tridiagonalization.combine(lanczos, coefficients), lanczos.size
