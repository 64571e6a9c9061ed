import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsaddle as js

DESIGN, TARGETS = np.split(np.random.default_rng(0).normal(size=(20, 5)), [4], axis=1)
START = {"slopes": np.array([0.1, 0.2, 0.3]), "level": 0.4}
FIXED = {"slopes": [False, True, False]}


def residuals(x):
    return DESIGN @ jnp.append(x["slopes"], x["level"]) - TARGETS[:, 0]


def best(slope):
    return np.linalg.lstsq(DESIGN[:, [0, 2, 3]], TARGETS[:, 0] - slope * DESIGN[:, 1])[0]


def test_a_fixed_variable_keeps_its_start_and_has_no_error(dtype):
    fit = js.least_squares(residuals, START, fixed=FIXED)
    assert fit.certificate.is_strict and fit.x["slopes"][1] == dtype.type(0.2)
    np.testing.assert_allclose([*fit.x["slopes"][::2], fit.x["level"]], best(0.2), atol=1e-6)
    errors = js.uncertainty(residuals, fit)
    assert errors.standard_errors["slopes"][1] == 0 and errors.degrees_of_freedom == 17


def test_with_bounds_constraints_and_a_function_in_numpy(float32):
    def square(x):
        return ((x - 1) ** 2).sum()

    start, fixed = np.array([0.1, 0.2, 0.3]), [True, False, False]
    bounded = js.minimize(square, start, fixed=fixed, bounds=js.Bounds(0, [1, 0.5, 2]))
    np.testing.assert_allclose(bounded.x, [0.1, 0.5, 1], rtol=1e-6)
    summed = js.minimize(square, start, fixed=fixed, constraints=js.Constraint(jnp.sum, 1, 1))
    np.testing.assert_allclose(summed.x, [0.1, 0.45, 0.45], rtol=1e-5)
    plain = js.minimize(square, start, fixed=fixed, jac=lambda x: 2 * (x - 1))
    assert plain.success and plain.x[0] == 0.1
    assert js.minimize(square, start, fixed=True).success


def test_a_traced_start_has_the_derivative_of_a_bound():
    def level(slope):
        start = START | {"slopes": jnp.zeros(3).at[1].set(slope)}
        return js.least_squares(residuals, start, fixed=FIXED, strict=True).x["level"]

    found = jax.jit(jax.value_and_grad(level))(0.2)
    np.testing.assert_allclose(found, [best(0.2)[2], best(1)[2] - best(0)[2]], rtol=1e-9)


def test_a_bad_mask_is_an_error():
    for settings, error, words in [
        ({"fixed": {"slope": True}}, ValueError, "`fixed` does not match x"),
        ({"fixed": {"slopes": [True, False]}}, ValueError, r"`fixed` for x\['slopes'\]"),
        ({"fixed": {"slopes": [0, 2, 1]}}, TypeError, "must hold Booleans"),
        ({"fixed": FIXED, "bounds": js.Bounds(0.25)}, ValueError, "outside its `bounds`"),
        ({"fixed": FIXED, "solver": js.NCN.published(0.1)}, ValueError, "takes no `fixed`"),
    ]:
        with pytest.raises(error, match=words):
            js.least_squares(residuals, START, **settings)
