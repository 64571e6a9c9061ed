"""Linear algebra that knows nothing of optimisation."""

from jaxsaddle.linalg._dense import pt_inverse
from jaxsaddle.linalg._laplacian import laplacian_smooth

__all__ = ["laplacian_smooth", "pt_inverse"]
