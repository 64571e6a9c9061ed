import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_bits, for_solvers, well

import jaxsaddle as js


def test_watching_records_every_step_and_changes_nothing(capfd):
    seen = []
    watch = {"history": "iterates", "callback": seen.append, "progress": True}
    watched = jax.jit(lambda x: js.minimize(well, x, **watch))(jnp.array([0.0, 1.0]))
    jax.effects_barrier()
    plain = js.minimize(well, [0, 1], jit=True)
    assert_same_bits((watched.x, watched.steps), (plain.x, plain.steps))
    assert plain.history is None

    history, rows = watched.history, int(watched.steps) + 1
    iterates = np.asarray(history.x[:rows])
    np.testing.assert_array_equal(iterates[[0, -1]], [[0, 1], plain.x])
    np.testing.assert_allclose(history.value[:rows], well(iterates.T), atol=1e-15)
    norms = np.linalg.norm(jax.vmap(jax.grad(well))(iterates), axis=1)
    np.testing.assert_allclose(history.grad_norm[:rows], norms, atol=1e-15)
    assert np.isnan(history.value[rows:]).all()
    assert (history.escapes[0], history.escapes[-1]) == (0, 1)

    assert [info.step for info in seen] == list(range(1, rows))
    np.testing.assert_array_equal([info.x for info in seen], iterates[1:])
    assert f"{rows - 1} steps" in capfd.readouterr().err


def test_a_batch_reports_only_real_steps():
    seen = []
    solve = jax.vmap(lambda x: js.minimize(well, x, callback=seen.append, history=True))
    solutions = solve(jnp.array([[0.0, 0], [1, 0], [30, 2]]))
    jax.effects_barrier()
    assert len(seen) == solutions.steps.sum()
    np.testing.assert_array_equal(
        np.isfinite(solutions.history.value).sum(axis=1), solutions.steps + 1
    )


@for_solvers("QuasiNCN", "NCN", "KrylovNCN", "NCN.published", "PGD")
def test_a_saved_state_resumes_to_the_same_bits(solver):
    fun = js.problems.rosenbrock().fun
    step = jax.jit(lambda state: solver.step(lambda x: fun(x) / 100, state))
    states = [solver.init(lambda x: fun(x) / 100, [-1.2, 1], key=3)]
    for _ in range(6):
        states.append(step(states[-1]))
    resumed = flax.serialization.from_bytes(states[0], flax.serialization.to_bytes(states[3]))
    assert_same_bits(step(step(step(resumed))), states[6])
    assert states[6].value < states[0].value
    assert jax.tree.map(jax.typeof, states[0]) == jax.tree.map(jax.typeof, states[6])


def test_history_needs_a_fixed_length():
    with pytest.raises(TypeError, match="max_steps"):
        jax.jit(lambda steps: js.minimize(well, [0, 0], history=True, max_steps=steps))(5)
