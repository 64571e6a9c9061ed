"""General constraints: the verdict, the multipliers and the endings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import tuned_solvers, with_spectrum

import jaxsaddle as js

CIRCLE = js.Constraint(lambda x: x @ x, 1, 1)
SPHERES = js.Constraint(lambda x: jnp.sum(x**2, axis=1), 1, 1)
ROOT_HALF = 0.5**0.5
sparse_and_matrix_free = pytest.mark.parametrize(
    "solver", [None, js.KrylovNCN()], ids=["sparse", "matrix-free"]
)


def close(actual, expected, dtype=np.float64):
    atol = 2e-4 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(actual, expected, rtol=atol, atol=atol)


def coulomb(x):
    first, second = np.triu_indices(len(x), 1)
    return jnp.sum(jax.lax.rsqrt(jnp.sum((x[first] - x[second]) ** 2, axis=1)))


def ring(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


@pytest.mark.parametrize("seed", range(3))
def test_leaves_each_higher_eigenvector(dtype, seed):
    matrix = with_spectrum([-1.0, 0.5, 2, 3, 7], seed)
    values, columns = np.linalg.eigh(matrix)

    def quotient(x):
        return x @ matrix @ x

    for index, start in enumerate(columns.T):
        certificate = js.certify(quotient, start, constraints=CIRCLE)
        assert certificate.kind == (js.Kind.SADDLE if index else js.Kind.STRICT_MINIMUM)
        assert certificate.index == index
        close(certificate.min_eigenvalue, 2 * (values[int(index == 0)] - values[index]), dtype)
        close(certificate.direction @ start, 0, dtype)
        solution = js.minimize(quotient, start, constraints=CIRCLE)
        assert solution.success and solution.certificate.is_strict
        assert (solution.escapes > 0) == (index > 0)
        close(abs(solution.x @ columns[:, 0]), 1, dtype)
        close(solution.multipliers, values[0], dtype)


@tuned_solvers
@pytest.mark.parametrize("start", [0, ROOT_HALF, 1e-9, 300])
def test_a_plane_on_the_circle(dtype, solver, start):
    solution = js.minimize(jnp.sum, [start, start], constraints=CIRCLE, solver=solver)
    assert solution.success and solution.certificate.violation <= 4 * np.finfo(dtype).eps
    close(solution.x, [-ROOT_HALF] * 2, dtype)
    close(solution.multipliers, -ROOT_HALF, dtype)
    close(solution.grad, [1, 1])


def test_leaves_a_saddle_of_the_violation():
    solution = js.minimize(lambda x: x @ x + x[0] ** 2, [0, 0], constraints=CIRCLE)
    assert solution.success
    close(abs(solution.x), [0, 1])


def test_without_escapes_it_reports_the_saddle():
    solution = js.minimize(jnp.sum, [ROOT_HALF] * 2, constraints=CIRCLE, escape=False)
    assert solution.status == js.Status.SADDLE and solution.escapes == 0
    close(solution.certificate.min_eigenvalue, -(2**0.5))


def test_four_charges_leave_their_square(dtype):
    assert js.certify(coulomb, ring(4), constraints=SPHERES).is_saddle
    solution = js.minimize(coulomb, ring(4), constraints=SPHERES)
    assert solution.success and solution.certificate.kind == js.Kind.FLAT_MINIMUM
    assert (solution.certificate.index, solution.certificate.nullity) == (0, 3)
    close(solution.value, 6 / (8 / 3) ** 0.5, dtype)


def test_a_frontier_from_warm_and_cold_starts(dtype):
    rng = np.random.default_rng(0)
    factors, returns = rng.normal(size=(10, 3)), rng.uniform(0.02, 0.12, 10)
    covariance = (factors @ factors.T + np.diag(rng.uniform(0.2, 1, 10))) / 100
    warm = cold = np.full(10, 0.1)
    for target in np.linspace(0.07, returns.max(), 5):
        rows = [js.Constraint(jnp.sum, 1, 1), js.Constraint(lambda x: x @ returns, target)]
        ends = [
            js.minimize(lambda x: x @ covariance @ x, x0, bounds=js.Bounds(0), constraints=rows)
            for x0 in (warm, cold)
        ]
        reference = scipy.optimize.minimize(
            lambda x: x @ covariance @ x,
            cold,
            jac=lambda x: 2 * covariance @ x,
            bounds=[(0, None)] * 10,
            constraints=[
                scipy.optimize.LinearConstraint(*row)
                for row in ((cold, 0.1, 0.1), (returns, target))
            ],
            tol=1e-15,
        ).x
        for end in ends:
            assert end.success, end
            np.testing.assert_allclose(end.x, reference, atol=1e-4)
            np.testing.assert_array_equal(end.x == 0, reference < 1e-7)
        warm = ends[0].x


@pytest.mark.parametrize("upper", [1, np.inf], ids=["equality", "inequality"])
def test_a_constraint_given_twice_shares_its_multiplier(dtype, upper):
    once = js.Constraint(lambda x: x.sum(), 1, upper)
    doubled = js.Constraint(lambda x: 2 * x.sum(), 2, 2 * upper)
    for rows, shortest in (([once, once], [0.5, 0.5]), ([once, doubled], [0.2, 0.4])):
        solution = js.minimize(lambda x: x @ x, [3, -1], constraints=rows)
        assert solution.success and solution.certificate.is_strict
        close(solution.x, [0.5, 0.5], dtype)
        close(solution.multipliers, shortest, dtype)


@pytest.mark.parametrize("seed", range(3))
def test_an_orthonormal_frame_with_all_its_rows(dtype, seed):
    target = np.random.default_rng(seed).normal(size=(5, 3))
    frame = js.Constraint(lambda q: q.T @ q, np.eye(3), np.eye(3))
    solution = js.minimize(lambda q: jnp.sum((q - target) ** 2), np.eye(5, 3), constraints=frame)
    left, values, right = np.linalg.svd(target, full_matrices=False)
    assert solution.success and solution.certificate.is_strict
    close(solution.x, left @ right, dtype)
    close(solution.multipliers, np.eye(3) - (right.T * values) @ right, dtype)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_constraints_that_disagree(dtype, unit):
    rows = [
        js.Constraint(lambda x: x[1], upper=5),
        js.Constraint(lambda x: unit * x[0], unit),
        js.Constraint(lambda x: {"cap": x[0]}, upper=0),
    ]
    solution = js.minimize(lambda x: x @ x, [3, 1], constraints=rows)
    assert solution.status == js.Status.INFEASIBLE and not solution.success
    assert "constraints[1], constraints[2]['cap']." in solution.message
    close(solution.x[0], 0.5, dtype)
    close(solution.certificate.violation, max(unit, 1) / 2, dtype)


def test_a_constraint_that_nothing_meets(dtype):
    solution = js.minimize(lambda x: x, 3, constraints=js.Constraint(lambda x: x**2 + 1, 0, 0))
    assert solution.status == js.Status.INFEASIBLE and "violates constraints" in solution.message
    close(solution.certificate.violation, 1, dtype)
    beyond = js.minimize(jnp.sum, [0, 0], bounds=(-0.5, 0.5), constraints=CIRCLE)
    assert beyond.status == js.Status.INFEASIBLE
    close(abs(beyond.x), [0.5, 0.5])


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
def test_a_small_gap_is_not_rounding_beside_a_large_term(gap):
    rows = [js.Constraint(lambda x: x[1], gap), js.Constraint(lambda x: x[1], upper=0)]
    solution = js.minimize(lambda x: 1e20 * (x[0] - 1) ** 2 + x[1] ** 2, [2, 1], constraints=rows)
    assert solution.status == js.Status.INFEASIBLE


def test_zero_multipliers_open_a_cone(dtype):
    square = js.Constraint(lambda x: x, 0, 1)

    def solve(diagonal, mixed):
        return js.minimize(
            lambda x: diagonal * x @ x + mixed * x[0] * x[1], [0, 0], constraints=square
        )

    stays, leaves = solve(1.0, 3.0), solve(-1.0, 3.0)
    assert stays.success and stays.certificate.is_strict and not stays.x.any()
    assert leaves.success and leaves.escapes == 1
    close(sorted(leaves.x), [0, 1], dtype)


def test_a_vertex_with_more_constraints_than_variables(dtype):
    angles = np.linspace(0, 2 * np.pi, 9)[:-1]
    faces = np.column_stack([np.cos(angles), np.sin(angles), np.ones(8)])
    pyramid, cost = js.Constraint(lambda x: faces @ x, upper=1), np.array([0.3, -0.5, -1])
    solution = js.minimize(lambda x: cost @ x, [0.2, 0.1, 0], constraints=pyramid)
    assert solution.success and np.all(solution.multipliers <= 0)
    close(solution.x, [0, 0, 1], dtype)
    close(solution.multipliers @ faces, cost, dtype)
    assert js.certify(lambda x: cost @ x, [0, 0, 1], constraints=pyramid).is_strict
    assert not js.certify(lambda x: 3 * x[0] - x[2], [0, 0, 1], constraints=pyramid).is_stationary


def test_a_cusp_is_no_minimum():
    """Both constraints hold to rounding, with huge multipliers, but the set goes on beyond."""
    rows = [js.Constraint(lambda x: x @ x, 1), js.Constraint(lambda x: x[1], upper=1)]
    for across in (1e-9, 1e-12, 0):
        assert not js.certify(lambda x: x[0], [across, 1], constraints=rows).is_stationary


def test_a_constraint_without_a_slope_says_so():
    point = js.Constraint(lambda x: x[0] * x[1], 0, 0)
    rows = [point, js.Constraint(lambda x: x @ x, upper=0)]
    solution = js.minimize(jnp.sum, [0, 0], constraints=rows)
    assert solution.status == js.Status.STALLED and solution.steps < 500


def test_certify_refuses_a_point_off_the_constraints():
    near = -(1 + 1e-7) * np.full(2, ROOT_HALF)
    certificate = js.certify(jnp.sum, near, constraints=CIRCLE)
    assert certificate.kind == js.Kind.NOT_STATIONARY
    np.testing.assert_allclose(certificate.violation, 2e-7, rtol=1e-6)
    assert js.certify(jnp.sum, near, constraints=CIRCLE, gtol=1e-6).is_strict
    outside = js.Constraint(lambda x: x @ x, lower=1)
    assert not js.certify(jnp.sum, [-ROOT_HALF] * 2, constraints=outside).is_stationary


def test_no_minimum_along_the_constraints():
    line = js.Constraint(lambda x: x[0] - x[1], 1, 1)
    assert js.minimize(lambda x: x[0], [0, 0], constraints=line).status == js.Status.UNBOUNDED


def test_a_function_that_falls_fast_off_the_constraints(dtype):
    solution = js.minimize(lambda x: -jnp.sum(x**6), [0.9, 0.5], constraints=CIRCLE)
    assert solution.success
    close(solution.value, -1, dtype)


@pytest.mark.parametrize("seed", range(8))
def test_any_units(dtype, seed):
    """Hock and Schittkowski's problem 71."""
    rng, digits = np.random.default_rng(seed), 3 if dtype == np.float32 else 8
    units, (height, first, second) = np.split(10 ** rng.uniform(-digits, digits, 7), [4])

    def cost(x):
        x = x / units
        return height * (x[0] * x[3] * x[:3].sum() + x[2])

    rows = [
        js.Constraint(lambda x: first * jnp.prod(x / units), 25 * first),
        js.Constraint(lambda x: second * jnp.sum((x / units) ** 2), 40 * second, 40 * second),
    ]
    settings = {"bounds": js.Bounds(units, 5 * units), "constraints": rows}
    solution = js.minimize(cost, units * np.array([1, 5, 5, 1]), **settings)
    assert solution.success and solution.certificate.is_strict
    assert js.certify(cost, solution.x, **settings).is_strict
    assert solution.certificate.active.tolist() == [-1, 0, 0, 0]
    np.testing.assert_allclose(solution.x / units, [1, 4.7429996, 3.8211500, 1.3794083], 1e-4)
    multipliers = np.array(solution.multipliers) * [first, second] / height
    np.testing.assert_allclose(multipliers, [0.5522937, -0.1614686], 1e-3)


