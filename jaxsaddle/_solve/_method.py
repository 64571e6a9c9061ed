"""The choice of method: what a solve tries first, and the solver that takes over from it."""

import enum

from jaxsaddle._constraints._problem import suits_dense_factors
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._function import Mode
from jaxsaddle._function._numpy._curvature import FEW_VARIABLES
from jaxsaddle._function._objective import LARGEST_DENSE_DEFAULT
from jaxsaddle._model._constants import DENSE_SIZE
from jaxsaddle._solvers._base import Solver
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._lbfgs import LBFGS
from jaxsaddle._solvers._lbfgs_first import LBFGSFirst
from jaxsaddle._solvers._levenberg_marquardt import (
    FEW,
    KrylovLevenbergMarquardt,
    LevenbergMarquardt,
    fits_in_memory,
)
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle._solvers._quasi_ncn import QuasiNCN
from jaxsaddle._solvers._sparse_ncn import SparseDefault

ORDINARY_STEPS = 100
_DEAR_PAIRS = 100  # Of L-BFGS, where a step's own work counts for nothing.


class Opening(enum.Enum):
    """The textbook method with which a solve starts, if any."""

    NONE = enum.auto()
    SHORT_LOOP = enum.auto()
    LBFGS = enum.auto()
    INTERIOR_POINT = enum.auto()


def default_opening(call: Call, budget: int | None) -> Opening:
    objective, rows = call.objective, call.objective.traits.residual_count
    if objective.constraints is not None:
        count = objective.constraints.function.traits.residual_count
        has_factors = call.sparsity is not None or suits_dense_factors(call.size, count)
        return Opening.INTERIOR_POINT if has_factors else Opening.NONE
    if call.sparsity is not None or _spares_hessians(call):
        return Opening.NONE
    if call.size > LARGEST_DENSE_DEFAULT:
        return Opening.NONE if rows else Opening.LBFGS
    has_full_rank = not rows or (rows >= call.size and fits_in_memory(rows, call.size))
    is_short = (
        (objective.has_newton_model or not call.is_traced) and has_full_rank and budget is None
    )
    return Opening.SHORT_LOOP if is_short else Opening.NONE


def _spares_hessians(call: Call) -> bool:
    objective = call.objective
    return objective.is_dear and not objective.traits.residual_count and call.size > FEW_VARIABLES


def default_solver(call: Call) -> Solver:
    """With constraints, it is the one that descends on the penalty."""
    if call.objective.constraints is not None:
        has_factors = default_opening(call, None) is Opening.INTERIOR_POINT
        return NCN() if has_factors else KrylovNCN()
    solver = _without_sparsity(call)
    return solver if call.sparsity is None else SparseDefault(solver)


def _without_sparsity(call: Call) -> Solver:
    mode, rows = call.objective.traits.mode, call.objective.traits.residual_count
    if _spares_hessians(call):
        lbfgs = LBFGS(_DEAR_PAIRS, window=max(LBFGS.window, min(call.size, DENSE_SIZE)))
        return LBFGSFirst(lbfgs, QuasiNCN() if call.size <= DENSE_SIZE else KrylovNCN())
    dense = NCN() if rows else QuasiNCN()
    newton = dense if call.size <= LARGEST_DENSE_DEFAULT else KrylovNCN()
    if not rows:
        return newton
    # With only reverse mode to first order, a Jacobian takes a gradient for each residual.
    is_dear = call.is_traced and mode is Mode.DIFFERENCES and rows > 16 * call.size
    if fits_in_memory(rows, call.size) and not is_dear:
        return LevenbergMarquardt(newton)
    has_products = not call.is_traced or mode in (Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_ONLY)
    return KrylovLevenbergMarquardt() if has_products else newton


def short_steps(objective: Objective, size: int) -> int:
    """A problem that takes more steps than these in the short loop is no ordinary one."""
    bends = objective.traits.residuals is not None and objective.box is None and size > FEW
    return (
        12 if bends else ORDINARY_STEPS + 2 * size
    )  # Levenberg-Marquardt's bent steps go much further.
