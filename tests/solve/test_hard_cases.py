"""Functions on which other optimisers give wrong answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_converged_to, every_solver, searching_solvers, tuned_solvers, well

import jaxsaddle as js
from jaxsaddle import Status


def solve_well(x0, solver, scale=1.0, **settings):
    return js.minimize(well, x0, args=scale, solver=solver, **settings)


def shaped(x, shape):
    """Many functions of two variables in one, so that they share a compilation."""
    return jax.lax.switch(shape, list(SHAPES.values()), *x)


SHAPES = {
    "log": lambda x, y: jnp.log(x) + y**2,
    "barrier": lambda x, y: x - jnp.log(x) + y**2,
    "trough": lambda x, y: (x + y - 2) ** 2,
    "ramp": lambda x, y: x + y**2,
    "saddle": lambda x, y: x**2 - y**2,
    "faint": lambda x, y: x**2 / 2 - 1e-7 * y**2 / 2 + 1e-7 * y**4 / 4,
    "constant": lambda x, y: 0 * x + 3,
    "ring": lambda x, y: (x**2 + y**2 - 1) ** 2,
    "quartic": lambda x, y: x**4 + y**4,
    "kink": lambda x, y: jnp.abs(x - 1 / 3) + x / 7 + y**2,
    "cusp": lambda x, y: jnp.abs(x) ** 1.5 + (y - 1) ** 2,
    "slow ramp": lambda x, y: -jnp.sqrt(1 + x**2) + y**2,
    "tiny": lambda x, y: ((1e6 * x) ** 2 - 1) ** 2 + (1e6 * y) ** 2,
    "huge": lambda x, y: ((x / 1e6) ** 2 - 1) ** 2 + (y / 1e6) ** 2,
    "stiff": lambda x, y: 1e10 * x**2 + (y - 3) ** 2,
}


def solve(shape, x0, solver, **settings):
    return js.minimize(shaped, x0, args=list(SHAPES).index(shape), solver=solver, **settings)


@every_solver
def test_double_well(solver, dtype):
    atol = 1e-4 if dtype == np.float32 else 1e-6
    for start in ([0, 1], [0, 0], [2, 1], [1e-20, 0]):
        assert_converged_to(solve_well(start, solver), [1, 0], atol)

    at_minimum = solve_well([1, 0], solver)
    assert at_minimum.success
    assert at_minimum.steps == 0

    exacting = solve_well([2, 1], solver, gtol=0)
    np.testing.assert_allclose(np.abs(exacting.x), [1, 0], atol=atol)
    assert exacting.status in (Status.CONVERGED, Status.STALLED)
    assert exacting.steps < (10_000 if isinstance(solver, js.PGD) else 1200)

    for bad in (np.nan, np.inf):
        broken = solve_well([bad, 1.0], solver)
        assert (broken.status, broken.steps, broken.success) == (Status.NON_FINITE, 0, False)

    assert solve_well([2, 1], solver, max_steps=1).status == Status.MAX_STEPS
    assert solve_well([0, 0], solver, max_steps=0).status == Status.SADDLE


@tuned_solvers
def test_scale_and_far_start_leave_accuracy_unchanged(solver, dtype):
    atol = 1e-4 if dtype == np.float32 else 1e-6
    for scale in (1e-20, 1e-8, 1e8, 1e20):
        for start in ([2, 1], [0, 0]):
            assert_converged_to(solve_well(start, solver, scale), [1, 0], atol)
    assert_converged_to(solve_well([1e4, 1e4], solver), [1, 0], atol)


@pytest.mark.parametrize("solver", [js.NCN.published(1e-9), optax.lbfgs()], ids=["NCN", "lbfgs"])
def test_scale_and_far_start_with_other_searches(solver):
    for scale, start in [(1e8, [2, 1]), (1e-8, [2, 1]), (1.0, [1e4, 1e4])]:
        assert_converged_to(solve_well(start, solver, scale), [1, 0])


@every_solver
def test_degenerate_and_unbounded(solver):
    outside = solve("log", [-1, 0], solver)
    assert (outside.status, outside.steps) == (Status.NON_FINITE, 0)

    trough = solve("trough", [0, 0], solver)
    assert trough.success
    assert trough.x.sum() == pytest.approx(2, abs=1e-6)

    assert solve("constant", [1, 2], solver).success
    ring = solve("ring", [0, 0], solver)
    assert ring.success
    assert jnp.linalg.norm(ring.x) == pytest.approx(1, abs=1e-6)

    for shape, start in [("ramp", [0, 1]), ("slow ramp", [1, 1]), ("saddle", [0, 0])]:
        endless = solve(shape, start, solver)
        assert endless.status == Status.UNBOUNDED and not endless.success, shape
        is_slow = isinstance(solver, js.PGD) and shape != "saddle"  # Its steps keep one length.
        assert np.isfinite(endless.x).all() and endless.steps < (5000 if is_slow else 1000)

    kink = solve("kink", [2, 1], solver)
    assert not kink.success


@searching_solvers
def test_barrier_and_faint_saddle(solver):
    assert_converged_to(solve("barrier", [5, 0], solver), [1, 0])
    assert_converged_to(solve("faint", [0, 0], solver), [0, 1], atol=1e-4)


@tuned_solvers
def test_awkward_scales_of_the_variables(solver):
    assert_converged_to(solve("tiny", [3e-6, 1e-6], solver), [1e-6, 0], atol=1e-12)
    assert_converged_to(solve("tiny", [0, 0], solver), [1e-6, 0], atol=1e-12)
    assert_converged_to(solve("huge", [3e6, 1e6], solver), [1e6, 0], atol=1)
    assert_converged_to(solve("huge", [0, 0], solver), [1e6, 0], atol=1)
    assert_converged_to(solve("stiff", [1, 0], solver), [0, 3])
    assert_converged_to(solve("quartic", [1, 2], solver), [0, 0], atol=1e-3)
    np.testing.assert_allclose(solve("cusp", [0, 0], solver).x, [0, 1], atol=1e-6)
    assert solve("ramp", [0, 1], solver).steps < 100


@every_solver
def test_offset_hides_the_value_in_float32(solver, float32):
    solution = js.minimize(lambda x: 1e4 + (x**2 - 2) ** 2, 1, solver=solver)
    assert_converged_to(solution, np.sqrt(2), atol=1e-4)


def test_a_diverging_learning_rate_is_reported_from_the_start():
    solution = solve_well([2, 1], js.PGD(10.0))
    assert solution.status == Status.NON_FINITE
    assert np.isfinite(solution.x).all()
    assert solution.value == pytest.approx(well(np.asarray(solution.x)))
    assert solution.value <= well([2, 1]) and "learning rate" in solution.message


@tuned_solvers
def test_without_escape_a_saddle_is_reported(solver):
    solution = js.minimize(well, [0, 1], solver=solver, escape=False)
    assert (solution.status, solution.escapes) == (Status.SADDLE, 0)
    assert solution.certificate.min_eigenvalue == pytest.approx(-4)
    assert "SADDLE" in repr(solution)
    assert "escape=True" in solution.message


def test_a_solve_from_zero_ends_before_its_solver_stalls():
    solution = solve_well([0, 0], js.PGD(0.05), escape=False)
    assert_converged_to(solution, [1, 0])
    solver, state = js.PGD(0.05), js.PGD(0.05).init(well, [0, 0])
    stalled = jax.lax.while_loop(lambda s: ~s.done, lambda s: solver.step(well, s), state)
    assert solution.steps < stalled.steps - 100


def test_one_escape_leaves_many_equal_saddles():
    solution = js.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), np.zeros(40))
    assert_converged_to(solution, 1)
    assert solution.escapes == 1


def test_the_floor_of_a_curved_valley_is_not_its_minimum(float32):
    rosenbrock = js.problems.rosenbrock(2).fun
    starts = np.random.default_rng(0).uniform(-2, 2, (500, 2))
    solutions = jax.vmap(lambda x0: js.minimize(rosenbrock, x0))(starts)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, 1, atol=2e-3)