def test_a_fit_with_a_constraint(dtype):
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(30, 4)), rng.normal(size=30)
    budget = js.Constraint(jnp.sum, 1, 1)
    fit = js.least_squares(lambda x: design @ x - data, np.zeros(4), constraints=budget)
    system = np.block([[design.T @ design, -np.ones((4, 1))], [np.ones(4), 0]])
    assert fit.success
    close([*fit.x, fit.multipliers], np.linalg.solve(system, [*design.T @ data, 1]), dtype)
    robust = js.least_squares(lambda x: design @ x - data, fit.x, constraints=budget, loss="cauchy")
    assert robust.success and abs(robust.x.sum() - 1) < 1e-6


@sparse_and_matrix_free
def test_many_variables_leave_an_eigenvector(dtype, solver):
    diagonal = np.concatenate([[0.5], np.linspace(1, 3, 999)])
    start = np.eye(1000)[5]
    assert js.certify(lambda x: x @ (diagonal * x), start, constraints=CIRCLE).is_saddle
    solution = js.minimize(lambda x: x @ (diagonal * x), start, constraints=CIRCLE, solver=solver)
    assert solution.success and solution.certificate.is_strict
    close([solution.value, solution.multipliers], [0.5, 0.5], dtype)


@sparse_and_matrix_free
def test_many_variables_with_many_rows_and_bounds(dtype, solver):
    """Each group's projection on the set ``x ≥ 0, Σx ≤ 1`` is known by sorting."""
    target = np.random.default_rng(0).normal(0.1, 0.5, (150, 6))
    budgets = js.Constraint(lambda x: x.sum(axis=1), upper=1)
    solution = js.minimize(
        lambda x: jnp.sum((x - target) ** 2) / 2,
        0 * target,
        bounds=js.Bounds(0),
        constraints=budgets,
        solver=solver,
    )
    shifts = (np.cumsum(-np.sort(-target), axis=1) - 1) / np.arange(1, 7)
    shifts = np.maximum(shifts.max(axis=1), 0)
    assert solution.success and solution.certificate.is_strict
    close(solution.x, np.maximum(target - shifts[:, None], 0), dtype)
    close(solution.multipliers, -shifts, dtype)


