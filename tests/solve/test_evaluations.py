"""``max_evaluations``, at every place where it can cut a solve short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxsaddle as js


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ring(x):
    return (x @ x - 1) ** 2


def check_limits(solve):
    """A limit is never passed, and changes nothing once it is ample."""
    whole = solve(np.int32(10**6))
    needed = int(whole.evaluations)
    assert whole.success
    for limit in sorted({*range(1, 12), *np.linspace(1, needed + 4, 20).astype(int)}):
        cut = solve(np.int32(limit))
        assert cut.evaluations <= limit and np.isfinite(cut.value)
        assert cut.success or limit < needed + 4
        if cut.success:
            np.testing.assert_allclose(cut.value, whole.value, atol=1e-6)
        else:
            assert cut.status == js.Status.MAX_STEPS and "max_evaluations" in cut.message
            assert not cut.certificate.is_stationary


CIRCLE = js.Constraint(lambda x: x @ x, 1, 1)
CASES = {
    "short loop": (valley, [-1.2, 1], {}),
    "strict": (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 0], {"strict": True}),
    "saddle and kick": (ring, [0, 0, 0], {}),
    "Krylov": (ring, np.zeros(300), {}),
    "NCN in bounds": (valley, [-1.2, 1], {"solver": js.NCN(), "bounds": js.Bounds(-2, 0.5)}),
    "interior point": (lambda x: x @ (jnp.arange(3) * x), [0, 1, 0], {"constraints": CIRCLE}),
    "penalty": (valley, [0.5, 0.5], {"constraints": CIRCLE, "solver": js.NCN()}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_direct_call(name, dtype):
    fun, x0, settings = CASES[name]
    check_limits(lambda limit: js.minimize(fun, x0, max_evaluations=limit, **settings))


def test_a_traced_limit_under_jit():
    check_limits(jax.jit(lambda limit: js.minimize(ring, jnp.zeros(3), max_evaluations=limit)))


@pytest.mark.parametrize("jac", [rosen_der, "2-point"], ids=["given", "differences"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"strict": True},
        {"solver": js.KrylovNCN()},
        {"constraints": CIRCLE},
        {"bounds": js.Bounds(0, 0.7)},
    ],
    ids=["default", "strict", "Krylov", "constraint", "bounds"],
)
def test_a_function_in_numpy(jac, settings):
    def solve(limit):
        calls = []

        def fun(x):
            calls.append(None)
            return rosen(x)

        solution = js.minimize(fun, [0.5, 0.5], jac=jac, max_evaluations=limit, **settings)
        assert solution.evaluations == len(calls) and solution.value == rosen(solution.x)
        return solution

    check_limits(solve)


def test_a_fit_in_numpy():
    def residuals(x):
        return x[0] * x[1] ** np.arange(4) - [8, 4, 2.1, 1]

    check_limits(lambda n: js.least_squares(residuals, [1, 1], jac="3-point", max_evaluations=n))


@pytest.mark.parametrize("limit", [0, -1, np.ones(2), "many"])
def test_a_limit_that_makes_no_sense(limit):
    with pytest.raises((TypeError, ValueError), match="max_evaluations"):
        js.minimize(ring, [1, 2], max_evaluations=limit)
