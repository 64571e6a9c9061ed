"""The sparse structure of a function: the patterns of its derivatives, and what a factor costs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsaddle.linalg._colouring import Colouring
from jaxsaddle.linalg._pattern import Pattern
from jaxsaddle.linalg._sparse_factor import FactorCost, Triangle
from jaxsaddle.linalg._sparsity_pattern import find_pattern


class Structure(NamedTuple):
    """A fit's Hessian has the pattern of ``JᵀJ``. Any other function has no ``jacobian``."""

    hessian: Colouring
    jacobian: Colouring | None
    triangle: Triangle
    cost: FactorCost

    @property
    def probed(self) -> Pattern:
        return (self.jacobian or self.hessian).pattern


def find_structure(
    reach: Callable[[np.ndarray], np.ndarray],
    residuals: int,
    size: int,
    most_per_row: int,
    known: Structure | None,
) -> Structure | None:
    """From the ``reach`` of the Jacobian if there are ``residuals``, and else of the Hessian.

    It covers the ``known`` one, and is that one if nothing new was found.
    """
    found = find_pattern(reach, (residuals or size, size), not residuals, most_per_row)
    if found is None:
        return None
    if known is not None:
        found = found.union(known.probed)
        if found.nnz == known.probed.nnz:
            return known
    pattern = (found.gram() if residuals else found).union(Pattern.diagonal(size))
    triangle, jacobian = Triangle(pattern), Colouring(found, False) if residuals else None
    return Structure(Colouring(pattern, True), jacobian, triangle, triangle.cost())
