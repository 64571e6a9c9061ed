"""Discretised problems of 1e5 variables, judged through their sparse optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.harness import duration, in_new_process, peak_gigabytes, timed
from benchmarks.report import table


def membrane(side):
    """A nonlinear membrane on an elastic bed, above an obstacle. Each patch has a volume cap."""
    across = np.linspace(-1, 1, side)
    x, y = across[:, None], across
    load, obstacle = 1 + np.sin(5 * x) * np.cos(4 * y), 0.6 - (x - 0.3) ** 2 - y**2
    patches = side // 5

    def energy(height):
        edged = jnp.pad(height, 1)
        bending = sum(jnp.sum(jnp.sqrt(1 + jnp.diff(edged, axis=a) ** 2) - 1) for a in (0, 1))
        return 20 * bending + jnp.sum(height**2 / 2 + height**4 / 4 - load * height)

    def volumes(height):
        return (height + height**3 / 10).reshape(patches, 5, patches, 5).mean(axis=(1, 3))

    return energy, np.zeros((side, side)), js.Bounds(obstacle), js.Constraint(volumes, upper=0.7)


def control(stages):
    """A damped, nonlinear state follows a wave. Each stage has 49 bounded controls."""
    wave = 1.5 * np.sin(np.linspace(0, 60, stages))
    gains = np.cos(np.arange(49)) / 20

    def cost(x):
        return jnp.sum((x["state"] - wave) ** 2) + jnp.sum(x["control"] ** 2) / 10

    def dynamics(x):
        before = jnp.concatenate([jnp.zeros(1), x["state"][:-1]])
        return x["state"] - 0.9 * jnp.sin(before) - x["control"] @ gains

    start = {"state": np.zeros(stages), "control": np.zeros((stages, 49))}
    bounds = js.Bounds({"control": -0.3}, {"control": 0.3})
    return cost, start, bounds, js.Constraint(dynamics, 0, 0)


def _measure(build, size):
    jax.config.update("jax_enable_x64", True)
    fun, x0, bounds, constraint = build(size)
    solution, seconds = timed(lambda: js.minimize(fun, x0, bounds=bounds, constraints=constraint))
    memory, multipliers = peak_gigabytes(), solution.multipliers

    def flat(tree):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    slopes = flat(jax.grad(lambda x: fun(x) - jnp.vdot(multipliers, constraint.fun(x)))(solution.x))
    active, rows = flat(solution.certificate.active), constraint.fun(solution.x)
    slopes = np.where(active * slopes < 0, 0, slopes)
    violation = np.abs(rows - np.clip(rows, constraint.lower, constraint.upper)).max()
    return [
        build.__name__,
        slopes.size,
        rows.size,
        np.count_nonzero(multipliers),
        np.count_nonzero(active),
        js.Kind(int(solution.certificate.kind)).name if solution.success else solution.message,
        f"{violation:.0e}",
        f"{np.abs(slopes).max():.0e}",
        int(solution.steps),
        duration(seconds),
        f"{memory:.2f} GB",
    ]


def run(options):
    sizes = (50, 100) if options.quick else (320, 2000)
    header = (
        "Problem, Variables, Rows, Active rows, Active bounds, Verdict, Violation, Slope, Steps"
    )
    table(
        "Large constrained problems, on the first call",
        [*header.split(", "), "Time", "Peak memory"],
        (in_new_process(_measure, *case) for case in zip((membrane, control), sizes, strict=True)),
    )
