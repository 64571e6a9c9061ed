"""The demo: two problems on which L-BFGS stops at a saddle."""

import jax
import numpy as np
import optax

import jaxsaddle as js


def compare(title: str, problem: js.problems.Problem) -> None:
    fun, x0, args, minimum = problem
    stop = js.minimize(fun, x0, args=args, solver=optax.lbfgs(), gtol=1e-6, escape=False)
    certificate = js.certify(fun, stop.x, args=args, gtol=1e-6)
    solution = js.minimize(fun, x0, args=args)
    verdict = "a saddle" if certificate.is_saddle else "not a saddle"
    print(
        f"{title}\n"
        f"  optax.lbfgs stops at {stop.value:12.6f}  gradient norm {certificate.grad_norm:.0e}\n"
        f"  certify says         {verdict:>12}  lowest curvature {certificate.min_eigenvalue:.3f}\n"
        f"  minimize ends at     {solution.value:12.6f}  {js.Status(int(solution.status)).name}, "
        f"steps {solution.steps}, escapes {solution.escapes}\n"
        f"  the known minimum is {minimum:12.6f}"
    )


def main() -> None:
    random = np.random.default_rng(0)
    noise = 0.1 * random.normal(size=(30, 20))
    matrix = random.normal(size=(30, 2)) @ random.normal(size=(2, 20)) + noise
    with jax.enable_x64(True):
        compare("Seven Lennard-Jones atoms, from a flat hexagon", js.problems.lennard_jones(7))
        print("  (the lowest of the cluster's four local minima)\n")
        compare(
            "Rank-2 factors of a 30 × 20 matrix, from zero", js.problems.factorization(matrix, 2)
        )


if __name__ == "__main__":
    main()
