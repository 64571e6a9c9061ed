"""The data and the spellings that SciPy's users bring."""

import signal

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import assert_converged_to, well

import jaxsaddle as js

FRAME = pandas.DataFrame({"t": [0.0, 1, 2, 3], "y": [1.0, 2.9, 5.2, 7.0], "label": list("abab")})
LINE = np.polyfit(FRAME["t"], FRAME["y"], 1)


@pytest.mark.parametrize(
    "x0", [pandas.Series([3, 1]), range(2), (0, 1.0), (np.float64(3), 2)], ids=repr
)
def test_starts(x0):
    assert_converged_to(js.minimize(lambda x: jnp.sum((x - 0.5) ** 2), x0), [0.5, 0.5])


def test_a_tuple_that_is_only_unpacked_stays_a_tuple():
    solution = js.minimize(well, (0.0, 1.0))
    assert solution.success and isinstance(solution.x, tuple)


@pytest.mark.parametrize(
    ("residuals", "args"),
    [
        (lambda x, t, y: x[0] * t + x[1] - y, (FRAME["t"], FRAME["y"])),
        (lambda x, frame: frame.t * x[0] + x[1] - frame["y"], FRAME),
        (
            lambda x, design, y: design @ x - jnp.log(jnp.exp(y)),
            (FRAME[["t"]].assign(one=1), FRAME["y"]),
        ),
        (lambda x, frame: jnp.polyval(x, frame["t"].values) - frame[frame.y > 0].y, FRAME),
    ],
    ids=["Series", "columns", "DataFrame", "methods"],
)
def test_pandas_in_arithmetic(residuals, args):
    solution = js.minimize(lambda *all: jnp.sum(residuals(*all) ** 2), [0, 0], args=args)
    assert_converged_to(solution, LINE)


@pytest.mark.parametrize(
    ("kind", "product"),
    [
        (scipy.sparse.csr_array, lambda matrix, x: matrix @ x),
        (scipy.sparse.csr_matrix, lambda matrix, x: matrix * x),
        (scipy.sparse.csc_matrix, lambda matrix, x: matrix.dot(x)),
        (scipy.sparse.coo_array, lambda matrix, x: x @ matrix.T),
    ],
)
def test_sparse_products(kind, product):
    dense = np.array([[2.0, 0, 1], [0, 3, 0], [0, 5, 1]])
    found = js.hessian(lambda x, a: jnp.sum(product(a, x) ** 2) / 2, np.ones(3), args=kind(dense))
    np.testing.assert_allclose(found, dense.T @ dense)


def test_sparse_stays_sparse():
    size = 100_000  # Dense, it would take 80 GB.
    matrix = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    right_side = np.cos(np.arange(size))
    solution = js.minimize(
        lambda x, a, b: x @ (a @ x) / 2 - b @ x,
        np.zeros(size),
        args=(matrix, right_side),
        budget=20,
    )
    assert solution.success
    expected = scipy.sparse.linalg.spsolve(matrix.tocsc(), right_side)
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)


def test_an_int_sets_a_shape_or_a_slice():
    def fun(x, rows, scale):
        return scale * jnp.sum(x.reshape(rows, -1)[0] ** 2) + jnp.sum(x[:rows] ** 2)

    for rows, diagonal in [(2, [8, 8, 6, 0, 0, 0]), (np.int64(3), [8, 8, 2, 0, 0, 0])]:
        found = js.hessian(fun, np.ones(6), args=(rows, 3.0))
        np.testing.assert_array_equal(found, np.diag(diagonal))
    solution = js.minimize(lambda x, n: jnp.sum((x - jnp.arange(n)) ** 2), [0, 0, 0], args=3)
    assert_converged_to(solution, [0, 1, 2])


@pytest.mark.parametrize(
    ("fun", "argument", "curvature"),
    [
        (lambda x, power: x**power, 3, -6),
        (lambda x, index: jnp.array([1.0, 4.0])[index] * x**2, 1, 8),
        (lambda x, scale: (scale if scale > 0 else 1) * x**2, 3.0, 6),
        (lambda x, data: np.sum(np.sqrt(data)) * x**2, np.array([4.0, 9]), 10),
        (lambda x, name: len(name) * x**2, "abc", 6),
    ],
    ids=["power", "index", "if", "NumPy", "text"],
)
def test_args_mean_what_they_mean_in_python(fun, argument, curvature):
    assert js.hessian(fun, -1.0, args=argument) == pytest.approx(curvature)


def test_a_closed_over_series_gets_a_remedy_that_works():
    def fun(x, y=FRAME["y"]):
        return jnp.sum((y - x) ** 2)

    with pytest.raises(TypeError, match="directly in `args`"):
        js.hessian(fun, 0.0)
    assert js.hessian(fun, 0.0, args=FRAME["y"]) == 8


@pytest.mark.parametrize(
    ("keyword", "ours"),
    [("method", "solver="), ("tol", "gtol="), ("options", "max_steps="), ("hess", "Leave it out")],
)
def test_scipy_keywords_get_our_spelling(keyword, ours):
    with pytest.raises(TypeError, match=f"`{keyword}`.*{ours}"):
        js.minimize(well, [0, 1], **{keyword: True})


def test_scipy_positions_and_fields_get_our_spelling():
    with pytest.raises(TypeError, match="args="):
        js.minimize(well, [0, 1], (1.0,))
    solution = js.minimize(well, [0, 1])
    for theirs, ours in [("fun", "value"), ("nit", "steps")]:
        with pytest.raises(AttributeError, match=f"solution.{ours}"):
            getattr(solution, theirs)


def test_a_callback_stops_the_solve():
    seen = []

    def stop(info):
        seen.append(info)
        if info.step == 3:
            raise StopIteration

    solution = js.minimize(well, [30, 1], callback=stop)
    assert solution.status == js.Status.STOPPED and not solution.success
    assert solution.steps == len(seen) == 3
    np.testing.assert_array_equal(solution.x, seen[-1].x)
    assert "callback" in solution.message


def test_ctrl_c_ends_a_watched_solve_promptly():
    steps = []

    def press(info):
        steps.append(info.step)
        if info.step == 5:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            js.minimize(
                well, [2, 1], solver=js.PGD(1e-9), escape=False, callback=press, progress=True
            )
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(steps) < 10_000
