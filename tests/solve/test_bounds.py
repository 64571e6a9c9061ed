"""Bounded solves: the hard cases, then random problems against independent answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import Family, every_method, tuned_methods, well, with_spectrum

import jaxsaddle as js

INF = np.inf
SHAPES = Family(
    well=lambda x, y, c: well((x, y)),
    root=lambda x, y, c: jnp.sqrt(x) * (1 + y**2) + (x - 1) ** 2 + (y - c) ** 2,
    entropy=lambda x, y, c: x * jnp.log(x) + y**2,
    cap=lambda x, y, c: -((x / c) ** 2) + y**2,
    blocked=lambda x, y, c: x**2 + y**2 + 3 * x * y,
    cubic=lambda x, y, c: -(x**4) + x**6 + y**2,
    crest=lambda x, y, c: jnp.sin(x) + y**2,
    plane=lambda x, y, c: x - c * y,
    hidden=lambda x, y, c: 1 + y**2 + x * y - x**2,
)


def solve(shape, x0, lower, upper, constant=1, **settings):
    bounds = js.Bounds(*(np.broadcast_to(side, 2) for side in (lower, upper)))
    return SHAPES.solve(shape, x0, constant, bounds=bounds, **settings)


def assert_at(solution, size, active=None):
    assert solution.success, solution
    np.testing.assert_allclose(np.abs(solution.x), size, rtol=2e-3, atol=2e-3)
    if active is not None:
        np.testing.assert_array_equal(np.abs(solution.certificate.active), active)


@every_method
def test_hard_cases(method, dtype):
    solution = solve("well", [0, 1], [-0.5, -INF], [0.5, INF], **method)
    assert_at(solution, [0.5, 0], [1, 0])
    assert solution.certificate.active[0] == 2 * solution.x[0] and solution.certificate.is_strict
    assert solution.certificate.min_eigenvalue == pytest.approx(2, rel=1e-3)
    assert abs(solution.grad[0]) == 1.5

    # A start outside is clipped, and equal bounds fix a variable.
    assert_at(solve("well", [9, 9], [2, 3], [4, 3], **method), [2, 3], [1, 1])
    assert_at(solve("well", [0, 9], [-INF, 3], [INF, 3], **method), [1, 3], [0, 1])
    assert_at(solve("plane", [0.5, 0.5], 0, 1, **method), [0, 1], [1, 1])
    assert solve("plane", [0.5, 0.5], 0, INF, **method).status != js.Status.CONVERGED


@every_method
def test_infinite_slopes_on_a_bound(method, dtype):
    positive = [0, -INF], INF
    assert_at(solve("root", [0, 1], *positive, 2, **method), [0, 2], [1, 0])
    inner = scipy.optimize.brentq(lambda x: 0.5 / x**0.5 + 2 * (x - 1), 0.5, 1)
    assert_at(solve("root", [2, 0], *positive, 0, **method), [inner, 0])
    for start in (0, 2):
        assert_at(solve("entropy", [start, 1], *positive, **method), [1 / np.e, 0])


@every_method
def test_zero_multipliers(method, dtype):
    box = [0, -1], 1
    assert_at(solve("cap", [0, 0], *box, **method), [1, 0], [1, 0])
    assert_at(solve("cubic", [0, 0], *box, **method), [(2 / 3) ** 0.5, 0])
    assert_at(solve("hidden", [0, 0.3], *box, **method), [1, 0.5])
    assert_at(solve("crest", [np.pi / 2, 0], [np.pi / 2, -1], [3, 1], **method), [3, 0])
    assert_at(solve("crest", [np.pi / 2, 0], [0, -1], [np.pi / 2, 1], **method), [0, 0])
    stays = solve("blocked", [0, 0], 0, 1, **method)
    assert_at(stays, [0, 0], [1, 1])
    assert stays.steps == 0 and stays.certificate.min_eigenvalue == pytest.approx(2, rel=1e-3)
    assert stays.certificate.is_strict != ("too many variables" in stays.message)
    for unit in (1e-9, 1e9):
        solution = solve("cap", [0, 0.5], [0, -1], [unit, 1], unit, **method)
        assert solution.success and solution.value == pytest.approx(-1)


def test_certify():
    def certify(shape, x):
        return SHAPES.certify(shape, x, bounds=js.Bounds(0, 1))

    saddle = certify("cap", [0, 0])
    assert saddle.is_saddle and saddle.min_eigenvalue == pytest.approx(-2)
    np.testing.assert_allclose(saddle.direction, [1, 0], atol=1e-9)
    corner = certify("plane", [0, 1])
    assert corner.is_strict and corner.grad_norm == 0 and corner.active.tolist() == [-1, 1]
    assert certify("blocked", [0, 0]).lower_bound == pytest.approx(-1)
    assert not certify("plane", [0, 0.5]).is_stationary
    assert not certify("plane", [-1, 1]).is_stationary
    assert certify("plane", [1e-30, 1]).is_stationary


@pytest.mark.parametrize("solver", [js.PGD(0.05), optax.adam(0.05)], ids=["PGD", "adam"])
def test_first_order_solvers_are_projected(solver):
    solution = js.minimize(well, [0, 1], bounds=[(-0.5, 0.5), (0.25, None)], solver=solver)
    assert_at(solution, [0.5, 0.25], [1, 1])


@pytest.mark.parametrize("name", ["NCN", "PGD"])
def test_published_forms_refuse_by_name(name):
    solver = {"NCN": js.NCN.published(1), "PGD": js.PGD.published(1, 1, 1, 1, 0.1, 1)}[name]
    with pytest.raises(ValueError, match=f"{name}.published"):
        js.minimize(well, [0, 1], bounds=js.Bounds(0), solver=solver)


@tuned_methods
def test_a_function_with_only_a_gradient_is_never_evaluated_outside(method):
    seen, lower, upper = [], np.array([0, 0, 1, 2]), np.array([1, 1e-9, 1, INF])

    def on_host(x):
        seen.append(np.array(x))
        value = -(x[0] ** 2) + x[0] * x[1] + (x[3] - 3 * x[2]) ** 4 + x[3] ** 2 / 100
        cube = 4 * (x[3] - 3 * x[2]) ** 3
        return np.asarray(value), np.array([x[1] - 2 * x[0], x[0], -3 * cube, cube + x[3] / 50])

    def both(x):
        return jax.pure_callback(on_host, (x[0], x), x)

    fun = jax.custom_vjp(lambda x: both(x)[0])
    fun.defvjp(both, lambda gradient, weight: (weight * gradient,))
    solution = js.minimize(fun, np.zeros(4), bounds=js.Bounds(lower, upper), **method)
    last = scipy.optimize.brentq(lambda x: 4 * (x - 3) ** 3 + x / 50, 2, 3)
    assert_at(solution, [1, 0, 1, last], [1, 1, 1, 0])
    assert solution.certificate.by_differences
    assert np.all((lower <= seen) & (seen <= upper))


def quadratic(x, matrix, slope, units):
    return (x * units) @ (matrix @ (x * units) / 2 + slope)


def solve_quadratic(matrix, slope, lower, upper, x0, units, **method):
    bounds = js.Bounds(lower / units, upper / units)
    return js.minimize(quadratic, x0 / units, args=(matrix, slope, units), bounds=bounds, **method)


@tuned_methods
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 6]))
def test_convex_quadratics_against_scipy(method, seed, decades):
    random = np.random.default_rng(seed)
    root = with_spectrum(10 ** random.uniform(-1.5, 1.5, 6), seed)
    target, x0 = 3 * random.normal(size=(2, 6))
    lower = np.where(random.random(6) < 0.3, -INF, -random.random(6))
    upper = np.where(random.random(6) < 0.3, INF, random.random(6))
    units = 10 ** random.uniform(-decades, decades, 6)
    solution = solve_quadratic(root @ root, -root @ target, lower, upper, x0, units, **method)
    expected = scipy.optimize.lsq_linear(root, target, (lower, upper), method="bvls", tol=1e-14)
    assert solution.success and solution.certificate.is_strict
    np.testing.assert_allclose(solution.x * units, expected.x, rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(solution.certificate.active, expected.active_mask)


def least_on_any_face(matrix, slope, lower, upper):
    """A quadratic's minimum in a box is a stationary point of one of the faces."""
    values = []
    for sides in itertools.product((-1, 0, 1), repeat=len(slope)):
        free, x = np.equal(sides, 0), np.where(np.less(sides, 0), lower, upper)
        right_side = -slope[free] - matrix[np.ix_(free, ~free)] @ x[~free]
        x[free] = np.linalg.lstsq(matrix[np.ix_(free, free)], right_side)[0]
        values.append(quadratic(np.clip(x, lower, upper), matrix, slope, 1))
    return min(values)


