"""The factorisation ½‖M − UVᵀ‖² of MovieLens 100K, with unrated entries at zero."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, peak_gigabytes, timed, warm_times
from benchmarks.report import table
from benchmarks.solvers import DIRECT, OURS, Contest, Goal

GTOL = 1e-4
PATIENCE = 4  # A peer gets this many times our time.
SHAPE = 943, 1682
# The dense methods would need 5.5 GB at rank 10, and minutes for each step.
PEERS = ("trust-krylov", "L-BFGS-B", "optimistix L-BFGS", "optax.lbfgs")


def load(path):
    users, items, ratings, _ = np.loadtxt(path, dtype=int, unpack=True)
    matrix = np.zeros(SHAPE)
    matrix[users - 1, items - 1] = ratings
    return matrix


def factors(x):
    rows = x.reshape(sum(SHAPE), -1)
    return rows[: SHAPE[0]], rows[SHAPE[0] :]


def misfit(x, matrix):
    left, right = factors(x)
    return jnp.sum((matrix - left @ right.T) ** 2) / 2


def random_start(rank, seed):
    return 10 * np.random.default_rng(seed).normal(size=sum(SHAPE) * rank)


def _solve_with_defaults(matrix, x0):
    jax.config.update("jax_enable_x64", True)
    solve = functools.partial(js.minimize, misfit, x0, args=jnp.asarray(matrix))
    first = timed(solve)[1]
    solution, warm = timed(solve)
    return jax.device_get(solution), first - warm, warm, peak_gigabytes()


def saddles(options):
    matrix = load(options.movielens)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    minimum, root = np.sum(values[2:] ** 2) / 2, np.sqrt(values[[0, 2]])
    left, right = left[:, [0, 2]] * root, right[[0, 2]].T * root
    starts = {
        "N(0, 10²)": random_start(2, 0),
        "zero": 0 * random_start(2, 0),
        "singular pairs 1 and 3": np.vstack([left, right]).ravel(),
        "the same, U × 10 and V ÷ 10": np.vstack([10 * left, right / 10]).ravel(),
    }

    def row(name):
        solution, compiling, warm, memory = in_new_process(
            _solve_with_defaults, matrix, starts[name]
        )
        return [
            name,
            js.Status(int(solution.status)).name,
            f"{abs(solution.value / minimum - 1):.0e}",
            solution.escapes,
            solution.hessian_products,
            duration(warm),
            duration(compiling),
            f"{memory:.2f} GB",
        ]

    header = [
        "Start",
        "Status",
        "Relative error",
        "Escapes",
        "Products",
        "Warm",
        "Compile",
        "Memory",
    ]
    table(f"MovieLens, rank 2, defaults (the SVD gives {minimum:.8f})", header, map(row, starts))


def _is_solved(x, matrix, minimum):
    left, right = factors(np.asarray(x))
    residual = left @ right.T - matrix
    gradient = np.vstack([residual @ right, residual.T @ left])
    return np.linalg.norm(gradient) <= GTOL and np.sum(residual**2) / 2 <= minimum * (1 + 1e-9)


def _share_in_derivatives(matrix, rank):
    """The time of as many bare gradients and products as a solve takes, over the solve's time."""
    jax.config.update("jax_enable_x64", True)
    x0, matrix = jnp.asarray(random_start(rank, 0)), jnp.asarray(matrix)

    @jax.jit
    def bare(x, matrix, evaluations, products):
        def evaluate(_, x):
            value, grad = jax.value_and_grad(misfit)(x, matrix)
            return x + 1e-40 * value * grad

        x = jax.lax.fori_loop(0, evaluations, evaluate, x)
        product = jax.linearize(lambda x: jax.grad(misfit)(x, matrix), x)[1]
        return jax.lax.fori_loop(0, products, lambda _, v: v + 1e-40 * product(v), x)

    solve = functools.partial(js.minimize, misfit, x0, args=matrix, gtol=GTOL)
    solution = solve()
    replay = functools.partial(bare, x0, matrix, solution.evaluations, solution.hessian_products)
    times = warm_times({"solve": solve, "bare": replay}, seconds=0, rounds=3)
    return times["bare"] / times["solve"]


