"""A short check of the answers and the speed, on whatever device JAX finds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsaddle as js
from benchmarks.harness import duration, timed
from benchmarks.report import table


def _regression(random, rows, columns):
    design = random.normal(size=(rows, columns)).astype(np.float32)
    targets = random.normal(design @ random.normal(size=columns), 0.1).astype(np.float32)
    return design, targets, np.linalg.lstsq(design.astype(float), targets)[0]


def regression_with_errors(random):
    design, targets, best = _regression(random, 2000, 20)
    spread = np.std(design @ best - targets, ddof=20)
    errors = spread * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))

    def solve(design, targets):
        fit = js.least_squares(lambda w: design @ w - targets, jnp.zeros(20))
        found = js.uncertainty(lambda w: design @ w - targets, fit)
        return fit.success, jnp.r_[fit.x / best, found.standard_errors / errors] - 1

    return solve, design, targets


def batch_of_fits(random):
    times, truths = np.linspace(0, 4, 64), random.uniform(0.5, 2, (10_000, 2))

    def solve(counts):
        def fit(y):
            return js.least_squares(lambda p: p[0] * jnp.exp(-p[1] * times) - y, jnp.ones(2))

        fits = jax.vmap(fit)(counts)
        return fits.success.all(), fits.x / truths - 1

    return solve, truths[:, :1] * np.exp(-truths[:, 1:] * times)


def factorisation_from_a_saddle(random):
    matrix = random.normal(random.normal(size=(300, 3)) @ random.normal(size=(3, 200)), 0.1)
    least = np.sum(np.linalg.svd(matrix, compute_uv=False)[3:] ** 2)

    def solve(matrix):
        start = jnp.zeros((300, 3)), jnp.zeros((3, 200))
        solution = js.minimize(lambda x: jnp.sum((x[0] @ x[1] - matrix) ** 2), start)
        return solution.success, solution.value / least - 1

    return solve, matrix


def bounds_and_a_constraint(random):
    target = random.normal(size=12)
    nearest = np.maximum(target, 0) / np.linalg.norm(np.maximum(target, 0))

    def solve(target):
        limits = {"bounds": js.Bounds(0), "constraints": js.Constraint(lambda x: x @ x, 1, 1)}
        solution = js.minimize(lambda x: -target @ x, jnp.ones(12), **limits)
        return solution.success, solution.x - nearest

    return solve, target


def training_from_a_saddle(random):
    design, targets, best = _regression(random, 500, 10)
    optimizer = js.escape_saddles(optax.adam(optax.cosine_decay_schedule(0.05, 2000)), 0)

    def solve(design, targets):
        def loss(w):
            return jnp.mean((jnp.sum(design * w[0] * w[1], axis=1) - targets) ** 2)

        def step(_, carry):
            w, state = carry
            updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
            return optax.apply_updates(w, updates), state

        start = jnp.zeros((2, 10))
        w, _ = jax.lax.fori_loop(0, 2000, step, (start, optimizer.init(start)))
        return True, w[0] * w[1] - best

    return solve, design, targets


CHECKS = (
    regression_with_errors,
    batch_of_fits,
    factorisation_from_a_saddle,
    bounds_and_a_constraint,
    training_from_a_saddle,
)
TOLERANCE = 1e-3


def run(options):
    failed = []

    def row(check):
        solve, *data = check(np.random.default_rng(0))
        compiled, compiling = timed(lambda: jax.jit(solve).lower(*data).compile())
        data = jax.device_put(data)
        (success, errors), warm = min(
            (timed(compiled, *data) for _ in range(3)), key=lambda r: r[1]
        )
        name, error = check.__name__.replace("_", " "), float(np.abs(errors).max())
        failed.extend([] if success and error < TOLERANCE else [name])
        verdict = "WRONG" if name in failed else "right"
        return name.capitalize(), verdict, f"{error:.0e}", duration(compiling), duration(warm)

    with jax.enable_x64(False):
        title = f"Under `jit` in float32, on {jax.devices()[0].device_kind}"
        table(
            title, ["Check", "Answer", "Error against NumPy", "Compiling", "Warm"], map(row, CHECKS)
        )
    if failed:
        raise SystemExit(f"Wrong on this device: {', '.join(failed)}.")
