"""Which matrices the interior-point method works on."""

from jaxsaddle._constraints._balanced import Algebra
from jaxsaddle._constraints._lagrangian import has_joint_derivative
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array


def sparse_algebra(problem: Problem, x: Array) -> Algebra | None:
    """If the rows have exact derivatives, and the KKT matrix is sparse. It is only for NumPy."""
    # These import the sparse solver, which a dense problem should not pay for.
    from jaxsaddle._constraints._sparse_algebra import SparseAlgebra
    from jaxsaddle._constraints._sparse_derivatives import SparseDerivatives

    functions = problem.objective.function, problem.constraints.function
    may_refuse_nan = any(each.traits.may_refuse_nan for each in functions)
    if may_refuse_nan or not (problem.is_exact and has_joint_derivative(*functions)):
        return None
    derivatives = SparseDerivatives(problem)
    return SparseAlgebra(derivatives) if derivatives.find_structure(x) else None
