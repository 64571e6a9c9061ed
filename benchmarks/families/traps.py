"""Problems with points that look like minima and are none, each with a judge in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxsaddle as js
from benchmarks.report import table
from jaxsaddle._function._tracing._cache import COMPILATIONS

DRAWS = 16


class Trap(NamedTuple):
    """``fun(x, *data)``, a start, and whether an end ``is_minimum``. A fit has a ``loss``."""

    fun: Callable
    start: np.ndarray
    data: tuple
    is_minimum: Callable[[np.ndarray], bool]
    loss: str | None = None
    f_scale: float = 1.0

    def solve(self, **settings):
        if self.loss is None:
            return js.minimize(self.fun, self.start, args=self.data, **settings)
        settings |= {"loss": self.loss, "f_scale": self.f_scale}
        return js.least_squares(self.fun, self.start, args=self.data, **settings)


def _product_misfit(layers, target):
    return jnp.sum((jnp.linalg.multi_dot(list(layers)) - target) ** 2)


def product_of(depth, target):
    """Square layers have no minimum but zero. Each saddle leaves out a singular value."""

    def is_minimum(layers):
        misfit = np.linalg.multi_dot(list(layers)) - target
        return np.linalg.norm(misfit) < scipy.linalg.svdvals(target)[-1] / 2

    return Trap(_product_misfit, np.zeros((depth, *target.shape)), (target,), is_minimum)


def deep_products(random, draw):
    depth, size = [(3, 4), (4, 5), (4, 8), (5, 3)][draw % 4]
    return product_of(depth, random.normal(size=(size, size)) * 10 ** random.uniform(-2, 2))


def _elastic_energy(w, load, local, stretching):
    """Of a beam or a plate on the unit grid, with hinged edges."""
    spacing, padded = 1 / (len(w) + 1), jnp.pad(w, 1)
    slopes, curvature = [], 0
    for axis in range(w.ndim):
        inner = tuple(slice(None) if other == axis else slice(1, -1) for other in range(w.ndim))
        slopes.append(jnp.diff(padded[inner], axis=axis) / spacing)
        curvature += jnp.diff(slopes[-1], axis=axis) / spacing
    cell, squares = spacing**w.ndim, jnp.concatenate([slope.ravel() ** 2 for slope in slopes])
    density = jnp.sum(curvature**2) / 2 + jnp.sum((local * squares - load / 2) * squares)
    return cell * density + stretching * (cell * jnp.sum(squares)) ** 2


def buckling(shape, overload, local, stretching):
    """The flat state is a saddle. A minimum has a definite Hessian and nothing left to gain."""
    data = overload * len(shape) * np.pi**2, float(local), float(stretching)

    def is_minimum(w):
        with jax.enable_x64(True):
            value, grad = jax.value_and_grad(_elastic_energy)(w, *data)
            hessian = np.reshape(jax.jit(jax.hessian(_elastic_energy))(w, *data), (w.size, -1))
        values, vectors = np.linalg.eigh(hessian)
        decrement = np.sum((np.ravel(grad) @ vectors) ** 2 / values)
        return values[0] > 0 and decrement < -float(value) / 100

    return Trap(_elastic_energy, np.zeros(shape), data, is_minimum)


def beams_and_plates(random, draw):
    shape = (300,) if draw % 8 == 5 else [(60,), (150,), (12, 12), (24, 24)][draw % 4]
    stiffness = 10 ** random.uniform(-1, 3)
    return buckling(shape, random.uniform(1.1, 2.2), *random.permutation([stiffness, 0]))


CURVES = {
    "saturation": (lambda p, t, xp: p[0] * t / (p[1] + t), (5, 2), (1, 1)),
    "decay": (lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2], (4, 0.6, 1), (2, 1, 0.5)),
    "logistic": (lambda p, t, xp: p[0] / (1 + xp.exp(p[1] - p[2] * t)), (5, 4, 1), (4, 3, 0.8)),
    "power": (lambda p, t, xp: p[0] * t ** p[1], (2, 0.5), (1, 1)),
}


def misread(name, loss, reading, random):
    """Beyond the curve's range, the size of a reading has no say in a robust fit."""
    curve, truth, start = CURVES[name]
    times, wrong = np.linspace(0.1, 10, 60), random.integers(60)
    readings = random.normal(curve(truth, times, np), 0.05)
    readings[wrong] = reading

    def is_minimum(end):
        tame = np.clip(readings, -1e3, 1e3)
        best = scipy.optimize.least_squares(
            lambda p: curve(p, times, np) - tame, end, loss=loss, f_scale=0.05, ftol=1e-15
        )
        return np.allclose(end, best.x, rtol=0.01) and np.abs(end).max() < 1e3

    def residuals(p, times, readings):
        return curve(p, times, jnp) - readings

    return Trap(residuals, np.array(start, float), (times, readings), is_minimum, loss, 0.05)


