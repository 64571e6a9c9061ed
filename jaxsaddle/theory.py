"""The papers' bounds, as functions of their constants.

Throughout, ``smoothness`` is the gradient's Lipschitz constant, ``hessian_lipschitz`` is the
Hessian's, ``eps`` is the gradient norm to reach, and ``gap`` is at least ``f(x0) − min f``.
"""

import math

from jaxsaddle._checks import require_fraction, require_non_negative, require_positive
from jaxsaddle._transforms._kick import PGDThresholds, pgd_thresholds

__all__ = [
    "PGDThresholds",
    "gradient_descent_steps",
    "mlsgd_steps",
    "ncn_escape_steps",
    "ncn_neighbourhood",
    "ncn_quadratic_steps",
    "pgd_thresholds",
]


def ncn_neighbourhood(m: float, hessian_lipschitz: float, alpha: float = 0.1) -> float:
    """``δ = m² min(1 − 2α, 1/5) / L``: below this gradient norm, NCN takes unit steps.

    Example:
        >>> js.theory.ncn_neighbourhood(m=1.0, hessian_lipschitz=2.0)
        0.1
    """
    require_positive(m=m, hessian_lipschitz=hessian_lipschitz)
    require_fraction(alpha=alpha, below=0.5)
    return m**2 * min(1 - 2 * alpha, 1 / 5) / hessian_lipschitz


def ncn_escape_steps(m: float, hessian_lipschitz: float, eps: float, alpha: float = 0.1) -> int:
    """``1 + ln(δ / 2ε) / ln 1.5``: the most steps for NCN to reach ``‖g‖ ≥ δ/2`` near a saddle.

    It holds if no ``|λ|`` at the saddle is below ``2m``, and the gradient's part in the negative
    eigenspace is at least ``max(ε, 5L ‖g‖² / 2m²)``. The condition number does not enter.
    """
    require_positive(eps=eps)
    delta = ncn_neighbourhood(m, hessian_lipschitz, alpha)
    return math.floor(1 + math.log(max(delta / (2 * eps), 1), 3 / 2))


def ncn_quadratic_steps(m: float, hessian_lipschitz: float, eps: float) -> int:
    """``log₂ log₂(2m² / 5Lε)``: the most steps from ``‖g‖ < δ`` to ``ε`` near a minimum."""
    require_positive(m=m, hessian_lipschitz=hessian_lipschitz, eps=eps)
    return math.ceil(math.log2(math.log2(max(2 * m**2 / (5 * hessian_lipschitz * eps), 2))))


def gradient_descent_steps(smoothness: float, gap: float, eps: float) -> int:
    """``2ℓΔ / ε²``: the most steps of size ``1/ℓ`` until ``‖g‖ ≤ ε``, perhaps at a saddle."""
    return mlsgd_steps(smoothness, gap, eps, max_sigma=0)


def mlsgd_steps(smoothness: float, gap: float, eps: float, max_sigma: float = 1.0) -> int:
    """``2 (1 + 4C)² ℓΔ / ((1 + 8C) ε²)``: the same for mLSGD, with every σ at most ``C``."""
    require_positive(smoothness=smoothness, eps=eps)
    require_non_negative(gap=gap, max_sigma=max_sigma)
    slowdown = (1 + 4 * max_sigma) ** 2 / (1 + 8 * max_sigma)
    return math.ceil(2 * slowdown * smoothness * gap / eps**2)
