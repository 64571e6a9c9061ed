"""Test objectives, each with its start and its known answer."""

from jaxsaddle.problems._classic import lennard_jones, rosenbrock
from jaxsaddle.problems._factorization import (
    factorization,
    nonnegative_factorization,
    symmetric_factorization,
)
from jaxsaddle.problems._problem import Problem
from jaxsaddle.problems._saddles import (
    canonical_quadratic,
    chain_of_saddles,
    planar_quadratic,
    quadratic_saddle,
    sigmoid_saddle,
)

__all__ = [
    "Problem",
    "canonical_quadratic",
    "chain_of_saddles",
    "factorization",
    "lennard_jones",
    "nonnegative_factorization",
    "planar_quadratic",
    "quadratic_saddle",
    "rosenbrock",
    "sigmoid_saddle",
    "symmetric_factorization",
]
