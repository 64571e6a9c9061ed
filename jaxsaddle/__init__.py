"""Minimisation in JAX that leaves saddle points and certifies where it stops."""

from jaxsaddle import linalg, plot, problems, theory
from jaxsaddle._api._bounds import Bounds
from jaxsaddle._api._certify import certify
from jaxsaddle._api._constraints import Constraint
from jaxsaddle._api._curvature import curvature
from jaxsaddle._api._find_minima import find_minima
from jaxsaddle._api._find_saddle import find_saddle
from jaxsaddle._api._hessian import hessian
from jaxsaddle._api._intervals import intervals
from jaxsaddle._api._least_squares import least_squares
from jaxsaddle._api._migrate import migrate
from jaxsaddle._api._minimize import minimize
from jaxsaddle._api._scipy_method import scipy_method
from jaxsaddle._api._uncertainty import uncertainty
from jaxsaddle._landscape._symmetries import rigid_motions
from jaxsaddle._moved import register_old_paths
from jaxsaddle._results._curvature import Curvature
from jaxsaddle._results._intervals import Intervals
from jaxsaddle._results._minima import Minima
from jaxsaddle._results._solution import Certificate, History, Kind, Solution, Status
from jaxsaddle._results._uncertainty import Uncertainty
from jaxsaddle._solve._monitor import StepInfo
from jaxsaddle._solvers._base import Solver, State
from jaxsaddle._solvers._krylov_ncn import KrylovNCN
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle._solvers._pgd import PGD
from jaxsaddle._solvers._quasi_ncn import QuasiNCN
from jaxsaddle._solvers._sparse_ncn import SparseNCN
from jaxsaddle._transforms._escape_saddles import escape_saddles
from jaxsaddle._transforms._perturbed import perturbed, pgd
from jaxsaddle._transforms._pt_inverse import scale_by_pt_inverse
from jaxsaddle._transforms._smoothing import lsgd, mlsgd, scale_by_laplacian_smoothing

register_old_paths()

__version__ = "0.1.0"

__all__ = [
    "NCN",
    "PGD",
    "Bounds",
    "Certificate",
    "Constraint",
    "Curvature",
    "History",
    "Intervals",
    "Kind",
    "KrylovNCN",
    "Minima",
    "QuasiNCN",
    "Solution",
    "Solver",
    "SparseNCN",
    "State",
    "Status",
    "StepInfo",
    "Uncertainty",
    "certify",
    "curvature",
    "escape_saddles",
    "find_minima",
    "find_saddle",
    "hessian",
    "intervals",
    "least_squares",
    "linalg",
    "lsgd",
    "migrate",
    "minimize",
    "mlsgd",
    "perturbed",
    "pgd",
    "plot",
    "problems",
    "rigid_motions",
    "scale_by_laplacian_smoothing",
    "scale_by_pt_inverse",
    "scipy_method",
    "theory",
    "uncertainty",
]
