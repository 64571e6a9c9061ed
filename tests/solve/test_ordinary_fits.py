"""Problems that the short loop should settle alone, and as SciPy does."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import well

import jaxsaddle as js
from jaxsaddle._engine import xp
from jaxsaddle._solvers._base import Move

TIMES = np.linspace(0, 5, 40)

# Each starts with an offset of zero, which must move as freely as the other parameters.
MODELS = {
    "damped cosine": (
        lambda p, np: p[0] * np.exp(-p[1] * TIMES) * np.cos(p[2] * TIMES) + p[3],
        [2, 0.5, 2, 0],
        ([1, 0.2, 1.4, -1], [3, 1, 2.6, 1]),
    ),
    "peak on a slope": (
        lambda p, np: p[0] * np.exp(-(((TIMES - p[1]) / p[2]) ** 2)) + p[3] * TIMES + p[4],
        [2, 2.5, 1, 0, 0],
        ([1, 2, 0.6, -0.3, -1], [3, 3, 1.3, 0.3, 1]),
    ),
    "sigmoid": (
        lambda p, np: p[0] / (1 + np.exp(-p[1] * (TIMES - p[2]))) + p[3],
        [2, 2, 2.5, 0],
        ([1, 1, 1.5, -1], [3, 4, 3.5, 1]),
    ),
}


def curves(name, count, noise=0.0):
    model, start, ranges = MODELS[name]
    random = np.random.default_rng(0)
    truths = random.uniform(*ranges, (count, len(start)))
    return truths, random.normal([model(truth, np) for truth in truths], noise)


def fit(name, readings, **settings):
    model, start, _ = MODELS[name]
    return js.least_squares(lambda p, y: model(p, jnp) - y, start, args=(readings,), **settings)


def test_a_damped_cosine_keeps_its_frequency(dtype):
    truth = 2.4, 0.6, 1.8, 0.8
    solution = fit("damped cosine", MODELS["damped cosine"][0](truth, np))
    assert solution.success
    np.testing.assert_allclose(solution.x, truth, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_exact_curves_give_their_parameters(name, float32):
    truths, readings = curves(name, 3000)
    solutions = jax.vmap(lambda y: fit(name, y))(readings)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, truths, atol=1e-3)


def test_noisy_curves_agree_with_scipy_and_none_is_slow(float32):
    name = "damped cosine"
    (model, start, _), (_, readings) = MODELS[name], curves(name, 5000, noise=0.05)
    solutions = jax.vmap(lambda y: fit(name, y))(readings)
    assert solutions.success.all() and solutions.steps.max() < 50
    for x, y in zip(solutions.x[:100], readings, strict=False):
        reference = scipy.optimize.least_squares(lambda p, y=y: model(p, np) - y, start)
        np.testing.assert_allclose(x, reference.x, atol=1e-3)


def test_a_rate_is_not_thrown_onto_its_plateau(dtype):
    """Beside an amplitude that starts far too small, the rate has next to no effect."""
    for seed in range(20):
        random = np.random.default_rng(seed)
        truth, times = random.uniform([100, 0.3], [1000, 0.8]), np.arange(1.0, 11)
        readings = truth[0] * -np.expm1(-truth[1] * times)
        solution = js.least_squares(
            lambda p, t, y: p[0] * -jnp.expm1(-p[1] * t) - y, [1, 1], args=(times, readings)
        )
        np.testing.assert_allclose(solution.x, truth, rtol=1e-4)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientDescent(js.Solver):
    rate: float

    def _first_memory(self, point, key):
        return xp.int32(0)

    def _move(self, objective, point, memory, tolerances):
        return Move(objective.at(point.x - self.rate * point.grad), memory + 1)


@pytest.mark.parametrize("jit", [False, True])
def test_a_solver_needs_only_its_two_methods(jit):
    solution = js.minimize(well, [0.0, 1.0], solver=GradientDescent(0.1), jit=jit)
    assert solution.success
    np.testing.assert_allclose(np.abs(solution.x), [1, 0], atol=1e-6)
