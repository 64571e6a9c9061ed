"""Trajectories, mixtures and grids, as users write them, and the faults that they have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.scipy.special import xlogy

import jaxsaddle as js
from benchmarks.constrained import control, power_flow
from jaxsaddle._function._tracing._cache import Compilation


@pytest.mark.parametrize(("knots", "effort"), [(25, 60.498566), (100, 59.28043)])
def test_a_cart_pole_swings_up(dtype, knots, effort):
    program = control.cart_pole(knots)
    solution = program.solve()
    assert solution.success and solution.certificate.is_strict and solution.steps < 50
    np.testing.assert_allclose(solution.value, effort, rtol=1e-7 if dtype == np.float64 else 1e-4)
    assert program.violation(solution.x) < 100 * np.finfo(dtype).eps
    assert np.abs(solution.x[4::5]).max() == 12
    for start in (solution, solution.x):
        again = program.solve(start)
        is_rounded = dtype == np.float32 and knots == 100  # It was solved in float64.
        assert again.success and again.steps <= 1 + is_rounded


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("build", [control.cart_pole, control.rocket, control.van_der_pol])
def test_trajectories_in_any_units(build, seed):
    program, random = build(12), np.random.default_rng(seed)
    reference = program.solve()
    width = (len(program.start) - 1) // 12
    units = np.append(np.tile(10 ** random.uniform(-5, 5, width), 12), 60)
    row_units, height = 10 ** random.uniform(-5, 5, len(program.limits[0])), 10.0 ** (6 * seed - 6)
    solution = js.minimize(
        lambda x: height * program.cost(x / units),
        program.start * units,
        bounds=js.Bounds(*(side * units for side in program.bounds)),
        constraints=js.Constraint(
            lambda x: row_units * program.rows(x / units), *(row_units * np.array(program.limits))
        ),
    )
    assert solution.success and solution.steps < 2 * reference.steps
    assert program.violation(solution.x / units) < 1e-9
    np.testing.assert_allclose(solution.value / height, reference.value, rtol=1e-9)


@pytest.mark.parametrize(("distance", "limit"), [(100, 1), (0.3, 20), (4e4, 0.05), (7, 7)])
def test_the_least_time_from_rest_to_rest(dtype, distance, limit):
    def dynamics(x):
        step, speeds = x["time"] / 20, x["speed"]
        moves = jnp.diff(x["place"]) - step * (speeds[1:] + speeds[:-1]) / 2
        return moves, jnp.diff(speeds) - step * x["push"]

    def ends(x):
        return x["place"][::20] - np.array([0, distance]), x["speed"][::20]

    solution = js.minimize(
        lambda x: x["time"],
        {"place": np.zeros(21), "speed": np.zeros(21), "push": np.zeros(20), "time": 1.0},
        bounds=js.Bounds({"time": 0.1, "push": -limit}, {"push": limit}),
        constraints=[js.Constraint(dynamics, 0, 0), js.Constraint(ends, 0, 0)],
    )
    assert solution.success
    np.testing.assert_allclose(solution.value, 2 * (distance / limit) ** 0.5, rtol=1e-5)
    np.testing.assert_allclose(solution.x["push"], np.repeat([limit, -limit], 10), rtol=1e-6)


ATOMS = np.array([[1.0, 0, 1, 1, 0, 0], [4, 2, 0, 0, 2, 0], [0, 1, 1, 2, 0, 2]])


@pytest.mark.parametrize("seed", range(6))
def test_a_chemical_equilibrium_with_a_trace_species(dtype, seed):
    """At the minimum, each species' potential is the sum of its atoms'."""
    random = np.random.default_rng(seed)
    potentials = np.array([19.5, -192.6, -200.3, -395.9, 0, 0]) / 8.314
    potentials = potentials + (seed > 0) * random.normal(0, 2, 6)
    totals = np.array([2, 14, 3]) * (10 ** random.uniform(-2, 2) if seed else 1)
    solution = js.minimize(
        lambda n: n @ (potentials + jnp.log(n / n.sum())),
        np.ones(6),
        bounds=js.Bounds(0),
        constraints=js.Constraint(lambda n: ATOMS @ n, totals, totals),
    )
    assert solution.success, solution
    amounts, tolerance = np.asarray(solution.x, float), 1e-4 if dtype == np.float32 else 1e-9
    shares = np.exp(np.asarray(solution.multipliers, float) @ ATOMS - potentials)
    np.testing.assert_allclose(amounts / amounts.sum(), shares, atol=tolerance)
    np.testing.assert_allclose(ATOMS @ amounts, totals, rtol=tolerance)
    if seed == 0:
        np.testing.assert_allclose([solution.value, amounts[0]], [-79.561920, 0.174027], rtol=1e-4)


@pytest.mark.parametrize("counts", [(12, 5, 3, 0), (0, 700, 0, 41)])
def test_a_multinomial_with_an_empty_class(dtype, counts):
    counts = np.array(counts, float)

    def loss(p):
        return -jnp.sum(xlogy(counts, p))

    total, shares = js.Constraint(jnp.sum, 1, 1), counts / counts.sum()
    fit = js.minimize(loss, np.full(4, 0.25), bounds=js.Bounds(0, 1), constraints=total)
    assert fit.success and np.all(fit.x[counts == 0] == 0)
    np.testing.assert_allclose(fit.x, shares, rtol=1e-5)
    expected = np.where(counts > 0, np.sqrt(shares * (1 - shares) / counts.sum()), np.nan)
    errors = js.uncertainty(loss, fit, constraints=total)
    np.testing.assert_allclose(errors.standard_errors, expected, rtol=1e-3)

    def rise(p, count):
        """That of the profile, where the other classes share what is left."""
        rest, best = counts.sum() - count, count / counts.sum()
        likelihoods = scipy.special.xlogy([[count], [rest]], [[best, p], [1 - best, 1 - p]]).sum(0)
        return likelihoods[0] - likelihoods[1] - 0.5

    ends = js.intervals(loss, fit, constraints=total)
    upper = [scipy.optimize.brentq(rise, n / counts.sum(), 1 - 1e-9, args=n) for n in counts]
    assert ends.success
    np.testing.assert_allclose(ends.upper - shares, upper - shares, rtol=0.01)


def random_grid(seed, count):
    """A ring with chords. Two generators share each site, so their reactive split is free."""
    random = np.random.default_rng(seed)
    buses = np.zeros((count, 13))
    buses[:, 0], buses[0, 1], buses[:, 11:] = np.arange(count), 3, [1.1, 0.9]
    buses[:, 2:4] = random.uniform(10, 60, (count, 1)) * [1, 0.3]
    sites = np.repeat(np.arange(0, count, 4), 2)
    generators, costs = np.zeros((len(sites), 10)), np.zeros((len(sites), 7))
    generators[:, 0], generators[:, [1, 3, 4, 7, 8]] = sites, [60, 150, -150, 1, 160]
    costs[:, 4:6] = random.uniform([0, 10], [0.02, 40], (len(sites), 2))
    starts = np.r_[:count, :count:3]
    branches = np.zeros((len(starts), 13))
    branches[:, 0] = starts
    branches[:, 1] = (starts + np.where(np.arange(len(starts)) < count, 1, 2)) % count
    branches[:, 2:4] = random.uniform(0.01, 0.08, (len(starts), 1)) * [0.1, 1]
    branches[:, [5, 10, 11, 12]] = 110, 1, -30, 30
    case = {"bus": buses, "gen": generators, "gencost": costs, "branch": branches}
    return power_flow.power_flow(case)


@pytest.mark.parametrize("count", [5, 120])
@pytest.mark.parametrize("seed", range(2))
def test_a_power_flow_with_free_reactive_power(seed, count):
    program = random_grid(seed, count)
    solution = program.solve()
    assert solution.success and solution.certificate.kind == js.Kind.FLAT_MINIMUM
    assert solution.certificate.nullity == -(-count // 4) and solution.steps < 60
    assert program.violation(solution.x) < 1e-12
    slopes = jax.grad(lambda x: program.cost(x) - solution.multipliers @ program.rows(x))(
        solution.x
    )
    slopes = np.where(solution.certificate.active * slopes < 0, 0, slopes)
    assert np.abs(slopes).max() < 1e-7
    assert not program.solve(strict=True).success


@pytest.mark.parametrize("size", [2, 5])
def test_a_norm_needs_no_gradient_where_it_is_not_active(dtype, size):
    ball, zeros = js.Constraint(jnp.linalg.norm, upper=1), np.zeros(size)
    solution = js.minimize(jnp.sum, zeros, constraints=ball)
    assert solution.success
    np.testing.assert_allclose(solution.value, -(size**0.5), rtol=1e-6)
    assert js.minimize(lambda x: x @ x, zeros + 0.1, constraints=ball).success
    assert js.certify(lambda x: x @ x, zeros, constraints=ball).is_strict


@pytest.mark.parametrize("seed", range(2))
def test_a_kink_in_a_row_is_named(seed):
    random = np.random.default_rng(seed)
    factors, held = random.normal(size=(8, 8)), random.dirichlet(np.full(8, 5))
    covariance, budget = factors @ factors.T, js.Constraint(jnp.sum, 1, 1)
    turnover = js.Constraint(lambda w: jnp.abs(w - held).sum(), upper=0.3)
    rough = js.minimize(lambda w: w @ covariance @ w, held, constraints=[budget, turnover])
    assert not rough.success
    assert "kink here in constraints[1]," in rough.message and "redundant" not in rough.message

    def weights(trades):
        return held + trades[0] - trades[1]

    split = js.minimize(
        lambda trades: weights(trades) @ covariance @ weights(trades),
        np.zeros((2, 8)),
        bounds=js.Bounds(0),
        constraints=[
            js.Constraint(lambda t: weights(t).sum(), 1, 1),
            js.Constraint(jnp.sum, upper=0.3),
        ],
    )
    assert split.success and np.any(split.x.sum(axis=0) == 0)


def test_gradients_are_called_dependent_only_if_they_are():
    def message(fun, x0, *rows):
        solution = js.minimize(fun, x0, constraints=list(rows))
        assert solution.status == js.Status.STALLED
        return solution.message

    def rough(x):
        return jnp.abs(x[0] - 0.3) + 2 * jnp.abs(x[1] - x[0] ** 2) + x[2] ** 2

    linear, far = js.Constraint(lambda x: x[2] + x[0], 1, 1), js.Constraint(jnp.sum, upper=50)
    assert "depend" not in message(rough, [1, 2, 3], linear) + message(rough, [1, 2, 3], far)
    level = message(jnp.sum, [0, 0], js.Constraint(lambda x: x @ x, upper=0))
    assert "gradient of constraints[0] vanishes" in level and "depend" not in level
    discs = [js.Constraint(lambda x, c=c: (x[0] - c) ** 2 + x[1] ** 2, upper=1) for c in (0, 2)]
    assert "depend on each other" in message(lambda x: x[1], [1, 0], *discs)


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_clash_beside_an_endless_slope(dtype, seed):
    random = np.random.default_rng(seed)
    row = np.append(random.normal(size=2) if seed else [1, 1], 0)
    rows = [js.Constraint(lambda x: row @ x, 2), js.Constraint(lambda x: row @ x, upper=1)]
    solution = js.minimize(lambda x: x[2], seed * random.normal(size=3), constraints=rows)
    assert solution.status == js.Status.INFEASIBLE
    np.testing.assert_allclose(row @ solution.x, 1.5, rtol=1e-3)


@pytest.mark.parametrize("limit", [5, 30, 60])
def test_a_limit_that_is_very_far(dtype, limit):
    solution = js.minimize(lambda x: -x, 1, constraints=js.Constraint(jnp.log, upper=limit))
    assert solution.success
    np.testing.assert_allclose(np.log(solution.x), limit, rtol=1e-6)


@pytest.mark.parametrize("limits", [{"lower": np.inf}, {"upper": -np.inf}])
def test_a_limit_that_nothing_can_meet_is_an_error(limits):
    with pytest.raises(ValueError, match=r"constraints.* no number"):
        js.minimize(jnp.sum, [1, 2], constraints=js.Constraint(jnp.sum, **limits))


def test_a_python_loop_compiles_to_about_its_bare_hessian(monkeypatch):
    """A compiler's memory grows with the program, which here repeats itself for each datum."""
    data, lengths = np.random.default_rng(0).normal([-2, 2], 1, (3, 2)).ravel(), []

    def loss(x):
        bells = (jnp.exp(-((datum - x[2:]) ** 2) / 2) for datum in data)
        return -sum(jnp.log(x[:2] @ bell) for bell in bells)

    def length(function, *arguments):
        return len(jax.jit(function).lower(*arguments).as_text().splitlines())

    def measured(self, *arguments):
        build(self, *arguments)
        compiled = self.for_numpy

        def run(arrays):
            lengths.append(length(self._nested, arrays))
            return compiled(arrays)

        self.for_numpy = run

    build, start = Compilation.__init__, np.array([0.3, 0.6, -1, 1])
    monkeypatch.setattr(Compilation, "__init__", measured)
    total = js.Constraint(lambda x: x[:2].sum(), 1, 1)
    assert js.minimize(loss, start, bounds=js.Bounds([0, 0, -9, -9]), constraints=total).success
    assert max(lengths) < 1.5 * length(jax.hessian(loss), start)


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_along_flat_minima_does_not_excuse_a_miss(seed):
    """Two points in a parallelogram that shrinks to nothing, so they are free to go far."""

    def rows(y):
        width, shear, height, points = *y[:3], y[3:].reshape(2, 2)
        left = height * points[:, 0] - shear * points[:, 1]
        right = width * (height - points[:, 1]) - left
        apart = jnp.sum((points[0] - points[1]) ** 2) - 4
        return (
            apart,
            left - jnp.abs(shear) - height**2,
            right - jnp.abs(height) - (shear - width) ** 2,
        )

    lower = np.array([0, -np.inf, 0, -np.inf, 1, -np.inf, 1])
    start = np.maximum(np.random.default_rng(seed).normal([3, 0, 2, -1.5, 1.5, 5, 1], 0.4), lower)
    solution = js.minimize(
        lambda y: y[0] * y[2], start, bounds=js.Bounds(lower), constraints=js.Constraint(rows, 0)
    )
    assert not solution.success or solution.certificate.violation < 1e-6


