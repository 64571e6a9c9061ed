"""``strict=True``, and the strict test behind it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import Family, well, with_spectrum

import jaxsaddle as js
from jaxsaddle import Status

DEGENERATE = Family(
    cubic=lambda x, y, _: x**3 + y**2,
    quartic=lambda x, y, _: x**4 + y**2,
    tail=lambda x, y, _: jnp.exp(-x) + y**2,
    ring=lambda x, y, _: (x**2 + y**2 - 1) ** 2,
)
SHAPES = ["cubic", "quartic", "tail", "ring"]


def disguised(x, index, turn, units, centre, height, offset):
    """A shape in the first two coordinates, and a bowl in the others."""
    z = turn @ (x * units - centre)
    return height * (DEGENERATE(z[:2], index, 0.0) + jnp.sum(z[2:] ** 2) + offset)


def draw_disguise(seed, shape, size, dtype):
    random, decades = np.random.default_rng(seed), 3 if dtype == np.float32 else 6
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] if seed % 2 else np.eye(size)
    units, height = (10 ** random.uniform(-decades, decades, each) for each in (size, ()))
    centre = random.normal(size=size) * random.choice([0, 1, 100])
    offset = random.choice([0, 1, -1]) * 10 ** random.uniform(-3, 2 * decades)
    # Some start at the degenerate point itself, or very near it.
    z = random.normal(size=size) * random.choice([0, 1e-9, 1e-4, 1, 1])
    z[0] = abs(z[0]) + {"ring": 1, "tail": random.choice([0, 20, 200])}.get(shape, 0)
    arrays = (centre + turn.T @ z) / units, turn, units, centre, height, offset
    start, *args = (np.asarray(array, dtype) for array in arrays)
    return start, (DEGENERATE.index(shape), *args)


@pytest.mark.parametrize("settings", [{}, {"budget": 12}], ids=["dense", "matrix-free"])
@pytest.mark.parametrize("shape", SHAPES)
@given(seed=st.integers(0, 2**32 - 1), size=st.sampled_from([2, 12]))
def test_a_degenerate_point_never_passes(shape, settings, dtype, seed, size):
    start, args = draw_disguise(seed, shape, size, dtype)
    solution = js.minimize(disguised, start, args=args, strict=True, max_steps=100, **settings)
    assert not solution.success and not solution.certificate.is_strict, solution
    assert "again without strict=True" in solution.message


def test_nor_does_it_pass_when_compiled(dtype):
    def solve(start, args):
        return js.minimize(disguised, start, args=args, strict=True, max_steps=200).success

    draws = [draw_disguise(seed, shape, 3, dtype) for seed in range(500) for shape in SHAPES]
    assert not jax.vmap(solve)(*jax.tree.map(lambda *rows: np.stack(rows), *draws)).any()


def bowl(x, matrix, centre, units, offset):
    z = x * units - centre
    return z @ matrix @ z / 2 + jnp.sum(z**4) / 10 + offset


@pytest.mark.parametrize("size", [5, 30, 90, 230])
def test_a_bowl_passes_in_any_units(size, dtype):
    for seed in range(5):
        random = np.random.default_rng(seed)
        matrix = with_spectrum(10 ** random.uniform(-1, 1, size), seed)
        centre, units = random.normal(size=size), 10 ** random.uniform(-1, 1, size)
        args = matrix, centre, units, random.choice([0, 10.0])
        solution = js.minimize(bowl, np.zeros(size), args=args, strict=True)
        assert solution.success and solution.certificate.kind == js.Kind.STRICT_MINIMUM, solution
        np.testing.assert_allclose(solution.x * units, centre, atol=3 * np.finfo(dtype).eps ** 0.5)
        lowest, certificate = (
            np.linalg.eigvalsh(units * matrix * units[:, None])[0],
            solution.certificate,
        )
        assert certificate.lower_bound * 0.99 <= lowest <= certificate.min_eigenvalue * 1.01


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("size", [3, 300])
def test_it_leaves_a_saddle(size, jit):
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    solution = js.minimize(wells, np.zeros(size), strict=True, jit=jit, history=True, max_steps=200)
    assert solution.success and solution.escapes >= 1
    np.testing.assert_allclose(np.abs(solution.x), 1, atol=1e-8)
    values = solution.history.value[: solution.steps + 1]
    assert values[0] == size and values[-1] == solution.value and np.all(np.diff(values) <= 0)


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"x0": [0.0, 0.0], "escape": False}, Status.SADDLE),
        ({"x0": [3.0, 2.0], "max_steps": 1}, Status.MAX_STEPS),
        ({"x0": [np.nan, 2.0]}, Status.NON_FINITE),
        ({"x0": [3.0, 2.0], "args": 0.0}, Status.STALLED),
    ],
)
def test_other_endings_say_to_call_again(settings, status):
    solution = js.minimize(well, strict=True, **settings)
    assert solution.status == status and "again without strict=True" in solution.message


@pytest.mark.parametrize("solver", [None, js.NCN(), js.KrylovNCN(), js.PGD(0.05), optax.lbfgs()])
@pytest.mark.parametrize("gtol", [None, 1e-2])
def test_any_solver_and_gtol(solver, gtol):
    solution = js.minimize(well, [0.0, 1.0], solver=solver, gtol=gtol, strict=True)
    assert solution.success and solution.certificate.is_strict
    np.testing.assert_allclose(np.abs(solution.x), [1, 0], atol=1e-6)


def test_bounds_pin_a_variable_whatever_its_curvature(dtype):
    def fun(x):
        return -(x[0] ** 2) + (x[1] - x[0]) ** 2 + x[2]

    solution = js.minimize(fun, [0.5, 0, 1], bounds=js.Bounds([0, -9, 0], [2, 9, 9]), strict=True)
    assert solution.success and solution.certificate.active.tolist() == [1, 0, -1]
    np.testing.assert_allclose(solution.x, [2, 2, 0], rtol=1e-6)
    assert solution.certificate.min_eigenvalue == pytest.approx(2)


def test_a_tail_between_bounds_does_not_pass():
    bounds = js.Bounds(0, 700)
    solution = js.minimize(
        lambda x: jnp.exp(-x[0]) + x[1] ** 2 + 1, [600.0, 1.0], bounds=bounds, strict=True
    )
    assert not solution.success or solution.x[0] == 700


def test_a_gradient_that_is_not_the_values_does_not_pass():
    def fun(x):
        return jnp.sum((x - 1) ** 2 + jax.lax.stop_gradient(x))

    assert not js.minimize(fun, np.ones(2), strict=True).success
    assert not js.certify(fun, np.ones(2)).is_strict


def test_constraints():
    circle = js.Constraint(lambda x: x @ x, 1, 1)
    assert js.minimize(lambda x: x[0], [1.0, 1.0], constraints=circle, strict=True).success
    flat = js.minimize(lambda x: x @ x, [1.0, 1.0], constraints=circle, strict=True)
    assert not flat.success and "again without strict=True" in flat.message


def test_the_derivative_is_exact_or_nan():
    def root(a):
        return js.minimize(lambda x: (x**2 - a) ** 2, 1.0, strict=True).x

    slopes = jax.jit(jax.vmap(jax.grad(root)))(jnp.array([4.0, 9.0, 0.0]))
    np.testing.assert_allclose(slopes, [1 / 4, 1 / 6, np.nan])


@pytest.mark.parametrize("size", [3, 300])
def test_the_program_is_short(size):
    def length(strict):
        solve = jax.jit(lambda x: js.minimize(lambda x: jnp.sum(x**4 - x), x, strict=strict).x)
        return solve.lower(jnp.ones(size)).as_text().count("stablehlo.")

    assert length(strict=True) < length(strict=False) * (0.3 if size == 3 else 0.75)


def test_strict_must_be_a_boolean():
    with pytest.raises(TypeError, match="`strict`"):
        js.minimize(well, [1.0, 1.0], strict="yes")