def robust_fits(random, draw):
    reading = random.choice([-1, 1]) * 10 ** random.uniform(4, 37)
    loss = ["soft_l1", "huber", "cauchy"][draw % 3]
    return misread([*CURVES][draw % 4], loss, reading, random)


def _regression_residuals(coefficients, u, z, y):
    return jnp.stack([jnp.ones_like(u), u, u**2, z], axis=1) @ coefficients - y


def uncentred(offset, random):
    """A parabola far from its origin. The last coefficient must be within its error bar."""
    u = np.linspace(-6, 6, 100)
    z = random.normal(0.05 * u**2, 0.1)
    y = random.normal(300 + u + 0.1 * u**2 + 2 * z, 0.3)
    inverse = np.linalg.pinv(np.c_[u**0, u, u**2, z])[-1]

    def is_minimum(end):
        return abs(end[-1] - inverse @ y) < 0.3 * np.linalg.norm(inverse)

    return Trap(_regression_residuals, np.zeros(4), (u + offset, z, y), is_minimum, "linear")


def _valley(x, rotation, steepness, bend):
    across, along, *others = rotation @ x
    return steepness * (across - bend * along**2) ** 2 + (along - 1) ** 2 + others[0] ** 2 + 1


def narrow_valleys(random, draw):
    if draw % 2:
        trap = uncentred(10 ** random.uniform(1.5, 4), random)
        if draw % 4 == 1:
            return trap
        return trap._replace(fun=lambda *inputs: jnp.sum(trap.fun(*inputs) ** 2), loss=None)
    rotation = np.linalg.qr(random.normal(size=(3, 3)))[0]
    data = rotation, 10 ** random.uniform(4, 10), random.choice([0, 0.1])
    start = rotation.T @ random.normal(size=3)
    return Trap(_valley, start, data, lambda end: abs(rotation[1] @ end - 1) < 0.05)


TRAPS = {
    each.__name__.replace("_", " "): each
    for each in (deep_products, beams_and_plates, robust_fits, narrow_valleys)
}


def ending(name, draw, dtype, jit=False):
    """It is "right", "false" or "none", for the solve's success."""
    trap = TRAPS[name](np.random.default_rng([draw, *name.encode()]), draw)
    with jax.enable_x64(dtype == "float64"):
        solution = jax.device_get(trap.solve(jit=jit))
    if not solution.success:
        return "none"
    return "right" if trap.is_minimum(np.asarray(solution.x, float)) else "false"


def run(options):
    draws = range(4 if options.quick else DRAWS)

    def counts(name, dtype, jit):
        endings = [ending(name, draw, dtype, jit) for draw in draws]
        COMPILATIONS.clear()  # Linux limits the mappings of a process, and each kernel takes some.
        jax.clear_caches()
        return " / ".join(str(endings.count(each)) for each in ("right", "none", "false"))

    columns = [(dtype, jit) for jit in (False, True) for dtype in ("float32", "float64")]
    table(
        "Traps: right successes / no success / false successes",
        ["Family", *(f"{dtype}, `jit={jit}`" for dtype, jit in columns)],
        ([name, *(counts(name, *column) for column in columns)] for name in TRAPS),
    )
