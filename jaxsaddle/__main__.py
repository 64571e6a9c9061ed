"""The demo: two problems on which L-BFGS stops at a saddle."""

from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxsaddle as js

GTOL = 1e-6
STARTS = 8


def plain_lbfgs(problem: js.problems.Problem) -> tuple[Any, float]:
    """Where SciPy's L-BFGS-B stops with a test on the gradient alone, and the value there."""
    start, unflatten = ravel_pytree(jax.device_get(problem.x0))
    loss = jax.jit(jax.value_and_grad(lambda x: problem.fun(unflatten(x), *problem.args)))
    options = {"gtol": GTOL / len(start), "ftol": 0}
    result = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return unflatten(result.x), result.fun


def compare(title: str, problem: js.problems.Problem) -> None:
    fun, x0, args, _ = problem
    stop, value = plain_lbfgs(problem)
    certificate = js.certify(fun, stop, args=args, gtol=GTOL)
    solution = js.minimize(fun, x0, args=args)
    verdict = "a saddle" if certificate.is_saddle else "not a saddle"
    print(
        f"{title}\n"
        f"  L-BFGS-B stops at    {value:12.6f}  gradient norm {certificate.grad_norm:.0e}\n"
        f"  certify says         {verdict:>12}  lowest curvature {certificate.min_eigenvalue:.3f}\n"
        f"  minimize ends at     {solution.value:12.6f}  {js.Status(int(solution.status)).name}, "
        f"steps {solution.steps}, escapes {solution.escapes}"
    )


def best_of_several(problem: js.problems.Problem, random: np.random.Generator) -> None:
    starts = random.normal(problem.x0, 0.3, (STARTS, *problem.x0.shape))
    best = js.find_minima(problem.fun, starts, args=problem.args).best.value
    print(f"  best of {STARTS} starts is  {best:12.6f}  the cluster has four local minima")


def main() -> None:
    random = np.random.default_rng(0)
    noise = 0.1 * random.normal(size=(15, 10))
    matrix = random.normal(size=(15, 2)) @ random.normal(size=(2, 10)) + noise
    with jax.enable_x64(True):
        cluster, product = js.problems.lennard_jones(7), js.problems.factorization(matrix, 2)
        compare("Seven Lennard-Jones atoms, from a flat hexagon", cluster)
        best_of_several(cluster, random)
        print(f"  the known minimum is {cluster.minimum:12.6f}\n")
        compare("A 15 × 10 matrix at rank 2, from zero", product)
        print(f"  the known minimum is {product.minimum:12.6f}")


if __name__ == "__main__":
    main()
