"""What a function in NumPy pays in calls, and what its precision and its noise allow."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import jaxsaddle as js
from benchmarks.dear import atoms, noise

pytestmark = pytest.mark.usefixtures("float32")
DIFFERENCES = pytest.mark.parametrize("jac", ["2-point", "3-point"])


def logged(fun):
    points = []
    return lambda x: points.append(x.tobytes()) or fun(x), points


@pytest.mark.parametrize("jac", [rosen_der, "2-point", "3-point"], ids=["given", "2", "3"])
@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.parametrize("limits", ["none", "bounds", "rows"])
def test_no_point_is_asked_for_twice(jac, size, limits):
    if limits == "rows":
        size = min(size, 4)
    (fun, points), (row, rows) = logged(rosen), logged(lambda x: x @ x)
    more = {"none": {}, "bounds": {"bounds": js.Bounds(-2, 0.8)}}
    more["rows"] = {"constraints": js.Constraint(row, upper=1)}
    solution = js.minimize(fun, np.full(size, 0.3), jac=jac, **more[limits])
    assert solution.success and solution.evaluations == len(points) == len(set(points))
    assert len(rows) == len(set(rows))
    if limits == "bounds":
        assert max(np.frombuffer(point).max() for point in points) == 0.8


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["Cu13", "Au on Al(100), 13"])
def test_atoms_cost_little_more_than_lbfgs_and_one_hessian(name, dtype):
    *case, is_fixed = next(each for each in atoms.structures([1]) if each[0] == name)
    calls, budget, solution = atoms.relax(case[1], is_fixed, dtype, 1e-3)
    assert solution.success and calls <= budget + 35
    assert (solution.certificate.index, solution.certificate.nullity) == (0, 6 * (name == "Cu13"))
    calls, _, tight = atoms.relax(case[1], is_fixed, dtype, None)
    assert tight.success and calls <= 2 * budget + 30


def morse_cluster(flat):
    gaps = flat.reshape(-1, 1, 3) - flat.reshape(-1, 3)
    distances = np.linalg.norm(gaps, axis=-1) + np.eye(len(gaps), dtype=flat.dtype) * 99
    decays = np.exp(3 * (1 - distances))
    pulls = 6 * (decays * (1 - decays) / distances)[..., None] * gaps
    return np.sum(decays * (decays - 2)) / 2, pulls.sum(axis=1).ravel()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["float32", "cast back", "in other units"])
def test_the_precision_is_that_of_what_comes_back(form, seed):
    start = np.random.default_rng(seed).normal(np.indices((2, 2, 2)).T.ravel(), 0.1)
    unit = 27.2114 if form == "in other units" else 1

    def fun(x):
        value, grad = morse_cluster(x.astype(np.float32))
        return (
            (value, grad) if form == "float32" else (unit * float(value), unit * grad.astype(float))
        )

    solution = js.minimize(fun, start, jac=True)
    assert solution.success and solution.certificate.nullity == 6 and solution.evaluations < 300
    exact = js.minimize(morse_cluster, solution.x, jac=True)
    np.testing.assert_allclose(solution.value / unit, exact.value, rtol=1e-6)


def test_a_float32_gradient_from_jax_through_scipy():
    both = jax.jit(
        jax.value_and_grad(lambda x: 5 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    )
    result = scipy.optimize.minimize(both, [-1.2, 1], jac=True, method=js.scipy_method)
    assert result.success and result.nfev < 150
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("size", [300, 3000])
def test_a_large_problem_takes_fewer_calls_than_a_hessian_would(size):
    stiffness = np.linspace(1, 5, size)
    solution = js.minimize(
        lambda x: (stiffness @ np.cosh(x - 1), stiffness * np.sinh(x - 1)), np.zeros(size), jac=True
    )
    assert solution.success and solution.certificate.is_strict and solution.evaluations < 200
    np.testing.assert_allclose(solution.x, 1, atol=1e-7)


@pytest.mark.parametrize("jac", [True, "2-point", "3-point"])
@pytest.mark.parametrize("seed", range(8))
def test_steps_suit_any_units_and_offsets(seed, jac):
    random = np.random.default_rng(seed)
    size = 24 if seed == 7 else random.integers(1, 6)
    units, mixing = (
        10 ** random.uniform(-6, 6, size),
        np.eye(size) + random.normal(0, 0.1, (size,) * 2),
    )
    centre = units * random.choice([0, 1, 1e3, 1e6], size)

    def both(x):
        z = mixing @ ((x - centre) / units)
        return seed * 100 + np.sum(np.exp(z) - z), (np.exp(z) - 1) @ mixing / units

    fun = both if jac is True else lambda x: both(x)[0]
    solution = js.minimize(fun, centre + units * random.uniform(-1, 1, size), jac=jac)
    assert solution.success and solution.certificate.is_strict
    np.testing.assert_allclose((solution.x - centre) / units, 0, atol=1e-4)


@DIFFERENCES
def test_differences_leave_a_saddle_and_call_nothing_flat_strict(jac):
    left = js.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 0], jac=jac)
    assert left.success and left.certificate.is_strict and left.value < 1e-15
    for fun in (
        lambda x: (x @ x - 1) ** 2,
        lambda x: 1 + (x[0] + x[1] - 1) ** 2,
        lambda x: 1 + (x[0] - 1) ** 2 + (x[1] - 2) ** 4,
        lambda x: 1 + np.sum(x**4),
        lambda x: (x[0] - 1) ** 2,
    ):
        flat = js.minimize(fun, [0.3, 0.5], jac=jac)
        assert flat.success and not flat.certificate.is_strict
    for fun in (lambda x: x[0] ** 3 + x[1] ** 2, lambda x: x[0] * x[1], lambda x: x[0] + x[1] ** 2):
        assert not js.minimize(fun, [0, 0], jac=jac).success


@DIFFERENCES
@pytest.mark.parametrize("seed", range(3))
def test_a_kink_is_not_taken_for_noise(jac, seed):
    slope, start = np.random.default_rng(seed).uniform(0.5, 2, (2, 2))
    solution = js.minimize(
        lambda x: 3 + 5 * abs(x[0] - slope[0] * x[1]) + (x[1] - 4) ** 2,
        start,
        jac=jac,
        max_evaluations=5000,
    )
    assert not solution.success or solution.value < 3 + 1e-6


def test_a_gtol_must_hold_for_the_true_gradient():
    def fun(x):
        return 1e6 + rosen(x)

    loose, tight = (js.minimize(fun, [-1.2, 1], jac="3-point", gtol=each) for each in (1e-2, 1e-9))
    assert loose.success and np.linalg.norm(rosen_der(loose.x)) <= 1e-2 == loose.certificate.gtol
    assert not tight.success and np.allclose(tight.x, 1, atol=1e-3)
    assert not js.certify(fun, [1, 1], jac="3-point", gtol=1e-9).is_stationary
    assert js.certify(fun, [1, 1], jac="3-point").is_strict


@pytest.mark.parametrize("jac", [True, "2-point"])
@pytest.mark.parametrize("level", noise.LEVELS)
def test_noise_gives_no_false_success_and_no_long_run(level, jac):
    builds = noise.bowl, noise.valley, noise.from_a_saddle
    for seed, (build, roughness) in enumerate(
        zip(builds * 2, [noise.hashed] * 3 + [noise.wavy] * 3, strict=True)
    ):
        result = noise.solve(build, roughness, level, jac, seed)
        assert result.is_right or (level > 1e-4 and not result.claims)
        assert result.claims or level > 1e-6
        assert result.after_arrival < (400 if jac is True else 4000)


@pytest.mark.parametrize("level", noise.LEVELS)
def test_jumps_at_a_saddle_give_no_false_success(level):
    for jac in (True, "3-point"):
        result = noise.solve(noise.from_a_saddle, noise.stepped, level, jac, 0)
        assert result.is_right or not result.claims


@DIFFERENCES
def test_printed_digits(jac):
    solution = js.minimize(lambda x: float(f"{2 + rosen(x):.7e}"), [0.5, 0.5], jac=jac)
    assert solution.success and rosen(solution.x) < 1e-5


@pytest.mark.parametrize(("seed", "rtol"), [(0, 1e-3), (1, 1e-6)])
def test_a_fit_through_solve_ivp(seed, rtol):
    residuals, _, start = noise.predator_and_prey(seed, rtol)
    peer = scipy.optimize.least_squares(residuals, start)
    fit = js.least_squares(residuals, start, jac="2-point")
    result = scipy.optimize.minimize(
        lambda x: np.sum(residuals(x) ** 2) / 2, start, method=js.scipy_method
    )
    assert fit.success and result.success and fit.evaluations + result.nfev < 1500
    assert max(fit.value, result.fun) <= peer.cost * (1 + rtol)


@pytest.mark.parametrize("offset", [0, 1e3, 1e5, -1e7])
def test_a_constraint_without_jac_far_from_the_origin(offset):
    def row(x):
        return np.exp(x[0] - offset) + np.exp(2 * (x[1] - offset))

    solution = js.minimize(
        lambda x: np.sum((x - offset) ** 2),
        offset + np.ones(2),
        jac=lambda x: 2 * (x - offset),
        constraints=js.Constraint(row, 9),
    )
    assert solution.success
    np.testing.assert_allclose(solution.value, 1.0764735, rtol=1e-7)


def test_the_recipe_for_atoms_agrees_with_ase(tmp_path):
    from ase.vibrations import Vibrations

    page, names = (
        (Path(__file__).parents[2] / "docs" / "numpy.md").read_text("utf-8"),
        {"np": np, "js": js},
    )
    exec(page.split("```python")[-1].split("```")[0], names)
    modes = Vibrations(names["slab"], np.flatnonzero(names["is_free"]), name=tmp_path / "modes")
    modes.run()
    np.testing.assert_allclose(names["wavenumbers"], modes.get_frequencies().real, rtol=2e-3)


@DIFFERENCES
@pytest.mark.parametrize("wall", [1e10, 1e3, np.inf, np.nan])
def test_a_wall_is_not_taken_for_noise(jac, wall):
    def fun(x):
        return wall if x[0] + x[1] / 4 < 1 else x[0] ** 2 + (x[1] - 1) ** 2

    solution = js.minimize(fun, [5.5, 4], jac=jac, max_evaluations=4000)
    assert solution.value < 2 and (not solution.success or solution.value < 9 / 17 + 1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("jac", [lambda x: np.log(x) + 1, "2-point"], ids=["given", "differences"])
def test_a_start_on_a_bound_where_there_is_no_value(jac):
    solution = js.minimize(lambda x: x @ np.log(x), [0, 2], jac=jac, bounds=js.Bounds(0))
    assert solution.success
    np.testing.assert_allclose(solution.x, 1 / np.e, rtol=1e-6)


def test_a_noisy_row_is_met_as_well_as_it_can_be():
    disc = js.Constraint(lambda x: x @ x * (1 + 1e-9 * noise.hashed(x, 1)[0]), upper=1)
    solution = js.minimize(rosen, [0.5, 0.2], jac=rosen_der, constraints=disc)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.7864152, 0.6176983], atol=1e-5)
