"""The ways to write constraints, their errors, and the ways to watch a constrained solve."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import assert_same_bits

import jaxsaddle as js

CIRCLE = js.Constraint(lambda x: x @ x, 1, 1)
TARGET, ROW = np.array([1.0, 2.0, 3.0]), np.ones((1, 3))
FORMS = {
    "ineq": {"type": "ineq", "fun": lambda x: 3 - x.sum()},
    "eq, args": {
        "type": "eq",
        "fun": lambda x, b: x.sum() - b,
        "jac": lambda x, b: ROW,
        "args": (3,),
    },
    "linear": LinearConstraint(ROW, -np.inf, 3),
    "sparse": LinearConstraint(scipy.sparse.csr_array(ROW), 3, 3),
    "nonlinear": NonlinearConstraint(lambda x: [x.sum() ** 3, x[0]], -np.inf, [27, 5]),
    "mixed": (LinearConstraint(np.eye(3), -1, 9), js.Constraint(jnp.sum, upper=3)),
}


def distance(x):
    return (x - TARGET) @ (x - TARGET)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - TARGET)], ids=["traced", "numpy"])
def test_scipys_forms(form, jac):
    ours = js.minimize(distance, [5, 5, 5], constraints=form, jac=jac)
    theirs = scipy.optimize.minimize(
        distance, [5, 5, 5], constraints=form, jac=jac, method=js.scipy_method
    )
    for result in (ours, theirs):
        assert result.success and result.certificate.is_strict
        np.testing.assert_allclose(result.x, [0, 1, 2], atol=1e-6 if jac else 1e-7)
    assert js.certify(distance, [0, 1, 2], constraints=form, jac=jac).is_strict


def test_numpy_functions_leave_a_saddle_within_bounds(float32):
    def product(x):
        assert type(x) is np.ndarray and x.dtype == np.float64 and np.all(x >= 0)
        return float(np.prod(x))

    solution = js.minimize(
        lambda x: -np.dot(x, x),
        [1, 1],
        jac=lambda x: -2 * x,
        bounds=[(0, 4), (0, 4)],
        constraints={"type": "eq", "fun": lambda x: product(x) - 1},
    )
    assert solution.success and solution.escapes == 1
    np.testing.assert_allclose(sorted(solution.x), [0.25, 4])


def test_pytrees_of_variables_values_and_limits(dtype):
    def loss(x):
        return (x["alpha"] - 1) ** 2 + (x["beta"] - 1) ** 2 + jnp.sum(abs(x["wave"] - 3j) ** 2)

    def values(x):
        return {"persistence": x["alpha"] + x["beta"], "power": abs(x["wave"]) ** 2}

    start = {"alpha": 0.1, "beta": 0.2, "wave": np.array([1 + 0j, 2]), "label": "garch"}
    rows = js.Constraint(values, upper={"persistence": 1, "power": np.array([1, 100])})
    solution = js.minimize(loss, start, constraints=rows)
    assert solution.success and solution.x["label"] == "garch"
    np.testing.assert_allclose(solution.x["wave"], [1j, 3j], atol=1e-4)
    np.testing.assert_allclose(solution.multipliers["persistence"], -1, atol=1e-4)
    np.testing.assert_allclose(solution.multipliers["power"], [-2, 0], atol=1e-4)


def test_no_constraints():
    for none in ((), [], None):
        solution = js.minimize(distance, [0, 0, 0], constraints=none)
        assert solution.multipliers is None and solution.certificate.violation == 0


def test_the_monitor_spans_the_whole_solve(capsys):
    seen = []
    solution = js.minimize(
        jnp.sum, [2, 2], constraints=CIRCLE, history="iterates", callback=seen.append, progress=True
    )
    steps, history = int(solution.steps), solution.history
    assert [info.step for info in seen] == list(range(1, steps + 1))
    np.testing.assert_array_equal([info.x for info in seen], history.x[1 : steps + 1])
    np.testing.assert_allclose(history.value[: steps + 1], history.x[: steps + 1].sum(axis=1))
    np.testing.assert_array_equal(history.x[np.array([0, steps])], [[2, 2], solution.x])
    assert history.grad_norm[steps] < 1e-7 and np.isnan(history.value[steps + 1 :]).all()
    assert history.escapes[-1] == solution.escapes
    assert f"{steps} steps" in capsys.readouterr().err


def test_a_solve_that_is_cut_short():
    def stop(info):
        if info.step == 2:
            raise StopIteration

    stopped = js.minimize(jnp.sum, [3, 1], constraints=CIRCLE, callback=stop, history="iterates")
    assert stopped.status == js.Status.STOPPED and stopped.steps == 2
    np.testing.assert_array_equal(stopped.x, stopped.history.x[2])
    for steps in (0, 1, 3):
        solution = js.minimize(jnp.sum, [3, 1], constraints=CIRCLE, max_steps=steps)
        assert solution.status == js.Status.MAX_STEPS and solution.steps == steps
        assert np.isclose(solution.certificate.violation, abs(solution.x @ solution.x - 1))


def test_a_solution_can_be_stored():
    solution = js.minimize(jnp.sum, [3, 1], constraints=[CIRCLE, js.Constraint(jnp.sum, 5)])
    again = pickle.loads(pickle.dumps(solution))
    assert_same_bits(again.multipliers, solution.multipliers)
    assert again.message == solution.message


@pytest.mark.parametrize(
    ("constraint", "error", "words"),
    [
        (js.Constraint(jnp.sum, 2, 1), ValueError, "above its upper"),
        (js.Constraint(jnp.sum, np.nan), ValueError, "NaN"),
        (js.Constraint(lambda x: x, np.zeros(3)), ValueError, r"shape \(2,\)"),
        (js.Constraint(lambda x: {"a": x}, {"b": 0}), ValueError, "does not match"),
        (js.Constraint(lambda x: x[0] > 0), TypeError, "comparison"),
        (js.Constraint(lambda x: np.sin(x), 0), TypeError, "cannot trace"),
        (js.Constraint(3), TypeError, "callable"),
        (LinearConstraint(ROW, 0, 1), ValueError, "3 columns"),
        ({"type": "leq", "fun": jnp.sum}, ValueError, "ineq"),
        (jnp.sum, TypeError, "js.Constraint"),
    ],
)
def test_errors_name_the_constraint(constraint, error, words):
    with pytest.raises(error, match=words) as raised:
        js.minimize(jnp.sum, [1, 0], constraints=[CIRCLE, constraint])
    assert "constraints[1]" in str(raised.value)


@pytest.mark.parametrize(
    ("solver", "name"),
    [(js.PGD(0.1), "`PGD`"), (js.NCN.published(1e-6), "`NCN.published`"), (optax.adam(1), "optax")],
)
def test_solvers_that_refuse(solver, name):
    with pytest.raises(ValueError, match=f"{name}.* takes no `constraints`"):
        js.minimize(jnp.sum, [1, 0], constraints=CIRCLE, solver=solver)


def test_nan_in_a_constraint_is_a_status():
    rows = [CIRCLE, js.Constraint(lambda x: jnp.log(x[0]), 0)]
    solution = js.minimize(jnp.sum, [-1, 0], constraints=rows)
    assert solution.status == js.Status.NON_FINITE and "constraints[1] is NaN" in solution.message
    assert jax.tree.structure(solution.multipliers).num_leaves == 2
