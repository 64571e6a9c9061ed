"""Random quartics, judged by NumPy alone."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import every_solver, flat, tuned_solvers, with_spectrum

import jaxsaddle as js

SIZE = 6


def quartic(x, matrix, tilt, scale):
    return scale * (jnp.sum(x**4) / 4 + x @ matrix @ x / 2 + tilt @ x)


def is_as_low_as_scipy(x, matrix, tilt, margin):
    def fun(x):
        return np.sum(x**4) / 4 + x @ matrix @ x / 2 + tilt @ x

    lowest = scipy.optimize.minimize(fun, x + 1e-3 * np.cos(np.arange(SIZE)), tol=1e-14).fun
    return fun(x) <= lowest + margin * (abs(fun(x)) + 1e-3)


@st.composite
def quartics(draw):
    seed = draw(st.integers(0, 10_000))
    levels = st.sampled_from([-3, -1, -0.01, 0, 0.01, 1, 3])
    matrix = with_spectrum(draw(st.lists(levels, min_size=SIZE, max_size=SIZE)), seed)
    tilt, start = np.random.default_rng(seed).normal(size=(2, SIZE))
    tilt *= draw(st.sampled_from([0, 1]))
    start *= draw(st.sampled_from([0, 1e-3, 1, 100]))
    return start, (matrix, tilt, draw(st.sampled_from([1e-6, 1.0, 1e6])))


@every_solver
@given(problem=quartics(), max_steps=st.sampled_from([0, 3, 300]), given_tolerances=st.booleans())
def test_success_agrees_with_numpy(solver, dtype, problem, max_steps, given_tolerances):
    start, (matrix, tilt, scale) = problem
    tolerances = {"gtol": 1e-4 * scale, "ctol": 1e-3 * scale} if given_tolerances else {}
    solution = js.minimize(
        quartic, start, args=problem[1], solver=solver, max_steps=max_steps, **tolerances
    )
    assert solution.steps <= max_steps

    x = np.asarray(solution.x, float)
    assert np.isfinite(x).all()
    slopes, matrix = x**3 + matrix @ x + tilt, np.diag(3 * x**2) + matrix
    curvature, rounding = np.linalg.eigvalsh(matrix)[0], 100 * np.finfo(dtype).eps
    if given_tolerances:
        passes, is_clear = (
            math.hypot(*slopes) <= 1e-4 + slack and curvature >= -1e-3 - slack
            for slack in (rounding, -rounding)
        )
        fails = not is_clear or solution.certificate.is_saddle
    else:
        passes = solution.success and is_as_low_as_scipy(x, *problem[1][:2], 10 * rounding)
        passes &= math.hypot(*slopes) <= 3e-3 and curvature >= -5e-3
        # A failure leaves more to gain than rounding explains, or has no clear curvature.
        terms = (
            np.sum(x**4) + np.abs(x) @ np.abs(problem[1][0]) @ np.abs(x) + np.abs(tilt * x).sum()
        )
        value = np.sum(x**4) / 4 + x @ problem[1][0] @ x / 2 + tilt @ x
        floor = np.finfo(dtype).eps * max(abs(value), np.finfo(dtype).eps * terms)
        fails = curvature < rounding or slopes @ np.linalg.solve(matrix, slopes) > floor
    assert passes if solution.success else fails
    gtol, ctol = (float(t) / scale for t in (solution.certificate.gtol, solution.certificate.ctol))
    if solution.success:
        assert math.hypot(*slopes) <= gtol + rounding and curvature >= -ctol - rounding
    else:
        assert math.hypot(*slopes) > gtol - rounding or curvature < -ctol + rounding
    if max_steps == 300 and isinstance(solver, js.QuasiNCN | js.NCN | js.KrylovNCN):
        assert solution.success


def joined(tree, *args):
    return quartic(jnp.concatenate([jnp.ravel(leaf) for leaf in tree]), *args)


@tuned_solvers
@pytest.mark.parametrize("shapes", [[(), (5,)], [(2, 2), (0,), (1, 1, 2)]])
@given(problem=quartics())
def test_a_pytree_and_its_flat_vector_reach_the_same_value(solver, shapes, problem):
    start, args = problem
    pieces = np.split(start, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    tree = tuple(map(np.reshape, pieces, shapes))
    as_tree = js.minimize(joined, tree, args=args, solver=solver, jit=False)
    as_vector = js.minimize(quartic, flat(tree), args=args, solver=solver, jit=False)
    assert as_tree.value / args[2] == pytest.approx(float(as_vector.value / args[2]), abs=1e-9)
