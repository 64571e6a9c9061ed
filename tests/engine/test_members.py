"""Which members of a batch compute what, on each kind of device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compilations, well

import jaxsaddle as js
from jaxsaddle._engine import _batches, in_turn, when_needed


def counted(function, seen):
    """``function``, which notes each member that it is computed for."""

    def note(x):
        seen.append(float(x))
        return x

    return lambda x: function(jax.pure_callback(note, x, x, vmap_method="sequential"))


@pytest.fixture(params=list(_batches._Devices), ids=lambda devices: devices.name)
def devices(request, monkeypatch):
    """The CPU runs the program that is meant for these devices."""
    expanded = _batches._expanded
    monkeypatch.setattr(_batches, "_expanded", lambda _, *a, **k: expanded(request.param, *a, **k))
    return request.param


def test_nested_batches_and_branches(devices):
    def compute(x, shift):
        doubled = in_turn(lambda: {"a": 2 * x + shift})
        return when_needed(x[0] > shift, lambda: {"a": doubled["a"] ** 2}, doubled)["a"]

    rows, shifts = np.random.default_rng(0).normal(size=(3, 70)), np.array([-9, 0, 0.5, 9])
    found = jax.jit(jax.vmap(jax.vmap(compute, (1, None)), (None, 0)))(rows, shifts)
    doubled = 2 * rows.T + shifts[:, None, None]
    expected = np.where(rows[0, :, None] > shifts[:, None, None], doubled**2, doubled)
    np.testing.assert_allclose(found, expected)


def test_only_the_members_that_need_a_branch_compute_it(devices):
    seen, x = [], jnp.arange(320.0)
    branch = counted(jnp.negative, seen)
    found = jax.jit(jax.vmap(lambda x: when_needed(x % 100 == 7, lambda: branch(x), x)))(x)
    np.testing.assert_array_equal(found, np.where(x % 100 == 7, -x, x))
    assert len(set(seen)) == (320 if devices.name == "SEVERAL" else 4)


def test_a_solve_gives_the_same_answers(devices):
    starts = np.append(np.random.default_rng(0).normal(size=(40, 2)), [[0, 0], [0, 1]], axis=0)
    solutions = jax.jit(jax.vmap(lambda x0: js.minimize(well, x0)))(starts)
    assert solutions.success.all() and solutions.escapes.tolist() == [0] * 40 + [1, 1]
    np.testing.assert_allclose(np.abs(solutions.x), [[1, 0]] * 42, atol=1e-8)


def test_members_take_turns_only_on_a_cpu():
    def fun(x):
        return jnp.sum(jnp.cosh(jnp.arange(200.0)[:, None] * x / 200))

    traced = jax.jit(jax.vmap(lambda x0: js.minimize(fun, x0, strict=True).x)).trace(
        np.ones((7, 3))
    )
    for platform in ("cpu", "cuda", "tpu"):
        program = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("tensor<7x200x3x" in program) == (platform != "cpu")


def test_outside_jit_the_general_machinery_is_compiled_only_if_needed():
    def centred(x, centre):
        return well(x - centre)

    solve = jax.vmap(lambda x0: js.minimize(centred, x0, args=0.25).success)
    with compilations() as plain:
        assert solve(jnp.array([[2.0, 1], [-3, 2]])).all()
    with compilations() as with_saddle:
        assert solve(jnp.array([[2.0, 1], [0.25, 0.25]])).all()
    assert plain == ["run", "run"] and with_saddle == ["run", "run"]