@pytest.mark.parametrize("power", [2, 4])
def test_leaves_a_crossing_where_the_constraint_has_no_slope(dtype, power):
    axes = js.Constraint(lambda x: x[0] * x[1], 0, 0)

    def loss(x):
        return (power == 2) * 5 * x[0] * x[1] - jnp.sum(x**power) / 100

    certificate = js.certify(loss, [0, 0], constraints=axes)
    assert certificate.kind == js.Kind.NOT_STATIONARY  # Without a slope it has no multiplier.
    solution = js.minimize(loss, [0, 0], bounds=(-1, 1), constraints=axes)
    assert solution.success
    close(sorted(abs(solution.x)), [0, 1], dtype)


def test_five_points_in_a_square_need_every_multiplier():
    """Four distances hold three free variables, and any three alone would curve down."""
    first, second = np.triu_indices(5, 1)

    def gaps(x):
        return jnp.sum((x["points"][first] - x["points"][second]) ** 2, axis=1) - x["square"]

    best = {"points": np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]]), "square": 0.5}
    settings = {"bounds": js.Bounds(0, 1), "constraints": js.Constraint(gaps, 0)}
    assert js.certify(lambda x: -x["square"], best, **settings).is_strict
    solution = js.minimize(lambda x: -x["square"], best, **settings)
    close(np.sort(solution.multipliers), [0] * 6 + [0.25] * 4)


