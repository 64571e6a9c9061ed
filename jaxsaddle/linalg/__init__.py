"""Linear algebra that knows nothing of optimisation."""

from jaxsaddle.linalg._laplacian_smoothing import laplacian_smooth
from jaxsaddle.linalg._pt_inverse import pt_inverse

__all__ = ["laplacian_smooth", "pt_inverse"]
