"""NumPy and XLA run one source, so they must agree; and ``jit=None`` must choose well."""

import concurrent.futures
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import Family, compilations, well, with_spectrum

import jaxsaddle as js
from jaxsaddle import Status
from jaxsaddle._engine import _current
from jaxsaddle._function import _function
from jaxsaddle._function._tracing import _dispatch

SIZE = 6


def types(tree):
    return jax.tree.map(lambda leaf: (type(leaf), leaf.dtype, leaf.shape), tree)


@pytest.fixture(autouse=True)
def _loops_keep_their_types(monkeypatch):
    """JAX refuses a loop whose state changes its dtypes, where NumPy would promote in silence."""

    def dtypes(state):
        return jax.tree.map(lambda leaf: np.asarray(leaf).dtype.name, state)

    def checked(proceed, advance, state):
        first = dtypes(state)
        while proceed(state):
            state = advance(state)
            assert dtypes(state) == first
        return state

    monkeypatch.setitem(_current._NUMPY, "loop", checked)


def in_both(solve, *arguments, **settings):
    quick, compiled = (solve(*arguments, jit=jit, **settings) for jit in (False, True))
    assert types(quick) == types(compiled)
    return quick, compiled


def assert_same_end(quick, compiled, scale=1.0):
    assert quick.status == compiled.status, (quick, compiled)
    tolerance = 300 * float(np.finfo(quick.grad["b"].dtype).eps) * scale
    assert quick.value == pytest.approx(float(compiled.value), rel=tolerance, abs=tolerance)


def split(vector):
    return {"a": vector[:4].reshape(2, 2), "b": vector[4:]}


def quartic(x, matrix, tilt, units):
    z = jnp.concatenate([x["a"].ravel(), x["b"]]) * units
    return jnp.sum(z**2) ** 2 / 4 + z @ matrix @ z / 2 + tilt @ z


