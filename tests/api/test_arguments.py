"""What we minimise is the plain call ``fun(x, *args)``, or the call is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import xlogy
from support import compilations

import jaxsaddle as js

pytestmark = [
    pytest.mark.usefixtures("float32"),
    pytest.mark.filterwarnings("ignore:the matrix subclass"),
]


def target_of(compute, *args):
    """Where ``(x − compute(*args))²`` is least."""
    solution = js.minimize(lambda x, *args: (x - compute(*args)) ** 2, 0.0, args=args)
    assert solution.success
    return float(solution.x)


def value_at(fun, x, *args):
    return float(js.minimize(fun, x, args=args, max_steps=0).value)


def test_a_dict_keeps_its_order():
    def fun(x, sizes, rows):
        return jnp.sum((x - jnp.array(list(sizes.values()))) ** 2) + 0 * rows[jnp.argmax(x)]

    for rows in (jnp.ones(2), np.ones(2)):  # The second needs a stand-in.
        for sizes in ({"width": 10.0, "height": 1.0}, {"width": 10.0, 3: 1.0}):
            np.testing.assert_allclose(js.minimize(fun, [0, 0], args=(sizes, rows)).x, [10, 1])


@pytest.mark.parametrize(
    ("compute", "args"),
    [
        (lambda t, n: (t % n).sum(), (np.array([1700000001, 1700000002]), 60)),
        (lambda k: 10**-k, (3,)),
        (lambda n: 1.0 + isinstance(n, int), (60,)),
        (lambda a, b: b - a, (1.7e9, 1.7e9 + 30)),
        (lambda t: (t - t[0]).sum(), (1.7e9 + np.arange(4.0),)),
        (lambda t: (t - t[0]).sum(), (2**40 + np.arange(4),)),
        (lambda t: t[1], (2**40 * np.arange(4),)),
        (lambda n: n, (3_000_000_000,)),
        (lambda matrix: (matrix * matrix).sum(), (np.array([[1.0, 2], [3, 4]]).view(np.matrix),)),
        (
            lambda a, b: (a - b).abs().sum(),
            (pandas.Series([1, 5.0]), pandas.Series([5, 2.0], [1, 0])),
        ),
    ],
)
def test_arithmetic_among_arguments_is_pythons(compute, args):
    assert target_of(compute, *args) == pytest.approx(compute(*args), rel=1e-6)


def test_long_integers_that_meet_x_are_not_wrapped_round():
    counts = 2**33 * np.arange(1, 4)
    fit = js.least_squares(lambda x, n: x * n / 2.0**33 - 2 * np.arange(1, 4), 1.0, args=counts)
    assert fit.success and fit.x == pytest.approx(2)


T = pandas.Series([1.0, 2.0, 4.0], list("abc"))
Y = pandas.Series([8.0, 2.0, 4.0], list("cab"))
SQUARE = np.array([[1.0, 2, 0], [0, 3, 1], [5, 0, 1]])


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, t, y: ((x[0] * t - y) ** 2).sum(), (T, Y)),
        (lambda x, t, y: jnp.sum((x[0] * t - y) ** 2), (T, Y)),
        (lambda x, t, y: jnp.sum((jnp.exp(x[0]) * t - y) ** 2), (T, Y)),
        (lambda x, t, y: jnp.sum((x[0] * t - y) ** 2), (T, Y.set_axis(list("bcd")))),
        (lambda x, t: (x[0] * t).var(), (T,)),
        (lambda x, t: (x[0] * t).sum(), (T.where(T > 1),)),
        (
            lambda x, frame, y: ((x[0] * frame - y) ** 2).sum().sum(),
            (pandas.DataFrame(SQUARE, columns=list("abc")), Y),
        ),
        (lambda x, a: (((x[0] * a) * x) ** 2).sum(), (scipy.sparse.csr_matrix(SQUARE),)),
        (lambda x, a: ((x[0] * a) * a).sum(), (SQUARE.view(np.matrix),)),
    ],
    ids=["labels", "jnp.sum", "jnp.exp", "overlap", "ddof", "NaN", "frame", "sparse", "matrix"],
)
@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["direct", "jit"])
def test_a_meaning_that_jax_would_change_is_refused(fun, args, wrap):
    with pytest.raises(TypeError, match=r"args\[0\] \(\w+\).*to_numpy"):
        wrap(lambda x: js.minimize(fun, x, args=args).x)(jnp.zeros(3))


def test_the_remedies_work():
    t, y = (series.to_numpy() for series in T.align(Y))
    assert js.least_squares(lambda x, t, y: x * t - y, 0.0, args=(t, y)).x == pytest.approx(2)
    x, array = np.array([1.0, 2, 3]), scipy.sparse.csr_array(SQUARE)
    found = value_at(lambda x, a: (x[0] * (a @ x)).sum(), x, array)
    assert found == pytest.approx(((x[0] * scipy.sparse.csr_matrix(SQUARE)) * x).sum())


def test_two_tables_with_unrelated_labels_are_no_mistake():
    def fun(x, a, b):
        return jnp.sum((x - a) ** 2) + jnp.sum((x - b) ** 2)

    assert js.minimize(fun, 0.0, args=(T, Y.set_axis(list("def")))).x == pytest.approx(3.5)


def updated_in_place(x, data):
    left = data.copy()
    left -= x
    return jnp.sum(left**2)


@pytest.mark.parametrize(
    ("fun", "argument"),
    [
        (lambda x, a: a.dot(x) ** 2, np.array([1.0, 2])),
        (lambda x, a: (2 * a)[jnp.argmax(x)] * x[0], np.array([1.0, 2])),
        (lambda x, a: a.at[0].set(x[1]).sum(), np.array([1.0, 2])),
        (lambda x, a: jax.lax.fori_loop(0, 2, lambda i, sum: sum + a[i] * x[i], 0.0), np.ones(2)),
        (updated_in_place, np.array([1.0, 2])),
        (lambda x, c: c.astype(x.dtype) * x[0] + c[None].sum(), 2.0),
        (lambda x, n: n.astype(float) * x[0], 2),
    ],
)
def test_arguments_may_still_be_used_as_jax_arrays(fun, argument):
    x = jnp.array([3.0, 5.0])
    assert value_at(fun, x, argument) == pytest.approx(fun(x, jnp.asarray(argument)))


KINDS = {
    "array": lambda v: v,
    "integers": lambda v: (3 * v).astype(int),
    "long integers": lambda v: (3 * v).astype(int) + 2**35,
    "times": lambda v: 1.7e9 + np.round(1e6 * v),
    "JAX": jnp.asarray,
    "Series": pandas.Series,
    "shuffled": lambda v: pandas.Series(v, [2, 0, 1]),
    "shifted": lambda v: pandas.Series(v, [1, 2, 3]),
    "with NaN": lambda v: pandas.Series([v[0], np.nan, v[2]]),
    "frame": lambda v: pandas.DataFrame(SQUARE * v, columns=[1, 2, 0]),
    "matrix": lambda v: (SQUARE * v).view(np.matrix),
    "csr_matrix": lambda v: scipy.sparse.csr_matrix(SQUARE * v),
    "csr_array": lambda v: scipy.sparse.csr_array(SQUARE * v),
    "float": lambda v: float(v[0]),
    "int": lambda v: int(3 * v[0]),
}
OPERATIONS = [
    lambda x, a, b: x[0] * a - b,
    lambda x, a, b: (a - b) * x[1],
    lambda x, a, b: a * x + b,
    lambda x, a, b: x * a,
    lambda x, a, b: (x[0] * a) * b,
    lambda x, a, b: a @ x,
    lambda x, a, b: a.dot(x) * b,
    lambda x, a, b: x[2] * (a % 2) + b // 2,
    lambda x, a, b: x[0] * (a - a.min()) + x[1] * b.std(),
]
REDUCTIONS = [lambda r: r.sum().sum(), lambda r: r.mean().mean(), lambda r: r.std().sum()]


@settings(max_examples=150)
@given(
    kinds=st.tuples(*[st.sampled_from(list(KINDS))] * 2),
    operation=st.sampled_from(OPERATIONS),
    reduction=st.sampled_from(REDUCTIONS),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore")
def test_the_value_is_that_of_the_plain_call(kinds, operation, reduction, seed):
    def fun(x, a, b):
        return reduction(operation(x, a, b))

    x, *values = np.random.default_rng(seed).uniform(1, 3, (3, 3))
    args = [KINDS[kind](value) for kind, value in zip(kinds, values, strict=True)]
    try:
        plain = [np.asarray(each) if isinstance(each, jax.Array) else each for each in args]
        expected, terms = float(fun(x, *plain)), operation(x, *plain)
    except (TypeError, ValueError, AttributeError, NotImplementedError, OverflowError):
        return  # It has no meaning.
    try:
        found = value_at(fun, x, *args)
    except (TypeError, ValueError, AttributeError, NotImplementedError):
        assert {
            "Series",
            "shuffled",
            "shifted",
            "with NaN",
            "frame",
            "matrix",
            "csr_matrix",
            "csr_array",
        } & {*kinds}
        return
    rounding = 1e-5 * np.nanmax(
        np.abs(terms.toarray() if scipy.sparse.issparse(terms) else np.array(terms, float)),
        initial=0,
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=rounding)


def test_a_series_inside_the_start_is_optimised():
    start = {"b": pandas.Series([0.0]), "c": 0.0}
    solution = js.minimize(lambda x: jnp.sum((x["b"] - 2) ** 2) + (x["c"] - 1) ** 2, start)
    np.testing.assert_allclose([*solution.x["b"], solution.x["c"]], [2, 1])


def test_a_tuple_that_is_multiplied_is_an_array():
    for double in (lambda x: 2 * x, lambda x: x[:] * 2):
        solution = js.minimize(lambda x, f=double: jnp.sum((jnp.array(f(x)) - 1) ** 2), (0.0, 0.0))
        np.testing.assert_allclose(solution.x, 0.5)


def test_a_list_is_spread_only_where_it_cannot_be_one_argument():
    assert js.least_squares(lambda x, a, b: a * x - b, 0.0, args=[1.0, 2.0]).x == pytest.approx(2)
    assert js.least_squares(lambda x, c: c[0] * x - c[1], 0.0, args=[1.0, 2.0]).x == pytest.approx(
        2
    )


def test_two_pairs_that_can_be_read_both_ways_are_refused():
    def fit(bounds):
        return js.least_squares(lambda x: x - 3, [1, 1], bounds=bounds).x.tolist()

    for pairs in ([(0, 10), (0, 10)], ((0, 10), (0, 10)), [[0, 5], [1, 9]], [(0, None), (None, 9)]):
        with pytest.raises(ValueError, match=r"ambiguous.*js\.Bounds"):
            fit(pairs)
    assert fit(([0, 1], [2, 10])) == fit([[0, 0], [2, 10]]) == pytest.approx([2, 3])


@pytest.mark.parametrize("limit", [1 - 1e-9, 0.1, 0.3, -1e-50, 1e10 + 1])
def test_limits_are_rounded_inward(limit):
    for sign, bounds in [(-1, js.Bounds(upper=limit)), (1, js.Bounds(lower=-limit))]:
        solution = js.minimize(lambda x, s=sign: s * x, sign * 2.0, bounds=bounds)
        assert (
            solution.success and 0 <= limit + sign * float(solution.x) <= 2e-7 * abs(limit) + 2e-38
        )
    fixed = js.minimize(lambda x: x, 0.0, bounds=js.Bounds(limit, limit))
    assert fixed.success and fixed.x == np.float32(limit)


def test_a_traced_limit_is_rounded_inward_and_keeps_its_derivative():
    def end(limit):
        return js.minimize(lambda x: -x, np.float32(0), bounds=js.Bounds(upper=limit)).x

    jax.config.update("jax_enable_x64", True)
    x, slope = jax.value_and_grad(end)(np.float64(1 - 1e-9))
    assert 1 - 1e-6 < x < 1 and slope == 1


def peak(x, t, y):
    return x[0] * jnp.exp(-(((t - x[1]) / x[2]) ** 2) / 2) - y


@pytest.mark.parametrize("offset", [2460000.0, 1.7e9])
def test_data_that_float32_cannot_resolve_bring_a_warning(offset):
    t = offset + np.linspace(0, 1, 200)
    y = np.exp(-(((t - offset - 0.4) / 0.1) ** 2) / 2)
    start = [1, offset + 0.45, 0.2]
    for fun, args in [(peak, (t, y)), (lambda x: peak(x, t, y), ()), (peak, (pandas.Series(t), y))]:
        with pytest.warns(UserWarning, match="float32.*Subtract an offset.*x64") as caught:
            js.least_squares(fun, start, args=args, max_steps=1)
        assert caught[0].filename == __file__
    centred = js.least_squares(lambda x, t, y: peak(x, t - offset, y), [1, 0.45, 0.2], args=(t, y))
    with jax.enable_x64(True):
        wide = js.least_squares(peak, start, args=(t, y))
    np.testing.assert_allclose([centred.x[2], wide.x[2]], 0.1, rtol=1e-4)


def test_ordinary_data_bring_none():
    random = np.random.default_rng(0)
    for column in [
        np.linspace(0, 1, 1000),
        2000 + np.arange(1000) / 365,
        6e4 + np.arange(1000.0),
        1.7e9 + 86400.0 * np.arange(1000),
        random.normal(101325, 50, 1000),
        np.full(1000, 6.02e23),
        np.geomspace(1e-30, 1e30, 1000),
        (0.1 * np.arange(1, 1001)) / np.arange(1, 1001),
        np.where(random.random(1000) < 0.1, np.nan, random.normal(size=1000)),
    ]:
        assert js.hessian(lambda x, t: x**2 + 0 * jnp.nanmax(t), 1.0, args=column) == 2


def test_integer_counts_and_a_series_of_labels():
    counts, labels = np.array([1, 0, 5]), pandas.Series([0, 1, 1, 1])
    try:
        rate = js.minimize(lambda mu, n: jnp.sum(mu - xlogy(n, mu)), 1.0, args=counts).x
    except TypeError as error:  # JAX's own rule fails on integers.
        assert "float0" in str(error) and "floats for integers" in str(error)
        rate = js.minimize(lambda mu, n: jnp.sum(mu - xlogy(n, mu)), 1.0, args=1.0 * counts).x
    assert rate == pytest.approx(2, rel=1e-5)

    def misfit(z, y):
        return -jnp.sum(jax.nn.log_softmax(z * jnp.arange(2))[y])

    with pytest.raises(TypeError, match=r"pandas.*index.*to_numpy"):
        js.minimize(misfit, 0.0, args=labels)
    assert js.minimize(misfit, 0.0, args=labels.to_numpy()).x == pytest.approx(np.log(3), rel=1e-4)


def test_new_numbers_compile_nothing_even_inside_loops():
    def fun(x, rate, data):
        def step(level, datum):
            level = jax.lax.cond(datum > 0, lambda: rate * level + data.mean(), lambda: level)
            return level, level

        levels = jax.lax.scan(step, x, data)[1]
        return jnp.sum((levels - 1) ** 2)

    with compilations() as seen:
        for rate in (0.5, 1.0, 2.0):
            data = np.full(1, rate)
            assert js.minimize(fun, 0.0, args=(rate, data)).x == pytest.approx(
                1 / rate - 1, abs=1e-6
            )
    assert sorted(seen) == ["newton_model"]
