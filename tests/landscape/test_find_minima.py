"""The distinct minima of many starts, by a loop of solves and by a batch of descents."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from benchmarks.landscape import surfaces

both_engines = pytest.mark.parametrize("jit", [False, True])


def tilted(x):
    return jnp.sum((x**2 - 1) ** 2 + x / 2)


def himmelblau(x):
    return jnp.stack([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


TILTED = np.sort(np.roots([4, 0, -4, 0.5]))[[0, 2]]


def test_seven_atoms_have_four(dtype):
    starts = np.random.default_rng(0).uniform(-1.2, 1.2, (200, 7, 3))
    minima = js.find_minima(surfaces.lennard_jones, starts)
    np.testing.assert_allclose(
        minima.values, [-16.505384, -15.935043, -15.593211, -15.533060], atol=1e-5
    )
    assert (minima.counts.sum(), minima.failures) == (200, 0)
    assert [surfaces.cluster_index(each.x, gtol=0.1) for each in minima] == [0] * 4
    assert all(each.success for each in minima)


@pytest.mark.parametrize("logits", [2, 3])
def test_the_best_mixture_counts_once(logits, dtype):
    samples, starts = surfaces.mixture_problem(np.random.default_rng(logits), 50, logits)
    minima = js.find_minima(surfaces.mixture, starts, args=samples)
    np.testing.assert_allclose(np.sort(minima.best.x["means"]), [-3, 0, 4], atol=0.2)
    assert np.sum(minima.values < minima.values[0] + 1) == 1
    assert minima.counts[0] > 25


@both_engines
def test_roots_of_one_value_stay_apart(jit, dtype):
    starts = np.random.default_rng(0).uniform(-5, 5, (30, 2))
    for fun in (himmelblau, lambda x: 3 + jnp.sum(himmelblau(x) ** 2)):
        minima = js.find_minima(fun, starts, jit=jit)
        firsts = sorted(float(each.x[0]) for each in minima)
        np.testing.assert_allclose(firsts, [-3.779310, -2.805118, 3, 3.584428], atol=1e-3)
        assert minima.counts.sum() == 30


@both_engines
def test_mirror_images_count_once_in_any_units(jit, dtype):
    random = np.random.default_rng(0)
    for unit, height in 10 ** random.uniform(-6, 6, (4, 2)):
        starts = unit * random.normal(size=(8, 3))
        minima = js.find_minima(
            lambda x, u, h: h * jnp.sum(((x / u) ** 2 - 2) ** 2),
            starts,
            args=(unit, height),
            jit=jit,
        )
        assert minima.counts.tolist() == [8]


@both_engines
def test_bounds_and_a_start_that_fails(jit):
    starts = np.array([[np.nan], [-0.7], [0.7], [5.0], [np.inf], [-0.2]])
    minima = js.find_minima(tilted, starts, bounds=[(-0.9, None)], jit=jit)
    np.testing.assert_allclose([each.x[0] for each in minima], [-0.9, TILTED[1]])
    assert (minima.counts.tolist(), minima.failures) == ([2, 2], 2)
    assert "2 failed" in str(minima)


@both_engines
def test_each_start_keeps_its_own_fixed_variables(jit):
    starts = {"x": np.array([1.0, 2, 3, 4]), "level": np.array([5.0, 7, 5, 7]), "name": "shared"}
    minima = js.find_minima(
        lambda p: (p["x"] - p["level"]) ** 2 + p["level"], starts, fixed={"level": True}, jit=jit
    )
    np.testing.assert_allclose([each.x["x"] for each in minima], [5, 7])
    assert (minima.counts.tolist(), minima.best.x["name"]) == ([2, 2], "shared")


def test_a_fit_with_bounds_and_a_loss():
    times = np.linspace(0, 10, 60)
    readings = 2 * np.sin(1.3 * times) + 50 * (np.arange(60) == 7)
    starts = np.ones(12), np.linspace(0.3, 3, 12)

    def residuals(x):
        return x[0] * jnp.sin(x[1] * times) - readings

    minima = js.find_minima(residuals, starts, loss="cauchy", bounds=([0, 0], [9, 4]), jit=True)
    np.testing.assert_allclose(minima.best.x, [2, 1.3], atol=0.01)
    assert len(minima) > 1
    assert np.all(np.diff(minima.values) > 0)


def test_a_tuple_of_numbers_that_must_be_an_array():
    starts = np.array([-1.0, 1, 1]), np.array([-1.0, -1, 1])
    assert js.find_minima(tilted, starts, jit=True).counts.tolist() == [1, 1, 1]


def test_the_batch_keeps_a_local_choice_of_precision(float32):
    with jax.enable_x64(True):
        minima = js.find_minima(tilted, np.linspace(-2, 2, 10), jit=True)
    np.testing.assert_allclose([float(each.x) for each in minima], TILTED, rtol=1e-12)
    assert minima.counts.sum() == 10


def test_many_variables():
    starts = np.random.default_rng(0).normal(np.array([-1, 1] * 4)[:, None], 0.05, (8, 80))
    minima = js.find_minima(tilted, starts, jit=True)
    np.testing.assert_allclose([each.x for each in minima], np.repeat(TILTED[:, None], 80, 1))
    assert minima.counts.tolist() == [4, 4]


def test_constraints():
    def charges(x):
        first, second = np.triu_indices(len(x), 1)
        return jnp.sum(1 / jnp.linalg.norm(x[first] - x[second], axis=1))

    starts = np.random.default_rng(0).normal(size=(5, 4, 3))
    sphere = js.Constraint(lambda x: jnp.sum(x**2, axis=1), 1, 1)
    minima = js.find_minima(charges, starts, constraints=sphere)
    np.testing.assert_allclose(minima.values, [6 / (8 / 3) ** 0.5])  # A tetrahedron.
    assert minima.counts.tolist() == [5]


def test_a_function_in_numpy_that_refuses_a_start():
    def simulator(x):
        if x[0] > 10:
            raise RuntimeError("no convergence")
        return np.sum((x**2 - 1) ** 2 + x / 2), 4 * x**3 - 4 * x + 0.5

    minima = js.find_minima(simulator, [[20.0], [-2], [2], [0.8]], jac=True)
    np.testing.assert_allclose([each.x[0] for each in minima], TILTED, atol=1e-5)
    assert (minima.counts.tolist(), minima.failures) == ([1, 2], 1)
    assert "no convergence" in minima.first_failure
    with pytest.raises(RuntimeError, match="no convergence"):
        js.find_minima(simulator, [[20.0], [30]], jac=True)


def test_residuals_in_numpy():
    def residuals(x):
        return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])

    starts = [[3, 3], [3, -3], [-3, 3], [-3, -3], [4, 4], [-4, 4]]
    assert sorted(js.find_minima(residuals, starts, jac="3-point").counts) == [1, 1, 2, 2]


def test_the_table_and_the_progress_bar(capsys):
    minima = js.find_minima(tilted, [-1.0] * 22 + [1.0], progress=True, jit=True)
    assert "23/23" in capsys.readouterr().err
    assert minima.chance_of_new == 2 / 24
    assert str(pickle.loads(pickle.dumps(minima))).splitlines() == [
        "2 minima from 23 starts",
        "          value  found  share",
        f"0  {minima.values[0]:.9g}     22  95.7%",
        f"1   {minima.values[1]:.9g}      1   4.3%",
        "The chance that another start finds a new one is 8.3%.",
    ]


def test_a_plateau_is_no_minimum():
    minima = js.find_minima(lambda x: 1 + jnp.exp(-x), [0.0, 1, 2])
    assert (len(minima), minima.failures) == (0, 3)
    with pytest.raises(ValueError, match="No start reached"):
        _ = minima.best


@pytest.mark.parametrize(
    "starts",
    [
        {"a": np.ones(3), "b": np.ones(4)},
        {"a": np.ones(3), "b": 1.0},
        1.0,
        np.ones((0, 2)),
        [np.ones(2)] * 3,
    ],
)
def test_bad_starts_are_named(starts):
    with pytest.raises(ValueError, match="`starts`"):
        js.find_minima(tilted, starts)


def test_it_refuses_a_transformation():
    with pytest.raises(TypeError, match="vmap"):
        jax.jit(lambda starts: js.find_minima(tilted, starts).values)(np.ones(3))
