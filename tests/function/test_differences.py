"""Functions that JAX can differentiate only once."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from support import assert_converged_to, every_solver, tuned_methods

import jaxsaddle as js


def only_gradient(fun):
    """``fun(x, parameter)``, with a gradient that cannot be differentiated in either mode."""

    @jax.custom_jvp
    def opaque(gradients):
        return gradients

    @opaque.defjvp
    def refuse(*_):
        raise NotImplementedError

    wrapped = jax.custom_vjp(fun)
    wrapped.defvjp(
        lambda *at: (fun(*at), opaque(jax.grad(fun, (0, 1))(*at))),
        lambda gradients, bar: jax.tree.map(lambda leaf: bar * leaf, gradients),
    )
    return wrapped


@only_gradient
def scaled_well(x, units):
    return ((x[0] / units[0]) ** 2 - 1) ** 2 + (x[1] / units[1]) ** 2


@every_solver
def test_every_solver_leaves_a_saddle(solver):
    solution = js.minimize(scaled_well, [0, 1], args=np.ones(2), solver=solver)
    assert_converged_to(solution, [1, 0])
    assert solution.certificate.by_differences and solution.certificate.is_strict
    assert solution.certificate.min_eigenvalue == pytest.approx(2, rel=1e-3)


@tuned_methods
def test_in_any_units(method, dtype):
    for units in np.array([[1, 1], [1e-6, 1e3], [1e5, 1e-4], [1e-7, 1e-7], [1e6, 1e6]]):
        # The documented limit: one difference cannot move x, and also y = 0 in a far larger unit.
        may_fail = "budget" in method and dtype == np.float32 and units[1] > 1e6 * units[0]
        for start in ([0, 0], [0, 1], [3, -2]):
            solution = js.minimize(scaled_well, start * units, args=units, **method)
            assert solution.success or may_fail, (units, start, solution)
            np.testing.assert_allclose(abs(solution.x) / units, [1, 0], atol=1e-3)


def test_a_gradient_from_numpy():
    def on_host(function, like, x):
        return jax.pure_callback(lambda x: function(np.asarray(x)), like, x)

    fun = jax.custom_vjp(lambda x: on_host(scipy.optimize.rosen, x[0], x))
    fun.defvjp(
        lambda x: (fun(x), on_host(scipy.optimize.rosen_der, x, x)), lambda grad, bar: (bar * grad,)
    )
    start = np.array([-1.2, 1, 0.5])
    expected = scipy.optimize.rosen_hess(start)
    np.testing.assert_allclose(js.hessian(fun, start), expected, atol=1e-4)
    assert_converged_to(js.minimize(fun, start), 1)


def test_a_function_without_a_gradient_is_refused():
    with pytest.raises(TypeError, match="custom_vjp"):
        js.minimize(lambda x: jax.pure_callback(np.square, x, x), 1.0)


def test_derivatives_of_a_solve():
    def minimum(units):
        return js.minimize(scaled_well, [2, 1], args=units).x[0]

    slopes = [mode(minimum)(jnp.array([3.0, 2.0])) for mode in (jax.jacfwd, jax.jacrev)]
    np.testing.assert_allclose(slopes, [[1, 0]] * 2, atol=1e-6)


TIMES = np.linspace(0, 10, 21)
RATES = np.array([1.5, 1.0, 3.0, 1.0])


def predation(t, counts, rates):
    prey, predators = counts
    return [prey * (rates[0] - rates[1] * predators), predators * (rates[3] * prey - rates[2])]


TERM = diffrax.ODETerm(lambda *state: jnp.stack(predation(*state)))


def lotka_volterra(log_rates, observed, tolerance):
    """With diffrax's default adjoint, and raising where the integration fails."""
    simulated = diffrax.diffeqsolve(
        TERM,
        diffrax.Tsit5(),
        0,
        TIMES[-1],
        0.1,
        jnp.ones(2),
        jnp.exp(log_rates),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
    )
    return jnp.sum((simulated.ys - observed) ** 2)


def test_a_fit_through_an_adaptive_simulator():
    exact = scipy.integrate.solve_ivp(
        predation, TIMES[[0, -1]], [1, 1], t_eval=TIMES, args=(RATES,), rtol=1e-10, atol=1e-10
    ).y.T
    random = np.random.default_rng(0)
    observed = exact + 0.05 * random.normal(size=exact.shape)

    def solve(start, tolerance):
        return js.minimize(lotka_volterra, start, args=(observed, jnp.asarray(tolerance)))

    for start in [np.zeros(4), *0.3 * random.normal(size=(7, 4))]:
        assert solve(start, 1e-6).success  # An absurd trial would raise.
    for tolerance in (1e-4, 1e-6, 1e-8):
        near = solve(np.log(RATES) + 0.1, tolerance)
        assert near.success and near.certificate.is_strict and near.certificate.by_differences
        np.testing.assert_allclose(np.exp(near.x), RATES, rtol=0.05)
    rough = solve(np.log(RATES) + 0.1, 1e-3)  # Its value jumps by more than its minimum.
    assert not rough.success or rough.value < 2 * near.value
    assert rough.status != js.Status.MAX_STEPS
    np.testing.assert_allclose(np.exp(rough.x), RATES, rtol=0.1)
