"""Constrained solves under JAX's transformations, and the errors of a constrained fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxsaddle as js


def test_a_batch_with_its_derivatives(dtype):
    """The nearest point of a ball below a lid. One member is inside, and one has crossed limits."""

    def solve(target, square, lid):
        ball = js.Constraint(lambda x: x @ x, 0, square)
        solution = js.minimize(
            lambda x, target: (x - target) @ (x - target),
            jnp.zeros(3),
            args=(target,),
            bounds=js.Bounds(upper=jnp.array([jnp.inf, jnp.inf, lid])),
            constraints=ball,
        )
        return (solution.x, solution.value, solution.multipliers), solution

    def exact(target, square, lid):
        last = jnp.minimum(target[2], lid)
        shrink = jnp.minimum(jnp.sqrt((square - last**2) / (target[:2] @ target[:2])), 1)
        x = jnp.append(shrink * target[:2], last)
        return x, (x - target) @ (x - target), 1 - 1 / shrink

    inputs = jnp.array([[3.0, 4, 9], [0.1, 0.2, 0.3], [1, 1, 1]]), jnp.array([2.0, 1, -1])
    inputs += (jnp.array([0.5, 5, 0.5]),)
    slopes, ends = jax.jit(jax.vmap(jax.jacrev(solve, (0, 1, 2), has_aux=True)))(*inputs)
    expected = jax.vmap(jax.jacfwd(exact, (0, 1, 2)))(*inputs)
    atol = 1e-3 if dtype == np.float32 else 1e-8
    for ours, reference in zip(*map(jax.tree.leaves, (slopes, expected)), strict=True):
        np.testing.assert_allclose(ours[:2], reference[:2], atol=atol)
    np.testing.assert_allclose(ends.x[:2], jax.vmap(exact)(*inputs)[0][:2], atol=atol)
    np.testing.assert_allclose(slopes[1][1][:2], ends.multipliers[:2], atol=atol)
    assert ends.success.tolist() == [True, True, False] and ends.multipliers[0] < 0
    assert "limits of constraints" in jax.tree.map(lambda leaf: leaf[2], ends).message


def test_second_derivatives_with_dependent_rows():
    """The best orthonormal frame, whose value is the sum of the singular values."""
    base, change = np.random.default_rng(0).normal(size=(2, 3, 2))

    def value(amount):
        frame = js.Constraint(lambda q: (1 + amount) * q.T @ q, np.eye(2), np.eye(2))
        matrix = base + amount * change
        return js.minimize(lambda q: -jnp.vdot(q, matrix), jnp.eye(3, 2), constraints=frame).value

    def exact(amount):
        return -jnp.linalg.svdvals(base + amount * change).sum() / jnp.sqrt(1 + amount)

    def both(function):
        return jax.jit(lambda at: jax.jvp(jax.grad(function), (at,), (1.0,)))(0.2)

    np.testing.assert_allclose(both(value), both(exact), rtol=1e-7)


def test_the_derivative_of_a_large_solve():
    weights = np.linspace(1, 4, 1200)

    def first_share(total):
        budget = js.Constraint(jnp.sum, total, total)
        return js.minimize(lambda x: x @ (weights * x), jnp.zeros(1200), constraints=budget).x[0]

    share, slope = jax.jit(jax.value_and_grad(first_share))(2.0)
    np.testing.assert_allclose([share / 2, slope], 1 / np.sum(1 / weights), rtol=1e-7)


@pytest.fixture
def line():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(25, 3))
    return design, design @ [0.2, 0.5, 0.6] + rng.normal(0, 0.1, 25)


@pytest.mark.parametrize("lower", [1, -np.inf], ids=["equality", "active inequality"])
def test_errors_hold_the_active_constraints(line, dtype, lower):
    design, data = line

    def residuals(x):
        return design @ x - data

    rows = [js.Constraint(jnp.sum, lower, 1), js.Constraint(lambda x: x @ x, upper=50)]
    fit = js.least_squares(residuals, np.zeros(3), constraints=rows)
    errors = js.uncertainty(residuals, fit, constraints=rows)
    basis = scipy.linalg.null_space(np.ones((1, 3)))
    covariance = basis @ np.linalg.inv(basis.T @ design.T @ design @ basis) @ basis.T
    covariance *= 2 * float(fit.value) / 23
    assert errors.degrees_of_freedom == 23 and errors.is_minimum
    np.testing.assert_allclose(errors.covariance, covariance, rtol=1e-3)
    assert errors.propagate(jnp.sum)[1] < 1e-6

    ends = js.intervals(residuals, fit, constraints=rows, level=0.9)
    widths = scipy.stats.t.ppf(0.95, 23) * np.sqrt(covariance.diagonal())
    assert ends.success
    np.testing.assert_allclose([fit.x - ends.lower, ends.upper - fit.x], [widths] * 2, rtol=2e-3)
    with pytest.raises(ValueError, match="Pass them again"):
        js.uncertainty(residuals, fit)


def test_the_errors_of_a_likelihood_on_a_curved_constraint():
    """A direction, by von Mises. All its curvature is that of the constraint."""
    circle = js.Constraint(lambda x: x @ x, 1, 1)
    compiled = jax.jit(lambda x: js.uncertainty(lambda x: -25 * x[0], x, constraints=circle))
    errors = compiled(jnp.array([1.0, 0]))
    np.testing.assert_allclose(errors.standard_errors, [0, 0.2], atol=1e-9)
    ends = js.intervals(lambda x: -25 * x[0], [1, 0], constraints=circle)
    sine = (1 - 0.98**2) ** 0.5
    np.testing.assert_allclose([ends.lower, ends.upper], [[0.98, -sine], [1, sine]], atol=1e-3)
    with pytest.warns(UserWarning):
        assert not js.uncertainty(lambda x: -25 * x[0], [2, 0], constraints=circle).is_minimum


def test_an_interval_ends_at_an_inactive_constraint_and_a_fixed_parameter_has_none():
    rows = [
        js.Constraint(lambda x: x[0] ** 3, upper=0.125),
        js.Constraint(lambda x: 2 * x[1], 6, 6),
    ]
    ends = js.intervals(lambda x: x @ x / 2, [0, 3], constraints=rows)
    assert ends.success
    np.testing.assert_allclose([ends.lower, ends.upper], [[-1, 3], [0.5, 3]], atol=2e-3)
