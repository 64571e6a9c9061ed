"""Closed-over NumPy arrays, whose float32 form JAX keeps once the user has jitted with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle._function._tracing._program import program_of

MODELS = {
    "product": lambda x, t: x * t,
    "alone": lambda x, t: x + jnp.exp(t),
    "matrix": lambda x, t: jnp.outer(t, t) @ x,
    "choice": lambda x, t: jnp.where(x < t, t, x) + jnp.clip(x, t),
    "rule": lambda x, t: jnp.logaddexp(x, t) + jax.nn.relu(t),
    "inner jit": lambda x, t: jax.jit(lambda a, b, c: a * b + c)(x, t, np.ones(5, np.float32)),
    "scan": lambda x, t: jax.lax.scan(lambda last, each: (last * t + each, None), x, x)[0],
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_program_in_float64_takes_the_narrow_form(float32, model):
    times, x = np.arange(5) / 8, np.linspace(0.1, 0.7, 5)
    jitted = jax.jit(lambda x: model(x, times))
    jitted(x)
    with jax.enable_x64(True):
        expected = model(jnp.asarray(x), times.copy())
        for function in (jitted, lambda x: model(x, times)):
            program, data = program_of(function, x)
            np.testing.assert_allclose(program(x, data), expected, rtol=1e-14)


@pytest.mark.parametrize("passes_jitted", [False, True])
def test_a_fit_that_the_user_has_jitted_is_finished_in_float64(float32, passes_jitted):
    years = 3000.0 + np.arange(-20, 21)
    readings = np.random.default_rng(0).normal(size=41).astype(np.float32).astype(float)

    def residuals(x):
        return x[0] + (x[1] + x[2] * years) * years - readings

    jitted = jax.jit(residuals)
    jitted(np.zeros(3))
    solution = js.least_squares(jitted if passes_jitted else residuals, np.zeros(3))
    assert solution.success and "finished in float64" in solution.message
    np.testing.assert_allclose(solution.x[2], np.polyfit(years - 3000, readings, 2)[0], rtol=1e-4)