def _median_time(name, matrix, rank, cap):
    """The median seconds to the minimum over five seeds, and the seconds to compile."""
    jax.config.update("jax_enable_x64", True)
    contest = Contest(misfit, (jnp.asarray(matrix),), Goal(GTOL))
    minimum = np.sum(np.linalg.svd(matrix, compute_uv=False)[rank:] ** 2) / 2
    starts = [jnp.asarray(random_start(rank, seed)) for seed in range(5)]
    compiling, seconds = contest.compile(name, starts[0]), []
    for x0 in starts:
        if seconds.count(np.inf) < 3:  # Three failures settle the median.
            outcome, elapsed = contest.solve_by_clock(name, x0, 10**6, cap)
            seconds.append(elapsed if _is_solved(outcome.x, matrix, minimum) else np.inf)
    return np.median(seconds), compiling


def _race_rows(matrix, rank, peers):
    ours, compiling = in_new_process(_median_time, DIRECT, matrix, rank, 120)
    yield DIRECT, duration(ours), "", duration(compiling)
    cap = min(PATIENCE * ours, 120)
    for name in peers:
        seconds, compiling = in_new_process(_median_time, name, matrix, rank, cap)
        if np.isfinite(seconds):
            yield name, duration(seconds), f"{seconds / ours:.1f}", duration(compiling)
        else:
            yield name, f"not there in {duration(cap)}", "", duration(compiling)


def race(options):
    matrix = load(options.movielens)
    for rank in (2,) if options.quick or options.alone else (2, 10):
        title = f"MovieLens, rank {rank}, from N(0, 10²) to ‖g‖ ≤ 1e-4"
        header = ["Solver", "Median of five seeds", "÷ ours", "Compile"]
        table(
            title, header, _race_rows(matrix, rank, PEERS[:1] if options.alone else (OURS, *PEERS))
        )
        if options.alone:
            continue
        share = in_new_process(_share_in_derivatives, matrix, rank)
        print(f"\nShare of our time in the function and its derivatives: {share:.0%}")


def _nonnegative(matrix, rank):
    jax.config.update("jax_enable_x64", True)
    fun, x0, args, _ = js.problems.nonnegative_factorization(matrix, rank)
    solve = functools.partial(js.minimize, fun, x0, args=args, bounds=js.Bounds(lower=0))
    compiling = timed(functools.partial(solve, max_steps=0))[1]
    solution, warm = timed(solve)
    ending = f"{js.Status(int(solution.status)).name}, {solution.escapes} escapes"
    return float(solution.value), ending, warm, compiling, peak_gigabytes()


def nonnegative(options):
    from sklearn.decomposition import NMF

    matrix, rank = load(options.movielens), 2 if options.quick else 10
    value, ending, warm, compiling, memory = in_new_process(_nonnegative, matrix, rank)
    rows = [[OURS, f"{value:.2f}", ending, duration(warm), duration(compiling), f"{memory:.2f} GB"]]
    for name, settings in {"defaults": {}, "tol=1e-8": {"tol": 1e-8, "max_iter": 10**4}}.items():
        peer = NMF(rank, random_state=0, **settings)
        seconds, value = timed(peer.fit_transform, matrix)[1], peer.reconstruction_err_**2 / 2
        ending = f"{peer.n_iter_} sweeps"
        rows.append([f"scikit-learn, {name}", f"{value:.2f}", ending, duration(seconds), "", ""])
    header = ["Solver", "Value", "Ending", "Warm", "Compile", "Memory"]
    table(f"MovieLens, rank {rank}, non-negative", header, rows)