@tuned_methods
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 6]))
def test_nonconvex_quadratics_against_every_face(method, seed, decades):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(6, 6)) + random.uniform(0, 1.5) + random.uniform(0, 2) * np.eye(6)
    matrix += matrix.T
    # Zero is stationary, with up to four multipliers of zero.
    lower, upper = np.array([0, 0, 0, -1, 0, -1.0]), np.array([1, 1, 1, 0, 1, 1.0])
    slope = random.random(6) * np.array([random.random() < 0.3, 0, 0, 0, 1, 0])
    units = 10 ** random.uniform(-decades, decades, 6)
    solution = solve_quadratic(matrix, slope, lower, upper, np.zeros(6), units, **method)
    x = np.asarray(solution.x) * units
    nearby = np.maximum(lower, x - 1e-4), np.minimum(upper, x + 1e-4)
    assert solution.success
    assert least_on_any_face(matrix, slope, *nearby) >= solution.value - 1e-13


@pytest.mark.parametrize("shape", [(6, 5), (70, 50)], ids=["dense", "matrix-free"])
def test_a_nonnegative_factorization_leaves_zero(shape, dtype):
    random = np.random.default_rng(0)
    left, right = (np.maximum(random.normal(size=(length, 2)), 0) for length in shape)
    problem = js.problems.nonnegative_factorization(left @ right.T, 2)
    solution = js.minimize(problem.fun, problem.x0, args=problem.args, bounds=js.Bounds(0))
    assert solution.success and solution.escapes > 0
    assert all(factor.min() >= 0 for factor in solution.x)
    np.testing.assert_allclose(solution.x[0] @ solution.x[1].T, left @ right.T, atol=2e-3)


