"""What SciPy's ``minimize`` and its relatives may hand to a method."""

import collections
import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import rosen, rosen_der

import jaxsaddle as js

pytestmark = pytest.mark.usefixtures("float32")
JACS = pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 3)], ids=["traced", "given"])


def ours(fun, x0, **settings):
    return scipy.optimize.minimize(fun, x0, method=js.scipy_method, **settings)


def distance(x):
    return ((x - 3) ** 2).sum()


def in_place(x):
    x[0] -= 1
    return x[0] ** 2


def guarded(x):
    try:
        return math.cosh(x[0] - 1)
    except TypeError:
        return 1e10


@pytest.mark.parametrize("fun", [lambda x: -np.cos(x[0] - 1), in_place, guarded])
def test_a_function_that_jax_cannot_trace_needs_no_gradient(fun):
    calls = []
    result = ours(lambda x: calls.append(None) or fun(x), [0.0])
    assert result.success and result.certificate.by_differences and result.nfev == len(calls)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_an_error_in_the_function_is_raised():
    with pytest.raises(IndexError):
        ours(lambda x: np.asarray(x)[5], [0.0])


@pytest.mark.parametrize("jac", [None, lambda x, a, b: 2 * a * (x - b)], ids=["traced", "given"])
def test_a_namedtuple_is_spread(jac):
    args = collections.namedtuple("Args", "a b")(2.0, 5.0)
    result = ours(lambda x, a, b: a * (x[0] - b) ** 2, [0.0], args=args, jac=jac)
    assert result.success and result.x[0] == pytest.approx(5)


@JACS
def test_the_forms_of_constraints(jac):
    below_one = {"type": "ineq", "fun": lambda x: 1 - x}
    for constraints in (
        (each for each in [below_one]),
        {"only": below_one}.values(),
        np.array([below_one]),
        scipy.optimize.Bounds(-1, 1),
        [scipy.optimize.Bounds([-1, -1], [1, 1])],
        [below_one, {"type": "ineq", "fun": lambda x: 1}],
        [{"type": "eq", "fun": lambda x: x[:0]}, below_one],
    ):
        result = ours(distance, [0.0, 0.0], jac=jac, constraints=constraints)
        assert result.success
        np.testing.assert_allclose(result.x, 1)
    empty = ours(distance, [0.0], jac=jac, constraints={"type": "eq", "fun": lambda x: []})
    assert empty.success and empty.x[0] == pytest.approx(3)


def test_a_callback_of_two_arguments():
    def stop(x, state):
        assert state.fun == rosen(x)
        return state.nit == 3

    result = ours(rosen, [-1.2, 1], jac=rosen_der, callback=stop)
    assert (result.status, result.nit) == (js.Status.STOPPED, 3)


@pytest.mark.parametrize("height", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("is_given", [True, False])
def test_a_tol_below_rounding_is_a_success(height, is_given):
    def fun(x):
        return height * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2) + x[0]

    jac = (lambda x: height * rosen_der(x) + [1, 0]) if is_given else None
    result = ours(fun, [-1.2, 1], jac=jac, tol=1e-12)
    assert result.success and result.certificate.is_strict
    np.testing.assert_allclose(result.x[0], 1 - 1 / (2 * height), atol=1e-9)


def test_a_huge_sparse_constraint_is_refused_on_numpy_and_solved_by_jax():
    rows = 20_000
    pairs = scipy.sparse.kron(scipy.sparse.eye_array(rows), np.ones((1, 2)), format="csr")
    sums, x0 = scipy.optimize.LinearConstraint(pairs, 1, 1), np.zeros(2 * rows)
    with pytest.raises(ValueError, match=r"`constraints`.*20000 × 40000.*leave out `jac`"):
        ours(distance, x0, jac=lambda x: 2 * (x - 3), constraints=sums)
    result = ours(distance, x0, constraints=sums)
    assert result.success
    np.testing.assert_allclose(result.x, 0.5)
