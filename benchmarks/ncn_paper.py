"""The NCN paper's experiment at full size: a dense Hessian of 5,250 variables at every step."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, peak_gigabytes, timed
from benchmarks.movielens import factors, load, misfit, random_start
from benchmarks.report import table

ALPHA, BETA, ITERATIONS = 0.1, 0.9, 20


def gradient_descent(x, matrix):
    """With the line search of Algorithm 1."""
    value_of, gradient_of = jax.jit(misfit), jax.jit(jax.value_and_grad(misfit))
    for _ in range(ITERATIONS):
        value, gradient = gradient_of(x, matrix)
        for size in BETA ** np.arange(1000):
            if value_of(x - size * gradient, matrix) <= value - ALPHA * size * gradient @ gradient:
                break
        x = x - size * gradient
    return x


def expanded_misfit(x, matrix):
    """``misfit`` with the square multiplied out, so that no Hessian row forms a whole residual."""
    left, right = factors(x)
    product_squared = jnp.sum((left.T @ left) * (right.T @ right))
    return (jnp.sum(matrix**2) + product_squared) / 2 - jnp.sum(left * (matrix @ right))


def nonconvex_newton(x, matrix):
    def report(info):
        print(
            f"step {info.step}: value {info.value:.2f}, gradient {info.grad_norm:.2e}", flush=True
        )

    solver = js.NCN.published(1e-9, ALPHA, BETA)
    settings = {"gtol": 1e-8, "max_steps": ITERATIONS, "escape": False, "budget": 32}
    return js.minimize(
        expanded_misfit, x, args=matrix, solver=solver, callback=report, **settings
    ).x


def smallest_eigenvalue(x, matrix):
    """Of the Hessian's closed form, by NumPy."""
    left, right = factors(np.asarray(x))
    coupling = np.einsum("ib,ja->iajb", left, right).reshape(left.size, right.size)
    coupling += np.kron(left @ right.T - matrix, np.eye(2))
    hessian = np.block(
        [
            [np.kron(np.eye(len(left)), right.T @ right), coupling],
            [coupling.T, np.kron(np.eye(len(right)), left.T @ left)],
        ]
    )
    return np.linalg.eigvalsh(hessian)[0]


def run(options):
    matrix, x0 = jnp.asarray(load(options.movielens)), jnp.asarray(random_start(2, 0))
    rows = []
    for name, method in {
        "gradient descent": gradient_descent,
        "NCN.published": nonconvex_newton,
    }.items():
        x, seconds = timed(method, x0, matrix)
        value, gradient = jax.value_and_grad(misfit)(x, matrix)
        lowest = smallest_eigenvalue(x, np.asarray(matrix))
        rows.append(
            [
                name,
                f"{value:.2f}",
                f"{jnp.linalg.norm(gradient):.3g}",
                f"{lowest:.3g}",
                duration(seconds),
            ]
        )
    header = ["Method", "Value", "Gradient norm", "Smallest eigenvalue", "Time"]
    table(f"The NCN paper's factorisation after {ITERATIONS} iterations", header, rows)
    print(f"\nPeak memory: {peak_gigabytes():.2f} GB")
