"""Objectives, solvers and independent references that several test files share."""

import contextlib
import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsaddle as js

SOLVERS = {
    "NCN": js.NCN(),
    "QuasiNCN": js.QuasiNCN(),
    "KrylovNCN": js.KrylovNCN(),
    "NCN.published": js.NCN.published(1e-9),
    "PGD": js.PGD(0.05),
    "lbfgs": optax.lbfgs(),
}


def for_solvers(*names):
    return pytest.mark.parametrize("solver", [SOLVERS[name] for name in names], ids=names)


every_solver = for_solvers(*SOLVERS)
searching_solvers = for_solvers("QuasiNCN", "NCN", "KrylovNCN", "NCN.published", "lbfgs")
tuned_solvers = for_solvers("QuasiNCN", "NCN", "KrylovNCN")

_METHODS = {
    "default": {"solver": None},
    "NCN": {"solver": SOLVERS["NCN"]},
    "matrix-free": {"solver": SOLVERS["KrylovNCN"], "budget": 50},
    "lbfgs": {"solver": SOLVERS["lbfgs"]},
}
every_method = pytest.mark.parametrize("method", _METHODS.values(), ids=_METHODS)
tuned_methods = pytest.mark.parametrize("method", [*_METHODS.values()][:3], ids=[*_METHODS][:3])


class Family:
    """Many functions of ``(x, y, constant)`` as one, so that they share a compilation."""

    def __init__(self, **shapes):
        self._shapes = shapes

    def __call__(self, x, index, constant):
        return jax.lax.switch(index, list(self._shapes.values()), *x, constant)

    def index(self, shape):
        return np.int32(list(self._shapes).index(shape))

    def solve(self, shape, x0, constant=1, **settings):
        return js.minimize(self, x0, args=(self.index(shape), float(constant)), **settings)

    def certify(self, shape, x, constant=1, **settings):
        return js.certify(self, x, args=(self.index(shape), float(constant)), **settings)


@contextlib.contextmanager
def compilations(of="jaxsaddle_"):
    """The names of our programs that are compiled inside: "run" is a whole call."""
    seen = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and of in fun_name:
            seen.append(fun_name.rpartition("jaxsaddle_")[2].rstrip(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def well(x, scale=1.0):
    """A saddle at (0, 0), and minima at (±1, 0)."""
    return scale * ((x[0] ** 2 - 1) ** 2 + x[1] ** 2)


def quadratic(x, matrix):
    return x @ matrix @ x / 2


def assert_converged_to(solution, size, atol=1e-6):
    """The solve succeeded at a point with these absolute values."""
    assert solution.status == js.Status.CONVERGED, solution
    np.testing.assert_allclose(np.abs(solution.x), size, atol=atol)


assert_same_bits = functools.partial(chex.assert_trees_all_equal, strict=True)
assert_close = functools.partial(chex.assert_trees_all_close, rtol=1e-7)


def with_spectrum(eigenvalues, seed=0):
    size = len(eigenvalues)
    rotation, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))
    return (rotation * eigenvalues) @ rotation.T


def dense_smooth(vector, sigma):
    """The ring's Laplacian from its edges, and a dense solve."""
    size = len(vector)
    edges = (np.eye(size) - np.roll(np.eye(size), 1, axis=1))[: size if size > 2 else size - 1]
    return np.linalg.solve(np.eye(size) + sigma * edges.T @ edges, vector)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def first_step(holds):
    assert np.any(holds)
    return int(np.argmax(holds))


def descend(optimizer, fun, x, steps):
    """The iterates of a plain training loop, and its last state."""

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        update = optax.with_extra_args_support(optimizer).update
        updates, state = update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    x = jax.tree.map(jnp.asarray, x)
    (_, state), iterates = jax.lax.scan(step, (x, optimizer.init(x)), length=steps)
    return iterates, state


def cases_of(row):
    """Those of a row of a truth table, where a dot is either value."""
    return itertools.product(*("01" if sign == "." else sign for sign in row))