def test_derivatives_follow_the_active_bound():
    def argmin(a, b):
        solution = js.minimize(lambda x: (x - a) ** 2, 0.0, bounds=js.Bounds(upper=b))
        return jnp.stack([solution.x, solution.value])

    a, b = jnp.array([1.0, 3.0]), jnp.array([2.0, 2.0])
    for mode in (jax.jacfwd, jax.jacrev):
        by_a, by_b = jax.vmap(mode(argmin, (0, 1)))(a, b)
        np.testing.assert_allclose(by_a, [[1, 0], [0, 2]], atol=1e-9)
        np.testing.assert_allclose(by_b, [[0, 0], [1, -2]], atol=1e-9)


def test_free_variables_follow_a_held_one_to_second_order():
    def second(bound):
        def fun(x, power):
            return x[0] + (x[1] - x[0] ** power) ** 2

        return js.minimize(fun, [3, 1], args=3.0, bounds=[(bound, None), (None, None)]).x[1]

    derivatives = jax.jvp(jax.grad(second), (2.0,), (1.0,))
    np.testing.assert_allclose(derivatives, [12, 12], rtol=1e-6)


def test_traced_bounds_that_make_no_sense_give_a_status():
    def solve(upper):
        return js.minimize(lambda x: jnp.sum(x["a"] ** 2), {"a": jnp.ones(2)}, bounds=(0.5, upper))

    solutions = jax.vmap(solve)(jnp.array([2, 0, np.nan]))
    assert solutions.status.tolist() == [js.Status.CONVERGED, *[js.Status.NON_FINITE] * 2]
    assert "bounds of x['a']" in jax.tree.map(lambda leaf: leaf[1], solutions).message


@pytest.mark.parametrize(
    "bounds",
    [
        [(2, None), (None, -1)],
        ((2, INF), (-INF, -1)),
        np.array([(2, None), (None, -1)]),
        jnp.array([(2, 9), (-9, -1)]),
        scipy.optimize.Bounds([2, -INF], [INF, -1]),
        js.Bounds([2, None], [None, -1]),
    ],
    ids=["list", "tuple", "objects", "array", "scipy", "ours"],
)
def test_ways_to_write_bounds(bounds):
    assert js.minimize(well, [0, 0], bounds=bounds).x.tolist() == [2, -1]


def test_a_prefix_beside_other_leaves():
    def fun(x):
        return sum(jnp.sum(jnp.abs(leaf + 1) ** 2) for leaf in (*x["layer"], x["z"], x["free"]))

    x0 = {"layer": (np.ones((2, 3), np.float32), 1.0), "z": 1j, "free": 1.0, "name": "model"}
    solution = js.minimize(fun, x0, bounds=js.Bounds({"layer": 0}, {"layer": ([1, 2, 3], None)}))
    assert solution.success and not solution.x["layer"][0].any() and solution.x["layer"][1] == 0
    np.testing.assert_allclose([solution.x["z"], solution.x["free"]], -1, atol=1e-3)
    assert solution.certificate.active["layer"][0].tolist() == [[-1] * 3] * 2


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        (np.zeros(2), (np.zeros(2), np.ones(2)), "ambiguous.*js.Bounds"),
        (np.zeros(3), [(0, 1), (0, 1)], "one pair"),
        ({"a": 0, "b": 0}, [(0, 1), (0, 1)], "js.Bounds"),
        ({"a": 0}, js.Bounds(1, 0), r"x\['a'\] has a lower limit above"),
        ({"a": 0}, js.Bounds(np.nan), r"x\['a'\] is NaN"),
        ({"a": 0j}, js.Bounds(0), r"x\['a'\], which is complex"),
        ({"a": np.zeros(2)}, js.Bounds({"a": np.zeros(3)}), r"x\['a'\].*shape"),
        ({"a": 0}, js.Bounds({"b": 0}), "does not match"),
    ],
)
def test_mistakes_name_the_leaf(x0, bounds, words):
    with pytest.raises(ValueError, match=words):
        js.minimize(lambda x: jnp.abs(jax.tree.leaves(x)[0]).sum(), x0, bounds=bounds)


def test_without_bounds_none_is_active():
    assert js.minimize(well, [2, 1]).certificate.active.tolist() == [0, 0]
