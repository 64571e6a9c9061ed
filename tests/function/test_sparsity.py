"""The structure that is found of a program, and what happens when it changes."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js
from jaxsaddle._function import _sparse_objective, _structure
from jaxsaddle._function._call import Call
from jaxsaddle._function._tracing import _jaxprs
from jaxsaddle._solve._sparsity import sparse_if_possible, sparse_or_refused
from jaxsaddle.linalg import _sparse_factor

SIZE = 240


def branching(x, places, cut):
    return jax.lax.cond(x[0] > cut, lambda: x * x[places], lambda: x * jnp.roll(x, 7))


def choosing(x, places, cut):
    return jnp.where(x > cut, jnp.sin(x + x[places]), x * x[::-1])


def scanning(x, places, cut):
    rows = x.reshape(-1, 4)
    return jax.lax.scan(lambda last, row: (row, row * jnp.cos(last[::-1])), rows[-1], rows)[
        1
    ].ravel()


def gathering(x, places, cut):
    return x.at[places].add(jnp.tanh(x) * x[5])


def sorting(x, places, cut):
    return jnp.sort(x) * jax.nn.relu(x - cut)


LAYERS = branching, choosing, scanning, gathering, sorting


@jax.jit
def program(x, choices, places, cuts):
    """One function holds every program, so that it is compiled once."""
    for choice, own, cut in zip(choices, places, cuts, strict=True):
        x = jax.lax.switch(choice, LAYERS, x, own, cut)
    return jnp.sum(jnp.sin(x))


def assembled(objective, x, others):
    hessians = (objective.sparse_hessian(objective.at(point)) for point in (x, *others))
    return [each.matrix.times(np.eye(len(x))) for each in hessians]


@jax.jit
def dense_hessian(*arguments):
    return jax.hessian(program)(*arguments)


@hypothesis.settings(max_examples=20)
@hypothesis.given(st.integers(0, 2**32 - 1))
def test_no_random_program_gets_a_wrong_matrix(seed):
    """Each takes other branches at later points, and inherits the pattern of other data."""
    random = np.random.default_rng(seed)
    data = random.integers(5, size=2), random.integers(SIZE, size=(2, SIZE)), random.normal(size=2)
    start, *others = points = np.zeros(SIZE), *random.normal(size=(2, SIZE))
    call = sparse_or_refused(Call.of(program, start, data), None, ())
    for point, matrix in zip(points, call.run(assembled, (), others), strict=True):
        np.testing.assert_allclose(matrix, dense_hessian(point, *data), atol=1e-11)


@pytest.fixture
def searches(monkeypatch):
    found, search = [], _structure.find_structure

    def counted(*arguments):
        found.append(search(*arguments))
        return found[-1]

    _sparse_objective.STRUCTURES.clear()
    monkeypatch.setattr(_structure, "find_structure", counted)
    return found


def springs(x, others):
    return jnp.sum((x - x[others]) ** 2) + jnp.sum(jnp.cosh(x - jnp.arange(len(x)) / len(x)))


def test_a_pattern_is_kept_for_the_same_data_and_replaced_for_others(searches):
    first, second = np.random.default_rng(0).integers(SIZE, size=(2, SIZE))
    for others, count in [(first, 1), (first, 1), (second, 2)]:
        solution = js.minimize(springs, np.zeros(SIZE), args=(others,))
        assert solution.certificate.is_strict and solution.certificate.grad_norm < 1e-10
        assert len(searches) == count
    assert searches[1].hessian.pattern.nnz <= 3 * SIZE


def test_a_dense_function_costs_a_few_products_and_no_search(searches, monkeypatch):
    products, reach = [], _sparse_objective._reach

    def counting(product, x):
        return reach(lambda vector: (products.append(None), product(vector))[1], x)

    monkeypatch.setattr(_sparse_objective, "_reach", counting)
    call = Call.of(lambda x: jnp.sum(x**2) ** 2, np.ones(SIZE), ())
    assert sparse_if_possible(call).sparsity is None
    assert len(products) == 4 and not searches


def test_a_function_that_turns_dense_goes_on_matrix_free(searches):
    def switching(x):
        coupling = jax.lax.cond(x[0] > 0.5, lambda: (jnp.mean(x) - 1) ** 2, lambda: 1.0)
        return jnp.sum(jnp.cosh(x - 2)) + 100 * coupling

    solution = js.minimize(switching, np.zeros(SIZE))
    assert searches[0] is not None and searches[-1] is None
    level = solution.x[0]
    assert solution.certificate.is_strict
    assert SIZE * np.sinh(level - 2) + 200 * (level - 1) == pytest.approx(0, abs=1e-7)


def test_a_factor_that_would_not_fit_is_foreseen(monkeypatch):
    others = np.random.default_rng(0).integers(SIZE, size=SIZE)
    for module in (_sparse_objective, _sparse_factor):
        monkeypatch.setattr(module, "MAX_FACTOR_BYTES", 1000)
    with pytest.raises(ValueError, match=r"factor of `SparseNCN` would need \S+ GB"):
        js.minimize(springs, np.zeros(SIZE), args=(others,), solver=js.SparseNCN())
    assert sparse_if_possible(Call.of(springs, np.zeros(SIZE), (others,))).sparsity is None
    assert js.minimize(springs, np.zeros(SIZE), args=(others,)).certificate.is_strict


def test_every_elementary_operation_has_both_modes():
    def everything(x):
        parts = [
            *(
                f(x)
                for f in (jnp.abs, jnp.arctan, jnp.cos, jnp.cosh, jnp.cumsum, jnp.exp, jnp.expm1)
            ),
            *(f(x) for f in (jnp.log, jnp.log1p, jnp.sin, jnp.sinh, jnp.sqrt, jnp.square, jnp.tan)),
            *(f(x) for f in (jnp.tanh, jnp.flip, jax.lax.erf, jax.lax.logistic, jax.lax.rsqrt)),
            *(
                f(x, x[::-1])
                for f in (jnp.arctan2, jnp.maximum, jnp.minimum, jnp.power, jnp.divide)
            ),
            jnp.where((x > 0.3) & ~(x >= 1), -(x**3), x[np.array([0, 0, 1, 2])]),
            x.at[np.array([0, 0])].add(x[:2]) * (x @ x) * x.max() / x.min(),
            jnp.concatenate(jnp.split(jnp.pad(x.reshape(2, 2).T, 1)[1:3, 1:3].ravel(), 2)),
        ]
        return jnp.sum(jnp.stack(parts) ** 2)

    x = np.array([0.2, 0.4, 0.7, 0.9])
    assert _jaxprs.is_elementary(jax.make_jaxpr(everything)(x).jaxpr)
    expected = jax.jit(jax.jacrev(jax.jacfwd(everything)))(x)
    np.testing.assert_allclose(js.hessian(everything, x), expected, rtol=1e-12)


def test_python_code_in_a_derivative_gets_no_nan():
    @jax.custom_jvp
    def doubled(x):
        def checked(x):
            return 2 * np.asarray_chkfinite(x)

        return jax.pure_callback(
            checked, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    doubled.defjvp(lambda primals, tangents: (doubled(*primals), 2 * tangents[0]))
    call = Call.of(lambda x: jnp.sum(jnp.cosh(doubled(x) - 1)), np.zeros(SIZE), ())
    assert call.objective.has_newton_model and sparse_if_possible(call).sparsity is None
