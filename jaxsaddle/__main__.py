"""The demo: two problems on which L-BFGS stops at a saddle."""

from typing import Any

import jax
import numpy as np
import optax

import jaxsaddle as js

GTOL = 1e-6
MAX_STEPS = 1000
STARTS = 32


def plain_lbfgs(problem: js.problems.Problem) -> tuple[Any, jax.Array]:
    """Where ``optax.lbfgs`` stops with a test on the gradient alone, and the value there."""

    def loss(x: Any) -> jax.Array:
        return problem.fun(x, *problem.args)

    def proceed(carry: tuple) -> jax.Array:
        x, state = carry
        steep = optax.tree.norm(jax.grad(loss)(x)) > GTOL
        return steep & (optax.tree.get(state, "count") < MAX_STEPS)

    def step(carry: tuple) -> tuple:
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = lbfgs.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    @jax.jit
    def run(x0: Any) -> tuple[Any, jax.Array]:
        x, _ = jax.lax.while_loop(proceed, step, (x0, lbfgs.init(x0)))
        return x, loss(x)

    lbfgs = optax.lbfgs()
    return run(problem.x0)


def compare(title: str, problem: js.problems.Problem) -> None:
    fun, x0, args, _ = problem
    stop, value = plain_lbfgs(problem)
    certificate = js.certify(fun, stop, args=args, gtol=GTOL)
    solution = js.minimize(fun, x0, args=args)
    verdict = "a saddle" if certificate.is_saddle else "not a saddle"
    print(
        f"{title}\n"
        f"  optax.lbfgs stops at {value:12.6f}  gradient norm {certificate.grad_norm:.0e}\n"
        f"  certify says         {verdict:>12}  lowest curvature {certificate.min_eigenvalue:.3f}\n"
        f"  minimize ends at     {solution.value:12.6f}  {js.Status(int(solution.status)).name}, "
        f"steps {solution.steps}, escapes {solution.escapes}"
    )


def best_of_batch(problem: js.problems.Problem, random: np.random.Generator) -> None:
    starts = random.normal(problem.x0, 0.3, (STARTS, *problem.x0.shape))
    solutions = jax.vmap(lambda x0: js.minimize(problem.fun, x0, args=problem.args))(starts)
    best = solutions.value.min(where=solutions.success, initial=np.inf)
    print(f"  best of {STARTS} starts is {best:12.6f}  the cluster has four local minima")


def main() -> None:
    random = np.random.default_rng(0)
    noise = 0.1 * random.normal(size=(15, 10))
    matrix = random.normal(size=(15, 2)) @ random.normal(size=(2, 10)) + noise
    with jax.enable_x64(True):
        cluster, product = js.problems.lennard_jones(7), js.problems.factorization(matrix, 2)
        compare("Seven Lennard-Jones atoms, from a flat hexagon", cluster)
        best_of_batch(cluster, random)
        print(f"  the known minimum is {cluster.minimum:12.6f}\n")
        compare("A 15 × 10 matrix at rank 2, from zero", product)
        print(f"  the known minimum is {product.minimum:12.6f}")


if __name__ == "__main__":
    main()
