"""The work that a solve has done."""

from typing import NamedTuple

from jaxsaddle._engine import Array, xp

STEP_EVALUATIONS = 4  # A solve that has fewer left has run out, and any loop may have been cut.


class Counts(NamedTuple):
    steps: Array
    escapes: Array
    evaluations: Array
    hessian_products: Array

    @staticmethod
    def none() -> "Counts":
        return Counts(*[xp.int32(0)] * 4)

    def plus(self, evaluations: Array | int, products: Array | int) -> "Counts":
        return self._replace(
            evaluations=self.evaluations + evaluations,
            hessian_products=self.hessian_products + products,
        )
