"""The KKT systems against NumPy, large sparse problems, and the table that orders the stages."""

import itertools
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxsaddle as js
from benchmarks.constrained import control
from jaxsaddle._constraints._balanced import Diagonal
from jaxsaddle._constraints._decide import Action, Event, Situation, decide
from jaxsaddle._constraints._dense_algebra import DenseAlgebra
from jaxsaddle._constraints._matrices import DenseMatrix
from jaxsaddle._constraints._problem import Model
from jaxsaddle._engine import on_numpy, xp


@given(seed=st.integers(0, 2**32 - 1), lowest=st.sampled_from([-1, -0.01, 0.01, 1]))
def test_a_dense_factor_sees_the_curvature_along_the_rows(dtype, seed, lowest):
    random, epsilon = np.random.default_rng(seed), np.finfo(dtype).eps
    jacobian, hessian = random.normal(size=(4, 9)) / 3, random.normal(size=(9, 9)) / 9
    is_free, hessian = np.arange(9) > 0, hessian + hessian.T
    basis = scipy.linalg.null_space(np.vstack([jacobian, np.eye(9)[0]]))
    hessian += (lowest - np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]) * basis @ basis.T
    a, b = random.normal(size=9), random.normal(size=4)
    model = Model(a, DenseMatrix(jacobian.astype(dtype)), DenseMatrix(hessian.astype(dtype)))
    diagonal = Diagonal(is_free, np.zeros(9, dtype), np.full(4, 1 / (16 * epsilon), dtype))
    with on_numpy():
        algebra = DenseAlgebra(None)
        factor = algebra.factor(model, diagonal)
        dx, dy = algebra.solve(model, factor, a.astype(dtype), b.astype(dtype))
    assert factor.is_definite == (lowest > 0)
    if lowest > 0:
        rows, give = jacobian[:, 1:], 16 * epsilon * np.eye(4)
        exact = np.linalg.solve(np.block([[hessian[1:, 1:], -rows.T], [rows, give]]), [*a[1:], *b])
        assert dx[0] == 0
        np.testing.assert_allclose([*dx[1:], *dy], exact, atol=1e4 * epsilon * abs(exact).max())


def test_decide():
    for event, may_move, may_examine in itertools.product(Event, *[(False, True)] * 2):
        otherwise = Action.EXAMINE if may_examine else Action.STOP
        expected = {
            Event.SETTLED: Action.STOP,
            Event.ARRIVED: Action.FINISH,
            Event.DOUBTFUL: otherwise,
            Event.UNDER_WAY: Action.DESCEND if may_move else otherwise,
        }
        with on_numpy():
            action = decide(Situation(np.int32(event), np.bool_(may_move), np.bool_(may_examine)))
        assert action == expected[event]


def test_a_long_row_among_short_ones(dtype):
    """A smooth curve of unit sum, whose neighbours stay within a step of each other."""
    wave = np.sin(np.linspace(0, 20, 3000))
    rows = [js.Constraint(jnp.sum, 1, 1), js.Constraint(jnp.diff, -0.005, 0.005)]

    def loss(x):
        return jnp.sum((x - wave) ** 2) / 2

    solution = js.minimize(loss, 0 * wave, constraints=rows)
    assert solution.success and solution.steps < 50 and solution.x.dtype == dtype
    assert ("solved in float64" in solution.message) == (dtype == np.float32)
    total, steps = (np.asarray(each, float) for each in solution.multipliers)
    pulls, x = total - np.diff(steps, prepend=0, append=0), np.asarray(solution.x, float)
    tolerance = 1e3 * np.finfo(dtype).eps
    np.testing.assert_allclose(x - wave, pulls, atol=tolerance)
    np.testing.assert_allclose(
        np.diff(x)[steps != 0], -0.005 * np.sign(steps[steps != 0]), atol=tolerance
    )
    assert np.abs(np.diff(x)).max() <= 0.005 + tolerance and np.count_nonzero(steps) > 1000


def test_a_pattern_that_grows_on_the_way():
    """The rows couple neighbours only once those are positive."""

    def rows(x):
        return x[1:] + jnp.where(x[:-1] > 0, x[:-1] ** 3, 0)

    solution = js.minimize(
        lambda x: (x[0] - 0.5) ** 2, -np.ones(500), constraints=js.Constraint(rows, 0.625, 0.625)
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.5, atol=1e-9)


def test_certify_agrees_on_a_large_trajectory():
    program = control.van_der_pol(300)
    solution = program.solve()
    settings = {
        "bounds": js.Bounds(*program.bounds),
        "constraints": js.Constraint(program.rows, *program.limits),
    }
    assert solution.certificate.is_strict
    assert js.certify(program.cost, solution.x, **settings).is_strict
    assert not js.certify(program.cost, program.start, **settings).is_stationary


def test_a_landing_that_is_too_fast_is_infeasible():
    """Full thrust needs 2,400 m to stop it."""
    solution = control.rocket(60, height=1000.0, speed=-120.0).solve()
    assert solution.status == js.Status.INFEASIBLE and solution.certificate.violation > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_direction_within_bounds_that_falls_slowly_is_no_minimum(seed):
    """At the start, the Hessian along the row is zero, and only a sample shows the fall."""
    centre = np.random.default_rng(seed).uniform(-0.5, 0.5, 3)
    row = js.Constraint(lambda x: x[0] - x[2] - centre[0] + centre[2], 0, 0)

    def loss(x):
        return row.fun(x) + 1e-3 * (x[0] - centre[0]) ** 2 * (x[1] - centre[1]) ** (1 + 2 * seed)

    solution = js.minimize(loss, centre, bounds=(-1, 1), constraints=row)
    assert solution.success and solution.value < -1e-7


def test_a_sparse_solve_does_not_import_scipy_sparse():
    """That would be a third of a small trajectory's first answer."""
    script = (
        "import sys; from benchmarks.constrained import control; "
        "assert control.van_der_pol(100).solve().success; "
        "assert 'feral' in sys.modules and 'scipy.sparse' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize("size", [5, 49, 130])
def test_triangular_inverses_on_numpy(size):
    tall = np.random.default_rng(size).normal(size=(2 * size, size))
    with on_numpy():
        upper, lower = xp.inverse_triangle(tall), xp.inverse_cholesky(tall.T @ tall)
    for root in (upper.T, lower):
        np.testing.assert_allclose(root, np.tril(root), atol=1e-15)
        np.testing.assert_allclose(root.T @ root, np.linalg.inv(tall.T @ tall), atol=1e-14)