def quartics(dtype, count, lowest):
    """Their minimum is unique up to sign. Half start at a stationary point."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        matrix = with_spectrum([lowest, *random.uniform(0.1, 5, SIZE - 1)], seed)
        tilt, start = random.normal(size=(2, SIZE)) * (seed % 2)
        units = 10 ** random.uniform(-3, 3, SIZE)
        args = matrix, tilt * (lowest > 0), units
        yield split((start / units).astype(dtype)), tuple(part.astype(dtype) for part in args)


@pytest.mark.optimized
@pytest.mark.parametrize("precision", [np.float32, np.float64])  # With x64 on, as NumPy has it.
@pytest.mark.parametrize(
    "method", [{}, {"solver": js.KrylovNCN(), "budget": 30}], ids=["dense", "matrix-free"]
)
def test_minima_and_saddles(method, precision):
    for lowest in (0.5, -2):
        for start, args in quartics(precision, 10, lowest):
            quick, compiled = in_both(js.minimize, quartic, start, args=args, **method)
            assert quick.success and quick.certificate.is_strict == compiled.certificate.is_strict
            assert_same_end(quick, compiled, 10)


@pytest.mark.parametrize(
    "method", [{}, {"solver": js.KrylovNCN(), "budget": 30}], ids=["dense", "matrix-free"]
)
def test_bounds(method):
    for start, args in quartics(np.float32, 20, 0.5):
        bounds = js.Bounds(0, split(0.3 / args[2]))
        quick, compiled = in_both(js.minimize, quartic, start, args=args, bounds=bounds, **method)
        assert quick.success
        assert_same_end(quick, compiled, 10)
        jax.tree.map(
            np.testing.assert_equal,
            *jax.device_get([s.certificate.active for s in (quick, compiled)]),
        )


@pytest.mark.parametrize(
    ("precision", "settings"),
    [(np.float64, {}), (np.float32, {"loss": "soft_l1", "bounds": js.Bounds(lower=0)})],
    ids=["plain", "robust and bounded"],
)
def test_fits(precision, settings):
    def residuals(x, times, counts):
        return x["a"] * jnp.exp(-times / x["b"]) - counts

    for seed in range(20):
        random = np.random.default_rng(seed)
        height, life = 10 ** random.uniform(-3, 3, 2)
        times = np.linspace(0, 4 * life, 30)
        counts = height * random.normal(np.exp(-times / life), 0.02)
        start = {"a": precision(2 * height), "b": precision(life / 3)}
        args = times.astype(precision), counts.astype(precision)
        quick, compiled = in_both(js.least_squares, residuals, start, args=args, **settings)
        assert quick.success and compiled.success
        assert quick.value == pytest.approx(
            float(compiled.value), rel=1e3 * float(np.finfo(precision).eps)
        )


ENDINGS = Family(
    well=lambda x, y, _: (x**2 - 1) ** 2 + y**2,
    log=lambda x, y, _: jnp.log(x) + y**2,
    saddle=lambda x, y, _: x**2 - y**2,
    kink=lambda x, y, _: jnp.abs(x - 1 / 3) + x / 7 + y**2,
)


def test_every_status():
    stop_at = [0]

    def watch(info):
        if info.step == stop_at[0]:
            raise StopIteration

    for status, shape, start, settings in [
        (Status.CONVERGED, "well", [0, 0], {}),
        (Status.SADDLE, "well", [0, 0], {"max_steps": 0}),
        (Status.MAX_STEPS, "well", [30, 1], {"max_steps": 2}),
        (Status.NON_FINITE, "log", [-1, 0], {}),
        (Status.UNBOUNDED, "saddle", [1, 0], {}),
        (Status.STALLED, "kink", [2, 1], {}),
        (Status.STOPPED, "well", [30, 1], {}),
    ]:
        stop_at[0] = 3 if status == Status.STOPPED else 0
        quick, compiled = in_both(ENDINGS.solve, shape, start, callback=watch, **settings)
        assert quick.status == compiled.status == status
        assert quick.message == compiled.message
        if status != Status.UNBOUNDED:
            np.testing.assert_allclose(quick.value, compiled.value, atol=1e-7)


@pytest.mark.parametrize(
    "solver",
    [js.PGD(0.05), js.NCN.published(1e-3), optax.lbfgs()],
    ids=["PGD", "NCN.published", "lbfgs"],
)
def test_other_solvers_with_history_and_aux(solver):
    def fun(x):
        return well([x["a"], x["b"]]), {"twice": 2 * x["a"]}

    start = {"a": np.float32(0), "b": np.float32(1)}
    settings = {"solver": solver, "has_aux": True, "history": "iterates", "max_steps": 600}
    quick, compiled = in_both(js.minimize, fun, start, **settings)
    assert quick.success and quick.aux["twice"] == 2 * quick.x["a"]
    assert_same_end(quick, compiled)
    np.testing.assert_allclose(quick.history.x["b"][:3], compiled.history.x["b"][:3], atol=1e-5)


@pytest.mark.parametrize("budget", [None, 30])
def test_certificates(budget):
    for start, args in quartics(np.float32, 6, -2):
        quick, compiled = in_both(js.certify, quartic, start, args=args, budget=budget)
        assert (quick.is_stationary, quick.is_saddle) == (
            compiled.is_stationary,
            compiled.is_saddle,
        )
        assert quick.is_saddle == (not start["b"].any())


def test_a_direct_call_compiles_only_derivatives(float32):
    def residuals(x):
        return x[0] * jnp.cos(x[1] * np.arange(7)) - np.cos(np.arange(7) / 3)

    with compilations() as seen:
        js.uncertainty(residuals, js.least_squares(residuals, [1.1, 0.3]).x)
    assert sorted(seen) == ["gauss_newton_model", "jacobian", "newton_model"]


def test_a_function_that_is_solved_often_is_compiled(monkeypatch, float32):
    monkeypatch.setattr(_dispatch, "_CALLS_TO_REPAY", 300)
    for jit, expected in [(False, 0), (None, 1)]:
        with compilations() as seen:
            for shift in range(40):
                found = js.minimize(lambda x, c: jnp.cosh(x - c), -1.0, args=shift / 40, jit=jit)
                assert found.success and found.x == pytest.approx(shift / 40, abs=1e-3)
        assert seen.count("run") == expected


def test_a_long_solve_compiles_its_steps(monkeypatch):
    monkeypatch.setattr(_dispatch, "_CALLS_TO_REPAY", 200)
    problem = js.problems.rosenbrock()
    with compilations() as seen:
        solution = js.minimize(problem.fun, problem.x0, solver=js.PGD(1e-3), history=True)
    assert seen.count("descend") == 1 and "run" not in seen
    assert solution.success and solution.steps > 10_000
    assert np.isfinite(solution.history.value).sum() == solution.steps + 1
    np.testing.assert_allclose(solution.x, 1, atol=1e-6)


def test_jit_false_is_refused_where_it_cannot_work():
    for transformation in (jax.jit, jax.vmap, jax.jacfwd):
        with pytest.raises(ValueError, match=r"`jit=False`.*transformation"):
            transformation(lambda x: js.minimize(jnp.cosh, x[0], jit=False).x)(jnp.ones((1, 1)))
    with pytest.raises(TypeError, match="`jit`"):
        js.minimize(well, [0, 1], jit="yes")


def test_a_callback_runs_outside_the_engine():
    seen = []

    def watch(info):
        seen.append(jax.jit(js.linalg.pt_inverse)(np.eye(2), 0.5).trace())
        seen.append(js.minimize(jnp.cosh, info.x[0]).value + 1)
        assert np.geterr()["divide"] == "warn"

    assert js.minimize(well, [2, 1], callback=watch).success
    np.testing.assert_allclose(seen, 2)


def test_threads_keep_their_engines_apart(float32):
    barrier = threading.Barrier(4)

    def work(number):
        barrier.wait()
        if number == 0:
            return [
                jax.jit(lambda m: js.linalg.pt_inverse(m, 1))(np.eye(n)).trace() / n
                for n in (1, 2, 3)
            ]
        return [
            js.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.full(5, number + k)).x[0]
            for k in range(3)
        ]

    with compilations() as seen, concurrent.futures.ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, range(4))), 1, atol=1e-3)
    assert sorted(seen) == ["newton_model"]


def test_results_share_no_memory_with_the_start():
    start = np.array([1.0, 0.0] * 64)
    solution = js.minimize(lambda x: jnp.sum((x - np.array([1.0, 0.0] * 64)) ** 2), start)
    start[:] = 7
    assert solution.steps == 0 and solution.x[0] == 1


def test_many_leaves_add_nothing_to_the_solver():
    def equations(count):
        leaves = {f"leaf {index}": np.ones(200 // count) for index in range(count)}
        solve = jax.make_jaxpr(lambda x: js.minimize(lambda x: jnp.sum(x["leaf 0"] ** 4), x).x)
        return str(solve(leaves)).count("dot_general")

    assert equations(50) == equations(1)


def test_an_optax_solver_sees_the_leaves():
    solver = optax.partition(
        {"go": optax.sgd(0.1), "stay": optax.set_to_zero()}, {"a": "go", "b": "stay"}
    )
    start = {"a": 2.0, "b": 3.0}
    solution = js.minimize(lambda x: x["a"] ** 2 + x["b"] ** 2, start, solver=solver, max_steps=9)
    assert solution.x["b"] == 3 and solution.x["a"] == pytest.approx(2 * 0.8**9)


def test_a_large_forward_pass_is_kept_between_products(monkeypatch):
    monkeypatch.setattr(_function, "_MOST_REPEATED", 0)
    start, args = next(quartics(np.float32, 1, -2))
    with compilations() as seen:
        solution = js.minimize(quartic, start, args=args, solver=js.KrylovNCN(), budget=30)
    assert solution.success and solution.value == pytest.approx(-1, rel=1e-5)
    assert seen.count("linearization") == seen.count("apply") == 1
