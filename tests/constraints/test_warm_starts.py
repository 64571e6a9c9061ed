"""A ``Solution`` as the start, and ``strict=True`` with constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsaddle as js
from benchmarks.constrained import control, receding

CIRCLE = js.Constraint(lambda x: x @ x, 1, 1)


@pytest.mark.parametrize(
    ("build", "knots", "size", "count"),
    [
        (control.cart_pole, 25, 4, 30),
        (control.van_der_pol, 100, 2, 30),
        (control.rocket, 100, 3, 14),
        (control.obstacles, 100, 3, 30),
        (lambda knots: receding.yard(knots, seed=2), 80, 3, 30),
    ],
)
def test_a_receding_horizon_takes_few_steps(build, knots, size, count):
    programs, ends, _ = zip(*receding.ticks(build(knots), knots, size, count), strict=True)
    assert all(end.success for end in ends) and np.median([end.steps for end in ends]) <= 5
    assert programs[-1].violation(ends[-1].x) < 1e-10


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_warm_start_walks_to_another_vertex(dtype, seed):
    random = np.random.default_rng(seed)
    units, normals = 10 ** random.uniform(-2, 2, 6), random.normal(size=(14, 6))
    first, turn = random.normal(size=(2, 6))
    rows = js.Constraint(lambda x: normals @ (x / units), upper=1)

    def solve(prices, start):
        box = js.Bounds(-units, units)
        return js.minimize(lambda x: prices @ (x / units), start, bounds=box, constraints=rows)

    cold = solve(first, np.zeros(6))
    warm = solve(first + turn, cold)
    vertex = scipy.optimize.linprog(first + turn, normals, np.ones(14), bounds=(-1, 1)).x
    assert abs(cold.x / units - vertex).max() > 0.1
    assert warm.success and warm.steps <= 3
    np.testing.assert_allclose(warm.x / units, vertex, atol=1e3 * np.finfo(dtype).eps ** 0.75)


@pytest.mark.parametrize("jit", [False, True])
def test_a_warm_start_slides_from_a_minimum_that_has_vanished(dtype, jit):
    """Along the row, f is concave. A tilt above 1 leaves only the lower bound as a minimum."""

    def solve(tilt, start):
        return js.minimize(
            lambda x, tilt: tilt * x[0] - x[0] * x[1] / 4,
            start,
            args=(np.asarray(tilt, dtype),),
            bounds=js.Bounds(np.array([-1, -np.inf]), np.array([1, np.inf])),
            constraints=js.Constraint(lambda x: x[1] - 2 * x[0], 0, 0),
            strict=True,
            jit=jit,
        )

    first = solve(0.0, np.array([0.9, 1.8]))
    for tilt, place in [(0.9, 1), (1.1, -1), (3.0, -1)]:
        end = solve(tilt, first)
        assert end.success and end.steps <= 2
        np.testing.assert_allclose(end.x, [place, 2 * place], rtol=1e-5)


def nearest(target, start, **settings):
    """The projection on the part of the unit ball whose entries are at least zero."""
    ball = js.Constraint(lambda x: x @ x, upper=1)
    return js.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        start,
        bounds=js.Bounds(0),
        constraints=ball,
        **settings,
    )


def projected(targets):
    inside = np.maximum(targets, 0)
    return inside / np.maximum(np.linalg.norm(inside, axis=-1, keepdims=True), 1)


def test_warm_starts_in_a_batch_of_scans(dtype):
    angles = np.linspace(0.2, 2.2, 12)[:, None] + [[[0]], [[0.1]]]
    paths = np.cos(angles - [0, 1, 2]) * np.array([2, 0.5])[:, None, None]

    def follow(first, targets):
        def advance(last, target):
            solution = nearest(target, last, strict=True)
            return solution, solution

        return jax.lax.scan(advance, first, targets)[1]

    firsts = [nearest(path[0], np.ones(3), strict=True) for path in paths]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *firsts)
    ends = jax.jit(jax.vmap(follow))(stacked, paths)
    assert ends.success.all() and not ends.steps[:, 0].any()
    assert np.median(ends.steps) <= 4 < firsts[0].steps
    np.testing.assert_allclose(ends.x, projected(paths), atol=20 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(ends.x == 0, paths < 0)


@pytest.mark.parametrize("solver", [None, js.NCN()], ids=["default", "penalty"])
def test_any_solution_is_a_sound_start(solver):
    """One that failed, or had other constraints or none, gives only its point."""
    target = np.array([2.0, -1, 1])
    starts = [
        nearest(-target, np.ones(3)),
        nearest(target, np.ones(3), max_steps=1),
        js.minimize(jnp.sum, np.ones(3), constraints=CIRCLE),
        js.minimize(jnp.sum, np.ones(3), constraints=js.Constraint(lambda x: x, 2, 3)),
        js.minimize(lambda x: x @ x, np.ones(3)),
    ]
    for start in starts:
        solution = nearest(target, start, solver=solver)
        assert solution.success
        np.testing.assert_allclose(solution.x, projected(target), atol=1e-8)


def test_without_constraints_a_solution_is_its_point():
    def residuals(x):
        return x["a"] ** 2 - jnp.array([4.0, 9.0])

    early = js.least_squares(residuals, {"a": np.ones(2), "name": "fit"}, max_steps=1)
    ends = [js.least_squares(residuals, start) for start in (early, early.x)]
    assert ends[0].success and ends[0].x["name"] == "fit" and ends[0].steps == ends[1].steps
    np.testing.assert_array_equal(ends[0].x["a"], ends[1].x["a"])


@pytest.mark.parametrize("size", [4, 600])
def test_a_strict_solve_leaves_a_saddle(dtype, size):
    weights, start = np.linspace(1, 3, size), np.eye(size)[2]
    solution = js.minimize(lambda x: x @ (weights * x), start, constraints=CIRCLE, strict=True)
    assert solution.success and solution.certificate.is_strict and solution.escapes >= 1
    np.testing.assert_allclose([solution.value, solution.multipliers], 1, rtol=1e-5)
    np.testing.assert_allclose(solution.certificate.min_eigenvalue, 4 / (size - 1), rtol=1e-2)
    assert js.minimize(jnp.sum, np.zeros(4), constraints=CIRCLE, strict=True).success


@pytest.mark.parametrize("seed", range(4))
def test_a_strict_solve_passes_no_degenerate_point(dtype, seed):
    """Along a curved row, f is flat, has an inflection, or has a maximum of fourth order."""
    random = np.random.default_rng(seed)
    centre, slope, bend = random.uniform(0.5, 2, 3)
    row = js.Constraint(lambda x: x[1] - bend * x[0] ** 2, 0, 0)
    for power, sign in [(2, 0), (3, 1), (4, -1)]:

        def fun(x, power=power, sign=sign):
            return slope * row.fun(x) + sign * (x[0] - centre) ** power

        start = np.array([centre, bend * centre**2])
        settings = {"constraints": row, "strict": True, "escape": False}
        solution = js.minimize(fun, start, **settings, max_steps=0)
        assert not solution.success
        if power == 3:
            solution = js.minimize(fun, start + 0.5, **settings, max_steps=100)
            assert not solution.success


def test_a_strict_solve_proves_that_rows_clash(dtype):
    rows = [CIRCLE, js.Constraint(jnp.sum, 2)]
    solution = js.minimize(lambda x: x[0], [0.3, 0.1], constraints=rows, strict=True)
    assert solution.status == js.Status.INFEASIBLE
    np.testing.assert_allclose(solution.x[0], solution.x[1], rtol=1e-3)