@pytest.mark.parametrize("seed", range(6))
def test_a_degenerate_linear_program(dtype, seed):
    costs = np.random.default_rng(seed).integers(1, 5, (4, 4))
    margins = js.Constraint(lambda x: (x.sum(axis=0), x.sum(axis=1)), 1, 1)
    solution = js.minimize(
        lambda x: jnp.sum(costs * x), np.zeros((4, 4)), bounds=js.Bounds(0), constraints=margins
    )
    assert solution.success
    close(solution.value, costs[scipy.optimize.linear_sum_assignment(costs)].sum(), dtype)


@sparse_and_matrix_free
def test_many_rows_that_form_a_recurrence(solver):
    """The controls that steer an integrator solve a linear system."""
    wave, sums = np.sin(np.linspace(0, 9, 250)), np.tri(250)

    def dynamics(x):
        return jnp.diff(x["state"], prepend=0) - x["control"] / 20

    solution = js.minimize(
        lambda x: jnp.sum((x["state"] - wave) ** 2 + x["control"] ** 2),
        {"state": 0 * wave, "control": 0 * wave},
        constraints=js.Constraint(dynamics, 0, 0),
        solver=solver,
    )
    assert solution.success
    close(
        solution.x["control"], np.linalg.solve(sums.T @ sums / 20 + 20 * np.eye(250), wave @ sums)
    )


def test_a_slope_that_underflows_is_no_minimum(float32):
    hyperbola = js.Constraint(lambda x: x[0] * x[1], 1, 1)
    far = 5e25
    assert not js.certify(lambda y: 1 / y, far, bounds=js.Bounds(0)).is_strict
    ends = js.minimize(
        lambda x: x[0], [1, 1], bounds=js.Bounds(0), constraints=hyperbola, max_steps=450
    )
    assert not ends.success


def test_a_jump_that_the_rows_round_across_is_no_noise():
    """The best point lies along the foot of the cliff, and has no multipliers."""

    def loss(x):
        return (x[1] - 1) ** 2 - x[0] + 50 * (x[0] >= 200)

    for seed in range(12):
        x = np.append(np.nextafter(200, 0), np.random.default_rng(seed).uniform(2, 3, 2))

        def row(x):
            return 7 * x[0] + 3 * jnp.sin(x[1]) + x[2] ** 2 + 1000

        link = js.Constraint(row, row(x), row(x))
        assert not js.certify(loss, x, constraints=link).is_stationary
