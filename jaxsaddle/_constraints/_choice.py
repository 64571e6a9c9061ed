"""Which matrices the interior-point method works on."""

from jaxsaddle._constraints._balanced import Algebra
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array
from jaxsaddle._function._function import Mode


def sparse_algebra(problem: Problem, x: Array) -> Algebra | None:
    """If the rows have exact derivatives, and the KKT matrix is sparse. It is only for NumPy."""
    # These import SciPy's sparse matrices, which a dense problem should not pay for.
    from jaxsaddle._constraints._sparse_algebra import SparseAlgebra
    from jaxsaddle._constraints._sparse_derivatives import SparseDerivatives

    traits = problem.constraints.function.traits
    has_products = traits.mode in (Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_ONLY)
    if not (has_products and problem.is_exact) or traits.may_refuse_nan:
        return None
    derivatives = SparseDerivatives(problem)
    return SparseAlgebra(derivatives) if derivatives.find_structure(x) else None
