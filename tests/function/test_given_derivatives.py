"""Derivatives that users get wrong."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess

import jaxsaddle as js

pytestmark = pytest.mark.usefixtures("float32")
MISTAKES = {
    "zero": lambda g: 0 * g,
    "sign": lambda g: -g,
    "shifted": lambda g: g + 0.05,
    "flipped": np.flip,
    "halved": lambda g: g / 2,
    "forgotten": lambda g: np.append(g[:-1], 0),
}


def ours(fun, x0, **settings):
    return scipy.optimize.minimize(fun, x0, method=js.scipy_method, **settings)


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize("size", [2, 5, 30])
def test_a_wrong_gradient_is_named(mistake, size):
    random = np.random.default_rng(size)
    centre, units = random.normal(size=size), 10 ** random.uniform(-3, 3, size)
    solution = js.minimize(
        lambda x: np.sum(np.cosh(x / units - centre)),
        random.normal(size=size) * units,
        jac=lambda x: MISTAKES[mistake](np.sinh(x / units - centre)) / units,
    )
    assert solution.status == js.Status.STALLED and "`jac` disagrees" in solution.message
    assert not solution.certificate.is_stationary
    assert solution.evaluations < 40 or mistake not in ("zero", "sign", "halved")


def test_a_wrong_sign_on_a_bound_is_no_success():
    solution = js.minimize(
        lambda x: 1e3 * (x[0] - 1) ** 2 - x[1],
        [5, 0],
        jac=lambda x: [2e3 * (x[0] - 1), 1],
        bounds=js.Bounds(0, 9),
    )
    assert not solution.success and "`jac` disagrees" in solution.message


def test_a_wrong_jacobian_of_a_fit_is_named():
    times = np.linspace(0, 3, 20)
    counts = np.random.default_rng(0).normal(5 * np.exp(-times), 0.05)

    def residuals(x):
        return x[0] * np.exp(-x[1] * times) - counts

    def without_amplitude(x):
        return np.exp(-x[1] * times)[:, None] * np.stack([1 + 0 * times, -times], axis=1)

    fit = js.least_squares(residuals, [1, 1], jac=without_amplitude)
    assert not fit.success and "`jac` disagrees" in fit.message
    for function in (js.uncertainty, js.intervals):
        with pytest.raises(ValueError, match="`jac` disagrees"):
            function(residuals, [5, 1], jac=without_amplitude)


def test_certify_and_hessian_refuse_a_wrong_gradient():
    with pytest.warns(UserWarning, match="`jac` disagrees"):
        assert not js.certify(rosen, [2, 1], jac=lambda x: x - [2, 1]).is_stationary
    with pytest.raises(ValueError, match="`jac` disagrees"):
        js.hessian(rosen, [2, 1], jac=lambda x: -rosen_der(x))


@pytest.mark.parametrize("slopes", [(1, 1), (1, 1.95), (-1, -2), (0, 0)])
@pytest.mark.parametrize(("kind", "jac"), [("eq", lambda x: 2 * x), ("ineq", None)])
def test_a_wrong_jacobian_of_a_constraint_is_named(kind, jac, slopes):
    right = {"type": "ineq", "fun": lambda x: 9 - x @ x, "jac": lambda x: -2 * x}
    row = {"type": kind, "fun": lambda x: x[0] + 2 * x[1] - 1, "jac": lambda x: slopes}
    result = ours(lambda x: float(x @ x), [1, 1], jac=jac, constraints=[right, row])
    assert not result.success and "`jac` of constraints[1] disagrees" in result.message
    assert result.nfev < 300


@pytest.mark.parametrize("wrong", [lambda x: np.eye(2), lambda x: -rosen_hess(x)])
def test_differences_take_the_place_of_a_wrong_hessian(wrong):
    result = ours(rosen, [-1.2, 1], jac=rosen_der, hess=wrong)
    assert result.success and result.certificate.by_differences and "`hess`" in result.message
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_wrong_shapes_are_named():
    matrix, x0 = np.arange(6.0).reshape(2, 3), [1.0, 2, 3]
    transposed = NonlinearConstraint(lambda x: matrix @ x, 0, 1, jac=lambda x: matrix.T)
    shrinking = NonlinearConstraint(lambda x: x[x >= 2], -np.inf, 5)
    for message, settings in {
        r"`jac` of `constraints\[0\]`.*\(2, 3\)": {"constraints": [transposed]},
        r"`constraints\[0\]` must always return the same": {"constraints": [shrinking]},
        "`jac` returned None": {"jac": lambda x: None},
        r"`hess`.*\(3, 3\)": {"hess": lambda x: np.eye(2)},
        "`hessp`": {"hessp": lambda x, v: v[:2]},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            ours(rosen, x0, **{"jac": rosen_der} | settings)
