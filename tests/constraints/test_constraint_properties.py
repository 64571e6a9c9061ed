"""Random constrained programs, against SciPy and against a search over the active sets."""

import itertools

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxsaddle as js

seeds = st.integers(0, 2**32 - 1)


@given(seed=seeds)
def test_convex_programs_in_random_units(dtype, seed):
    rng, digits = np.random.default_rng(seed), 2 if dtype == np.float32 else 6
    factor, slope = rng.normal(size=(6, 6)), 3 * rng.normal(size=6)
    matrix, inside = rng.normal(size=(5, 6)), rng.uniform(-0.5, 0.5, 6)
    units, row_units = 10 ** rng.uniform(-digits, digits, (2, 6))
    height = 10 ** rng.uniform(-digits, digits)

    def cost(x, library):
        return library.sum((factor @ x) ** 2) / 8 + slope @ x + library.sum(library.exp(x))

    def rows(x, library):
        return library.append(matrix @ x, x @ x)

    is_equality = np.arange(6) < rng.integers(3)
    upper = rows(inside, np) + ~is_equality * rng.uniform(0.05, 1.5, 6)
    lower = np.where(is_equality, upper, -np.inf)
    reference = scipy.optimize.minimize(
        cost,
        inside,
        args=(np,),
        method="SLSQP",
        bounds=[(-1, None)] * 6,
        constraints=[
            {"type": "eq", "fun": lambda x: (upper - rows(x, np))[is_equality]},
            {"type": "ineq", "fun": lambda x: (upper - rows(x, np))[~is_equality]},
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    solution = js.minimize(
        lambda x: height * cost(x / units, jnp),
        units * rng.normal(0, 2, 6) * rng.integers(2),
        bounds=js.Bounds(-units),
        constraints=js.Constraint(
            lambda x: row_units * rows(x / units, jnp), row_units * lower, row_units * upper
        ),
    )
    assert solution.success and solution.certificate.is_strict, solution
    np.testing.assert_allclose(solution.x / units, reference.x, atol=1e-3)


def lowest_in_polytope(hessian, slope, normals, limits):
    """The global minimum of a quadratic is the stationary point of some face."""
    lowest = np.inf
    for count in range(4):
        for held in map(list, itertools.combinations(range(len(normals)), count)):
            system = np.block([[hessian, normals[held].T], [normals[held], np.zeros((count,) * 2)]])
            x = np.linalg.lstsq(system, np.concatenate([-slope, limits[held]]))[0][:3]
            if np.all(normals @ x <= limits + 1e-13):
                lowest = min(lowest, x @ hessian @ x / 2 + slope @ x)
    return lowest


@given(seed=seeds)
def test_nonconvex_programs_end_at_a_minimum_of_their_neighbourhood(seed):
    """Half of them start at a corner where the gradient and all multipliers vanish."""
    rng = np.random.default_rng(seed)
    hessian, normals = rng.normal(size=(3, 3)), rng.normal(size=(3, 3))
    hessian, is_generic = hessian + hessian.T, rng.integers(2)
    slope, limits = is_generic * rng.normal(size=3), is_generic * rng.uniform(0, 1, 3)
    solution = js.minimize(
        lambda x: x @ hessian @ x / 2 + slope @ x,
        is_generic * rng.normal(size=3),
        bounds=(-1, 1),
        constraints=js.Constraint(lambda x: normals @ x, upper=limits),
    )
    x = np.asarray(solution.x)
    assert solution.success and np.all(normals @ x <= limits + 1e-13), solution
    sides = np.concatenate([limits, np.minimum(x + 1e-3, 1), np.minimum(1e-3 - x, 1)])
    nearby = lowest_in_polytope(hessian, slope, np.vstack([normals, np.eye(3), -np.eye(3)]), sides)
    assert abs(solution.value - nearby) <= 1e-11
