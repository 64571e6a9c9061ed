"""Saddles of a chosen index, against closed forms and NumPy's spectrum."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxsaddle as js
from benchmarks.landscape import surfaces
from benchmarks.landscape.surfaces import cluster_index, lennard_jones, mueller_brown

SADDLES = np.array([[-0.822002, 0.624313], [0.212487, 0.292988]])
MINIMA = np.array([[-0.558224, 1.441726], [-0.050011, 0.466694], [0.623499, 0.028038]])


def cosines(x):
    return jnp.sum(jnp.cos(x))


def cosine_index(x):
    assert np.abs(np.sin(x)).max() < 1e-4
    return int(np.sum(np.cos(x) > 0))


@functools.cache
def cluster_saddle():
    with jax.enable_x64(True):
        start = surfaces.cluster_minimum(13)
        return np.asarray(js.find_saddle(lennard_jones, start, symmetries=js.rigid_motions).x)


@pytest.mark.parametrize("index", range(6))
def test_every_index_of_a_sum_of_cosines(index, dtype):
    random = np.random.default_rng(index)
    for start in (
        np.zeros(5),
        np.full(5, np.pi),
        np.full(5, np.pi / 2),
        *random.uniform(-4, 4, (4, 5)),
    ):
        found = js.find_saddle(cosines, start, index=index)
        assert found.success
        assert (found.certificate.index, found.certificate.nullity) == (index, 0)
        assert cosine_index(found.x) == index
        assert found.x.dtype == dtype
        assert bool(found.certificate.is_saddle) == (index > 0) != bool(found.certificate.is_strict)


@pytest.mark.parametrize(("minimum", "saddle"), [(0, 0), (1, 0), (1, 1), (2, 1)])
def test_mueller_brown_along_a_direction(minimum, saddle, dtype):
    start = js.minimize(mueller_brown, MINIMA[minimum])
    found = js.find_saddle(mueller_brown, start, direction=SADDLES[saddle] - MINIMA[minimum])
    assert found.message == "Stopped at a saddle of index 1."
    np.testing.assert_allclose(found.x, SADDLES[saddle], atol=1e-4)
    values, columns = np.linalg.eigh(jax.hessian(mueller_brown)(found.x))
    np.testing.assert_allclose(found.certificate.min_eigenvalue, values[0], rtol=1e-4)
    assert abs(columns[:, 0] @ found.certificate.direction) > 0.9999


def test_mueller_brown_in_any_units(dtype):
    random = np.random.default_rng(0)
    for _ in range(20):
        units, height = 10.0 ** random.uniform(-8, 8, 2), 10.0 ** random.uniform(-12, 12)
        origin, offset, saddle = (
            random.normal(0, 10, 2),
            random.normal(0, 1e3),
            random.choice(SADDLES),
        )

        def energy(x, units=units, height=height, origin=origin, offset=offset):
            return height * (mueller_brown(x / units - origin) + offset)

        found = js.find_saddle(energy, units * (origin + random.normal(saddle, 0.03)))
        assert found.success
        np.testing.assert_allclose(found.x / units - origin, saddle, atol=1e-3)


@pytest.mark.parametrize("start", MINIMA)
def test_it_leaves_a_minimum_by_itself(start):
    found = js.find_saddle(mueller_brown, js.minimize(mueller_brown, start))
    assert found.success
    assert np.abs(found.x - SADDLES).max(axis=1).min() < 1e-5


@pytest.mark.parametrize("direction", [[1, 0], [-1, 0], [0, 1], [0, -1]])
def test_it_leaves_a_minimum_or_a_maximum_along_the_direction(direction):
    for start in (np.zeros(2), np.full(2, np.pi)):
        found = js.find_saddle(cosines, start, direction=direction)
        assert found.success
        assert found.escapes > 0
        np.testing.assert_allclose(found.x, start + np.pi * np.array(direction), atol=1e-9)


@given(st.integers(0, 2**31), st.integers(0, 4))
def test_a_success_has_its_index_on_a_random_surface(seed, index):
    random = np.random.default_rng(seed)
    waves, phases = random.normal(size=(9, 4)), random.uniform(0, 7, 9)
    found = js.find_saddle(
        lambda x: cosines(waves @ x + phases), random.normal(size=4), index=index
    )
    angles = waves @ np.asarray(found.x) + phases
    assert found.success
    assert np.linalg.norm(np.sin(angles) @ waves) < 1e-9
    assert np.sum(np.linalg.eigvalsh(-waves.T * np.cos(angles) @ waves) < 0) == index


@pytest.mark.parametrize("is_near", [True, False])
def test_thirteen_atoms(is_near, dtype):
    centre, noise = (cluster_saddle(), 0.02) if is_near else (surfaces.cluster_minimum(13), 0.05)
    for start in np.random.default_rng(0).normal(centre, noise, (8, 13, 3)):
        found = js.find_saddle(lennard_jones, start, symmetries=js.rigid_motions)
        assert found.success
        assert (cluster_index(found.x), found.certificate.nullity) == (1, 6)


def test_a_flat_cluster_has_three_rigid_motions():
    hexagon = np.asarray(js.problems.lennard_jones(7).x0)[:, :2]
    found = js.find_saddle(
        lennard_jones, js.minimize(lennard_jones, hexagon), symmetries=js.rigid_motions
    )
    values = np.linalg.eigvalsh(js.hessian(lennard_jones, found.x))
    assert found.success
    assert (np.sum(values < -1e-6), np.sum(np.abs(values) < 1e-6)) == (1, 3)


def test_a_line_of_atoms_has_five_and_bends_two_ways():
    line = js.minimize(lambda z: lennard_jones(z[:, None]), [-1.1, 0, 1.1]).x
    for axis in (np.eye(3)[0], np.array([1, 2, 2]) / 3):
        start = np.outer(line, axis)
        found = js.find_saddle(lennard_jones, start, index=2, symmetries=js.rigid_motions)
        assert (found.success, found.certificate.nullity) == (True, 5)
        bent = start + np.random.default_rng(0).normal(0, 1e-5, (3, 3))
        found = js.find_saddle(
            lennard_jones, bent, symmetries=js.rigid_motions, gtol=1e-2, max_steps=30
        )
        assert not found.success


def test_a_fixed_atom_leaves_only_the_rotations_about_it():
    start = np.random.default_rng(0).normal(cluster_saddle(), 0.01)
    fixed = (np.arange(13) == 4)[:, None]
    found = js.find_saddle(lennard_jones, start, symmetries=js.rigid_motions, fixed=fixed)
    assert (found.success, cluster_index(found.x), found.certificate.nullity) == (True, 1, 3)
    np.testing.assert_array_equal(found.x[4], start[4])


def test_the_message_asks_for_symmetries(dtype):
    random = np.random.default_rng(0)
    for centre in (cluster_saddle(), surfaces.cluster_minimum(13)):
        found = js.find_saddle(lennard_jones, random.normal(centre, 0.02))
        assert not found.success
        assert "flat directions" in found.message
        assert "`symmetries`" in found.message


@pytest.mark.parametrize("field", [lambda x: 0.01 * x[0, 0], lambda x: -(jnp.mean(x[:, 0]) ** 2)])
def test_a_false_symmetry_is_no_success(field, dtype):
    start = cluster_saddle() - cluster_saddle().mean(axis=0)
    found = js.find_saddle(
        lambda x: lennard_jones(x) + field(x), start, symmetries=js.rigid_motions
    )
    assert not found.success
    assert "no symmetry" in found.message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x @ x,
        lambda x: x[0] + x[1],
        lambda x: x[0] ** 3 - x[1] ** 2,
        lambda x: (x[0] - 3) ** 3 - x[1] ** 2 + 7,
        lambda x: -(x[0] ** 4) - x[1] ** 2,
        lambda x: jnp.exp(-x[0]) - x[1] ** 2,
        lambda x: jnp.abs(x[0] - 0.3) + x[0] ** 2 - x[1] ** 2,
        lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2,
    ],
)
@pytest.mark.parametrize("gtol", [None, 1e-3])
def test_no_success_without_such_a_saddle(fun, gtol, dtype):
    for start in ([1.0, 2.0], [0.0, 0.0], [-300.0, 100.0]):
        assert not js.find_saddle(fun, start, gtol=gtol, max_steps=200).success


def test_endings():
    start = MINIMA[1]
    short = js.find_saddle(mueller_brown, start, max_steps=2)
    assert (short.status, short.steps) == (js.Status.MAX_STEPS, 2)
    assert "call find_saddle again" in pickle.loads(pickle.dumps(short)).message
    spent = js.find_saddle(mueller_brown, start, max_evaluations=9)
    assert spent.status == js.Status.MAX_STEPS
    assert spent.evaluations <= 9
    assert "gtol is too small" in js.find_saddle(mueller_brown, start, gtol=1e-30).message
    assert js.find_saddle(mueller_brown, [np.nan, 0]).status == js.Status.NON_FINITE
    assert "another start" in js.find_saddle(lambda x: x @ x, start).message
    loose, tight = (js.find_saddle(mueller_brown, start, gtol=gtol) for gtol in (0.1, None))
    assert loose.success
    assert loose.steps < tight.steps


@pytest.mark.parametrize("jit", [False, True])
def test_watching(jit, capsys):
    seen = []
    found = js.find_saddle(
        mueller_brown,
        MINIMA[1],
        jit=jit,
        history="iterates",
        callback=seen.append,
        progress=True,
        max_steps=40,
    )
    assert found.success
    assert [info.step for info in seen] == list(range(1, found.steps + 1))
    np.testing.assert_array_equal(
        found.history.x[: found.steps + 1], [MINIMA[1], *(info.x for info in seen)]
    )
    assert "find_saddle" in capsys.readouterr().err


def test_a_callback_stops_it():
    def stop(info):
        if info.step == 3:
            raise StopIteration

    found = js.find_saddle(mueller_brown, MINIMA[1], callback=stop)
    assert (found.status, found.steps) == (js.Status.STOPPED, 3)


@pytest.mark.parametrize("jit", [False, True])
def test_a_pytree_with_a_complex_leaf_a_symmetry_and_an_aux(jit, float32):
    def energy(x):
        return (abs(x["wave"]) ** 2 - 4) ** 2 + jnp.cos(x["angles"]).sum(), x["angles"][0]

    def phase(x):
        return {"wave": 1j * x["wave"][None], "angles": jnp.zeros((1, 2)), "name": None}

    start = {"wave": 1.5 + 1j, "angles": np.array([3.0, 1.0]), "name": "ring"}
    found = js.find_saddle(energy, start, symmetries=phase, has_aux=True, jit=jit)
    assert (found.success, found.certificate.nullity, found.x["name"]) == (True, 1, "ring")
    np.testing.assert_allclose(
        [abs(found.x["wave"]), found.aux, found.value], [2, np.pi, 0], atol=1e-5
    )


def test_a_compiled_batch_of_clusters(float32):
    starts = np.random.default_rng(0).normal(surfaces.cluster_minimum(13), 0.05, (4, 13, 3))
    search = functools.partial(js.find_saddle, lennard_jones, symmetries=js.rigid_motions)
    found = jax.jit(jax.vmap(search))(starts)
    assert found.success.all()
    assert list(map(cluster_index, found.x)) == [1] * 4


@pytest.mark.parametrize("size", [3, 1100])
def test_derivatives(size):
    def tilted(x, tilt):
        return cosines(x[0]) + tilt * x[0] + jnp.sum((x[1:] - x[0]) ** 2) / size

    def place_and_height(tilt):
        found = js.find_saddle(tilted, np.full(size, 0.2), args=tilt)
        return jnp.stack([found.x[-1], found.value])

    # The saddle is at sin x = tilt.
    slopes = jax.jit(jax.jacrev(place_and_height))(0.3)
    np.testing.assert_allclose(slopes, [(1 - 0.3**2) ** -0.5, np.arcsin(0.3)], rtol=1e-6)


def test_derivatives_with_symmetries_and_a_fixed_variable():
    atoms = cluster_saddle()

    def scaled(x):
        start = {"atoms": atoms, "scale": x}
        found = js.find_saddle(
            lambda x: lennard_jones(x["atoms"] / x["scale"]),
            start,
            fixed={"scale": True},
            symmetries=lambda x: {"atoms": js.rigid_motions(x["atoms"]), "scale": jnp.zeros(6)},
        )
        return jnp.linalg.norm(found.x["atoms"][0] - found.x["atoms"][1])

    distance, slope = jax.jit(lambda x: jax.jvp(scaled, (x,), (1.0,)))(1.0)
    np.testing.assert_allclose(slope, distance, rtol=1e-7)


@pytest.mark.optimized
def test_allen_cahn_with_ten_thousand_variables(dtype):
    found = js.find_saddle(surfaces.allen_cahn, np.zeros((100, 100)), args=0.1)
    field = np.asarray(found.x, float).ravel()
    second = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (100, 100))
    stiffness = (0.1 * 101) ** 2 * scipy.sparse.kronsum(second, second)
    hessian = stiffness + scipy.sparse.diags(3 * field**2 - 1)
    values = np.sort(scipy.sparse.linalg.eigsh(hessian.tocsc(), 2, sigma=-1)[0])
    assert (found.success, found.certificate.index) == (True, 1)
    assert np.abs(stiffness @ field + field**3 - field).max() < 1e-3
    assert values[0] < 0 < values[1]
    np.testing.assert_allclose(found.certificate.min_eigenvalue * 101**2, values[0], rtol=0.01)


def test_an_interface_slides_along_its_curved_valley_to_the_middle():
    def energy(field):  # With free ends.
        return 16 * jnp.sum(jnp.diff(field) ** 2) + jnp.sum((field**2 - 1) ** 2) / 4

    for shift in np.random.default_rng(0).uniform(-1, 1, 5):
        found = js.find_saddle(energy, np.tanh(np.linspace(-3, 3, 40) + shift), max_steps=50)
        assert found.success
        np.testing.assert_allclose(found.x, -found.x[::-1], atol=1e-8)


@pytest.mark.parametrize("index", [0, 1, 3])
def test_matrix_free_from_the_wrong_index(index, dtype):
    random = np.random.default_rng(index)
    heights, units = random.uniform(1, 3, 250), 10 ** random.uniform(-3, 3, 250)
    fixed = np.arange(250) >= 245
    for raised in (0, 6):
        start = units * np.where(np.arange(250) < raised, 0, np.pi)
        found = js.find_saddle(
            lambda x: heights @ jnp.cos(x / units), start, index=index, fixed=fixed
        )
        assert found.success
        assert cosine_index(found.x / units) == index


def test_matrix_free_with_a_symmetry_and_a_direction():
    def chain(x):  # Each link prefers a length of ±1.
        return jnp.sum((jnp.diff(x) ** 2 - 1) ** 2)

    start, direction = np.arange(220.0), -1.0 * (np.arange(220) > 100)
    found = js.find_saddle(
        chain, start, direction=direction, symmetries=lambda x: [jnp.ones_like(x)]
    )
    assert (found.success, found.certificate.nullity) == (True, 1)
    np.testing.assert_allclose(np.diff(found.x), np.arange(219) != 100, atol=1e-6)
    assert "`symmetries`" in js.find_saddle(chain, found.x).message


def test_the_hop_of_gold_on_aluminium(float32):
    slab, is_fixed = surfaces.gold_on_aluminium()
    given = {"args": (slab,), "jac": True, "fixed": is_fixed[:, None]}
    relaxed = js.minimize(surfaces.energy_and_gradient, slab.positions.copy(), **given)
    direction = np.outer(slab.symbols == "Au", [1, 0, 0])
    found = js.find_saddle(surfaces.energy_and_gradient, relaxed, direction=direction, **given)
    assert found.success
    assert found.value - relaxed.value == pytest.approx(0.3745, abs=1e-4)
    assert found.evaluations < 200


def test_a_cluster_in_numpy_counts_its_calls():
    calls, evaluate = [], jax.jit(jax.value_and_grad(lennard_jones))

    def energy(x):
        calls.append(x)
        return jax.device_get(evaluate(x))

    start = np.random.default_rng(0).normal(cluster_saddle(), 0.02)
    found = js.find_saddle(energy, start, jac=True, symmetries=js.rigid_motions, gtol=1e-4)
    assert (found.success, cluster_index(found.x)) == (True, 1)
    assert found.evaluations == len(calls) < 6 * start.size


def test_no_gradient_and_a_wrong_one():
    found = js.find_saddle(lambda x: np.cos(x).sum(), [0.3, 2.0], jac="3-point")
    np.testing.assert_allclose(found.x, [0, np.pi], atol=1e-5)
    assert found.success
    wrong = js.find_saddle(lambda x: np.cos(x).sum(), [0.3, 2.0], jac=lambda x: 0.3 - np.sin(x))
    assert not wrong.success
    assert "`jac` disagrees" in wrong.message


@pytest.mark.parametrize("dimension", [2, 3])
def test_rigid_motions_keep_every_distance(dimension):
    positions = np.random.default_rng(0).normal(5, 1, (5, dimension))
    tangents = js.rigid_motions(positions)
    gaps, changes = positions[:, None] - positions, tangents[:, :, None] - tangents[:, None]
    assert (
        np.linalg.matrix_rank(tangents.reshape(len(tangents), -1))
        == len(tangents)
        == 3 * (dimension - 1)
    )
    np.testing.assert_allclose(np.sum(gaps * changes, axis=-1), 0, atol=1e-14)
    np.testing.assert_allclose(jax.jit(js.rigid_motions)(positions), tangents, atol=1e-14)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"index": -1}, "`index`"),
        ({"index": 4}, "`index`"),
        ({"index": 3, "fixed": np.array([True, False, False])}, "`index`"),
        ({"index": 1.0}, "`index`"),
        ({"direction": [1, 0]}, "`direction`"),
        ({"direction": [0, 0, 0]}, "`direction`"),
        ({"symmetries": np.ones((1, 3))}, "`symmetries`"),
        ({"symmetries": lambda x: x}, "`symmetries`"),
        ({"symmetries": lambda x: jnp.ones((3, 2))}, "`symmetries`"),
        ({"symmetries": lambda x: {"x": x[None]}}, "`symmetries`"),
        ({"symmetries": lambda x: np.array([x])}, "`symmetries`"),
        ({"symmetries": lambda x: x, "jac": "3-point"}, "`symmetries`"),
        ({"symmetries": js.rigid_motions}, "`symmetries`"),
    ],
)
def test_bad_arguments_are_named(keywords, named):
    with pytest.raises((TypeError, ValueError), match=named):
        js.find_saddle(cosines, np.ones(3), **keywords)