def test_a_row_that_outweighs_the_function_is_mostly_followed_in_long_steps():
    """A straight step leaves the circle, where f rises steeply."""
    random, circle = np.random.default_rng(0), js.Constraint(lambda x: x @ x, 1, 1)
    ends = [
        js.minimize(
            lambda x, weight: weight * (x @ x - 1) - x[0],
            random.uniform(0.03, 0.1, 2),
            args=(np.asarray(random.uniform(50, 300)),),
            constraints=circle,
        )
        for _ in range(20)
    ]
    assert all(end.success for end in ends)
    assert np.quantile([end.steps for end in ends], 0.75) <= 20
    np.testing.assert_allclose([end.x for end in ends], [[1, 0]] * 20, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_blind_deconvolution_does_not_run_away(seed):
    """The signal's last entries hardly matter, so the barrier pushes them far out."""
    random, size = np.random.default_rng(seed), 20
    kernel = 3 * np.exp(-(np.linspace(-2.3, 2.3, 7) ** 2))
    signal = random.exponential(size=size) * (random.random(size) < 0.4)
    data = np.convolve(signal, kernel)[:size] + 0.05 * random.normal(size=size)
    solution = js.minimize(
        lambda x: jnp.sum((jnp.convolve(x[:size], x[size:])[:size] - data) ** 2),
        np.append(np.zeros(size), kernel * random.uniform(0.5, 1.5, 7)),
        bounds=js.Bounds(0),
        constraints=js.Constraint(lambda x: x[size:] @ x[size:], *[kernel @ kernel] * 2),
        max_steps=300,
        jit=False,
    )
    assert solution.value <= np.sum((np.convolve(signal, kernel)[:size] - data) ** 2)


def cantilever(bays):
    """The bars' lengths, and their stretches for a move of each joint that is off the wall."""
    joints = np.array([(along, up) for along in range(bays + 1) for up in (0, 1)], float)
    bars = [(2 * bay + a, 2 * bay + 2 + b) for bay in range(bays) for a in (0, 1) for b in (0, 1)]
    bars += [(2 * bay + 2, 2 * bay + 3) for bay in range(bays)]
    incidence = np.diff(np.eye(len(joints))[np.array(bars)], axis=1)[:, 0]
    across, up = (incidence @ joints).T
    angles = np.arctan2(up, across)
    stretches = incidence[:, 2:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)[:, None]
    return np.hypot(across, up), stretches.reshape(len(bars), -1)


@pytest.mark.parametrize("bays", [1, 2, 3])
def test_a_truss_whose_right_angles_are_rounded(bays):
    """Only cos(π/2) ties some joints' moves to the load. A linear program brackets the volume."""
    load, modulus, sag = 10 ** np.random.default_rng(bays).uniform([2, 2, -2], [4, 4, -1])
    (lengths, stretches), least = cantilever(bays), 0.1 * load / modulus / sag
    is_loaded = np.arange(4 * bays) == 4 * bays - 3

    def forces(x):
        return stretches.T @ (modulus * x["areas"] / lengths * (stretches @ x["moves"]))

    solution = js.minimize(
        lambda x: x["areas"] @ lengths,
        {"areas": np.full(len(lengths), least), "moves": np.zeros(4 * bays)},
        bounds=js.Bounds({"areas": least, "moves": np.where(is_loaded, -sag, -np.inf)}),
        constraints=js.Constraint(forces, -load * is_loaded, -load * is_loaded),
    )
    balance = {"A_eq": np.hstack([stretches.T, -stretches.T]), "b_eq": is_loaded}
    ideal = scipy.optimize.linprog(np.tile(lengths, 2), **balance).fun ** 2 * load / modulus / sag
    assert solution.success and ideal <= solution.value <= ideal + least * lengths.sum()
