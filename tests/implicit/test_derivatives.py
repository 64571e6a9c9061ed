import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import every_solver

import jaxsaddle as js

MODES = [jax.jacfwd, jax.jacrev]


def misfit(x, a):
    return (x**2 - a) ** 2


def root(a, solver=None):
    return js.minimize(misfit, 1.0, args=a, solver=solver).x


def closed_root(a):
    return js.minimize(lambda x: misfit(x, a), 1.0).x


def derivatives(fun, at):
    """First and second derivatives. Each inner mode is paired with the other as the outer one."""

    def both_orders(inner, outer):
        return outer(lambda at: (inner(fun)(at),) * 2, has_aux=True)(at)[::-1]

    pairs = jax.jit(lambda: list(map(both_orders, MODES, MODES[::-1])))()
    return zip(*pairs, strict=True)


@pytest.mark.parametrize("fun", [root, closed_root])
def test_square_root(fun):
    first, second = derivatives(fun, 4.0)
    np.testing.assert_allclose(first, 1 / 4, rtol=1e-6)
    np.testing.assert_allclose(second, -1 / 32, rtol=1e-6)


@every_solver
def test_the_derivative_does_not_depend_on_the_solver(solver, float32):
    assert jax.grad(root)(4.0, solver) == pytest.approx(1 / 4, rel=1e-3)


@pytest.mark.parametrize("size", [5, 250], ids=["dense", "matrix-free"])
def test_ridge_regression(size, dtype):
    random = np.random.default_rng(0)
    design, targets = random.normal(size=(300, size)), random.normal(size=300)

    def total(penalty):
        def fun(w, design, count):
            return jnp.sum((design @ w - targets) ** 2) + count * penalty * w @ w

        solution = js.minimize(fun, np.zeros(size), args=(design, 1))
        return jnp.array([solution.x.sum(), solution.value])

    inverse = np.linalg.inv(design.T @ design + 20 * np.eye(size))
    w = inverse @ design.T @ targets
    first, second = derivatives(total, 20.0)
    rtol = 3e-2 if dtype == np.float32 else 1e-5
    np.testing.assert_allclose(first, [[-(inverse @ w).sum(), w @ w]] * 2, rtol=rtol)
    expected = [2 * (inverse @ inverse @ w).sum(), -2 * w @ inverse @ w]
    np.testing.assert_allclose(second, [expected] * 2, rtol=rtol)


@pytest.mark.parametrize("size", [2, 250], ids=["dense", "matrix-free"])
def test_flat_directions_give_the_shortest_derivative(size):
    def on_sphere(a):
        solution = js.minimize(lambda x: (x @ x - a) ** 2 + a**3, np.arange(size) / size + 0.5)
        return solution.x[0], solution.value

    def both_modes(a):
        return on_sphere(a)[0], [mode(on_sphere)(a) for mode in MODES]

    x, slopes = both_modes(4.0)
    np.testing.assert_allclose(slopes, [[x / 8, 48]] * 2, rtol=1e-5)


def test_aux_and_complex_variables_and_the_start():
    def outputs(a, start):
        def fun(z):
            offset = z - (1 + 2j) * a
            return offset.real**2 + 3 * offset.imag**2 + offset.real * offset.imag, a * z.imag

        solution = js.minimize(fun, start + 0j, has_aux=True)
        return jnp.array([solution.x.real, solution.x.imag, solution.aux])

    for by_a, by_start in (mode(outputs, (0, 1))(3.0, 1.0) for mode in MODES):
        np.testing.assert_allclose(by_a, [1, 2, 12])
        np.testing.assert_array_equal(by_start, 0)


def test_through_vmap():
    slopes = jax.vmap(jax.grad(root))(jnp.array([1.0, 4.0, 9.0]))
    np.testing.assert_allclose(slopes, [1 / 2, 1 / 4, 1 / 6], rtol=1e-6)


@pytest.mark.parametrize(
    ("stiffness", "precision"),
    [
        (np.array([1, 2e6]), "float32"),
        (np.geomspace(1, 1e4, 201), "float32"),
        (np.geomspace(1, 1e8, 201), "float64"),
        (np.geomspace(1e-12, 1e12, 5), "float32"),
    ],
    ids=["2e6", "matrix-free 1e4", "matrix-free 1e8", "1e24"],
)
def test_no_direction_is_flat_at_a_strict_minimum(stiffness, precision):
    def total(centre):
        return js.minimize(lambda x: stiffness @ (x - centre) ** 2 / 2, 0 * centre).x.sum()

    with jax.enable_x64(precision == "float64"):
        slopes = jax.jit(jax.grad(total))(jnp.ones(len(stiffness)))
    np.testing.assert_allclose(slopes, 1, rtol=1e-3)


def by_loop(x, a):
    square = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]
    return (square - jax.lax.while_loop(lambda a: a > 5, lambda a: a / 2, a)) ** 2


@jax.custom_vjp
def by_rule(x, a):
    return misfit(x, a)


by_rule.defvjp(lambda *at: (by_rule(*at), at), lambda at, bar: jax.vjp(misfit, *at)[1](bar))


@pytest.mark.parametrize("fun", [by_loop, by_rule])
def test_either_mode_whichever_the_function_allows(fun):
    def slopes(a):
        return [mode(lambda a: js.minimize(fun, 1.0, args=a).x)(a) for mode in MODES]

    np.testing.assert_allclose(jax.jit(slopes)(4.0), 1 / 4, rtol=1e-6)


def test_a_failed_solve_has_no_quiet_derivative():
    def end(a, steps):
        return js.minimize(lambda x: x**2 - a * jnp.log(x), 5.0 * a, max_steps=steps).x

    slopes = jax.jit(jax.vmap(jax.grad(end)))(jnp.array([2.0, -2.0, 2.0]), jnp.array([99, 99, 0]))
    np.testing.assert_allclose(slopes, [1 / 4, np.nan, np.nan])
