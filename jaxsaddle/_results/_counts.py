"""The work that a solve has done."""

from typing import NamedTuple

from jaxsaddle._engine import Array, xp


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
