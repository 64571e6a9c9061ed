import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import every_solver, well

import jaxsaddle as js
from jaxsaddle import Status


@every_solver
def test_a_status_for_each_start(solver, capfd):
    solve = jax.vmap(lambda x0: js.minimize(lambda x: x - jnp.log(x), x0, solver=solver))
    solutions = solve(jnp.array([5.0, -1.0, 2.0]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(solutions.x, [1, -1, 1], atol=1e-6)
    assert capfd.readouterr() == ("", "")
    assert "status=[0, 4, 0]" in repr(solutions)


@pytest.mark.parametrize(
    "build",
    [lambda _: None, lambda _: js.NCN(), lambda _: js.KrylovNCN(), js.PGD, js.NCN.published],
    ids=["default", "NCN", "KrylovNCN", "PGD", "NCN.published"],
)
def test_a_batch_equals_separate_solves(build):
    def solve(x0, scale, key, number, gtol):
        return js.minimize(well, x0, args=scale, key=key, solver=build(number), gtol=gtol)

    inputs = (
        jnp.array([[0.0, 0], [0, 1], [0.3, 1], [2, -1], [1, 0]]),
        jnp.linspace(0.5, 1, 5),
        jax.random.split(jax.random.key(0), 5),
        jnp.linspace(0.01, 0.05, 5),
        jnp.logspace(-9, -5, 5),
    )
    batch = jax.vmap(solve)(*inputs)
    assert batch.success.all()
    for member, single in enumerate(map(solve, *inputs)):
        np.testing.assert_allclose(batch.x[member], single.x, atol=1e-9)
        assert (batch.steps[member], batch.escapes[member]) == (single.steps, single.escapes)


@pytest.mark.parametrize("size", [4, 20])
def test_nested_batches_with_many_indefinite_members(size):
    def solve(x0, centre):
        return js.minimize(lambda x: jnp.sum((x**2 - centre) ** 2), x0).x

    starts, centres = np.random.default_rng(0).normal(size=(70, size)), jnp.array([1.0, 4.0])
    ends = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(starts, centres)
    np.testing.assert_allclose(
        ends**2, jnp.broadcast_to(centres[:, None, None], ends.shape), atol=1e-6
    )


def test_a_batch_of_certificates_holds_one_basis_at_a_time():
    def certify(x):
        return js.certify(lambda x: jnp.sum((x**2 - 1) ** 2), x)

    points = jnp.ones((64, 300)).at[::2, 0].set(0)
    batch = jax.jit(jax.vmap(certify))
    compiled = batch.lower(points).compile()
    certificates = compiled(points)
    np.testing.assert_array_equal(certificates.is_saddle, points[:, 0] == 0)
    np.testing.assert_allclose(certificates.min_eigenvalue, np.tile([-4, 8], 32), 1e-6)
    assert "[300,300]" in compiled.as_text() and "[64,300,300]" not in compiled.as_text()
    assert jax.export.export(batch, platforms=["cuda", "tpu"])(points).platforms == ("cuda", "tpu")


def test_inside_scan():
    def follow(x, centre):
        x = js.minimize(lambda x: (x**2 - centre) ** 2, x).x
        return x, x

    centres = jnp.arange(1.0, 5)
    np.testing.assert_allclose(jax.lax.scan(follow, 0.5, centres)[1] ** 2, centres, atol=1e-6)
