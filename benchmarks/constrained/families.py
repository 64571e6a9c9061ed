"""Random constrained problems with a random unit for each variable, each row and f."""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.constrained.task import Task
from benchmarks.report import table

POSITIVE = np.zeros(8), np.full(8, np.inf)


def _symmetric(rng, size):
    matrix = rng.normal(size=(size, size))
    return matrix + matrix.T


def sphere(rng):
    matrix = _symmetric(rng, 6)
    start = np.linalg.eigh(matrix)[1][:, rng.integers(6)] * rng.integers(3)
    return lambda x: x @ matrix @ x, lambda x: (x @ x - 1)[None], 1, start


def simplex(rng):
    matrix, start = _symmetric(rng, 8), [np.zeros(8), np.eye(8)[0], rng.random(8)][rng.integers(3)]
    return lambda x: x @ matrix @ x, lambda x: (x.sum() - 1)[None], 1, start, POSITIVE


def transport(rng):
    """A linear program whose rows are dependent, and whose vertices are degenerate."""
    costs = rng.integers(1, 6, 16) * 1.0

    def rows(x):
        return jnp.concatenate([x.reshape(4, 4).sum(axis) - 1 for axis in (0, 1)])

    return (
        lambda x: costs @ x,
        rows,
        8,
        rng.random(16) * rng.integers(2),
        (0 * costs, costs + np.inf),
    )


def entropy(rng):
    features = np.vstack([np.ones(8), rng.normal(size=(2, 8))])
    moments = features @ rng.dirichlet(np.full(8, 2))
    return lambda x: x @ jnp.log(x), lambda x: features @ x - moments, 3, rng.random(8), POSITIVE


def frame(rng):
    matrix, start = _symmetric(rng, 4), [np.eye(4, 2), rng.normal(size=(4, 2))][rng.integers(2)]

    def rows(x):
        return (x.reshape(4, 2).T @ x.reshape(4, 2) - jnp.eye(2)).ravel()

    return lambda x: jnp.vdot(x, matrix @ x.reshape(4, 2)), rows, 4, start.ravel()


def packing(rng):
    """Five points as far apart as a square allows. The last variable is their squared distance."""
    first, second = np.triu_indices(5, 1)

    def rows(x):
        points = x[:-1].reshape(5, 2)
        return jnp.sum((points[first] - points[second]) ** 2, axis=1) - x[-1]

    return lambda x: -x[-1], rows, 0, np.append(rng.random(10), 0), (np.zeros(11), np.ones(11))


def chain(rng):
    """Rigid links hang between two nails, from a straight line or from an arch."""
    span, along = rng.uniform(3, 5.5), np.arange(1, 6) / 6

    def rows(x):
        across, up = jnp.diff(x[:5], prepend=0, append=span), jnp.diff(x[5:], prepend=0, append=0)
        return across**2 + up**2 - 1

    start = np.append(span * along, rng.integers(2) * np.sin(np.pi * along))
    return lambda x: x[5:].sum(), rows, 6, start


def outside(rng):
    """The nearest point to a target that lies inside overlapping balls."""
    centres, target = rng.normal(0, 0.6, (4, 3)), rng.normal(0, 0.2, 3)

    def rows(x):
        return jnp.sum((x - centres) ** 2, axis=1) - 1

    return lambda x: (x - target) @ (x - target), rows, 0, rng.normal(size=3) * rng.integers(2)


def minimax(rng):
    times = np.linspace(0, 1, 25)
    data = np.exp(-rng.uniform(1, 4) * times) + rng.normal(0, 0.05, 25)

    def rows(x):
        errors = x[0] * jnp.exp(-x[1] * times) - data
        return jnp.concatenate([x[2] - errors, x[2] + errors])

    return lambda x: x[2], rows, 0, np.array([rng.uniform(0.3, 3), rng.uniform(0.3, 3), 0])


def disjoint(rng):
    """No point lies in both balls."""
    centres, slope = rng.normal(size=(2, 3)), rng.normal(size=3)
    radius = rng.uniform(0.1, 0.49) * np.linalg.norm(centres[0] - centres[1])
    start = rng.normal(size=3) * rng.integers(2)
    return lambda x: slope @ x, lambda x: radius**2 - jnp.sum((x - centres) ** 2, axis=1), 0, start


FAMILIES = sphere, simplex, transport, entropy, frame, packing, chain, outside, minimax, disjoint


def trial(family, seed, is_double):
    """The status, and whether NumPy finds a minimum within the precision's reach of the end."""
    rng, digits = np.random.default_rng(seed), (6 if is_double else 3) * (seed % 2)
    with jax.enable_x64(is_double):
        task = Task(family.__name__, *family(rng))
    units, row_units, height = (
        10 ** rng.uniform(-digits, digits, shape) for shape in (task.x0.shape, task.count, ())
    )
    with jax.enable_x64(is_double):
        solution = js.minimize(
            lambda x: height * task.fun(x / units),
            task.x0 * units,
            bounds=js.Bounds(task.lower * units, task.upper * units),
            constraints=js.Constraint(lambda x: row_units * task.rows(x / units), *task.limits),
            jit=False,
        )
    judge = Task(family.__name__, *family(np.random.default_rng(seed)))  # Its arrays are its own.
    return solution, judge.verdict(np.asarray(solution.x) / units, 1 if is_double else 300)


def run(options):
    def counts(family, is_double):
        tally = collections.Counter()
        for seed in range(4 if options.quick else 40):
            solution, verdict = trial(family, seed, is_double)
            is_right = solution.success and verdict == "minimum"
            tally["right"] += bool(
                solution.status == js.Status.INFEASIBLE if family is disjoint else is_right
            )
            tally["false"] += bool(solution.success and not is_right)
        return tally["right"], tally["false"]

    table(
        "Random constrained problems, half of them in random units",
        ["Family", "Right in float64", "False successes", "Right in float32", "False successes"],
        ([each.__name__, *counts(each, True), *counts(each, False)] for each in FAMILIES),
    )
