"""POUNCE and SciPy's ``least_squares``. They are given the pattern, and stop once as low as we."""

import time
import types

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

SECONDS = 20


def pounce(case, structure, target):
    """Its Hessian is assembled from jitted products, by a colouring that is also given."""
    import pounce

    data, size = jax.device_put(case.data), len(case.start)
    value_and_grad = jax.jit(jax.value_and_grad(case.fun))
    product = jax.jit(
        lambda x, v, *data: jax.jvp(lambda x: jax.grad(case.fun)(x, *data), (x,), (v,))[1]
    )
    rows, columns = structure.hessian.pattern.nonzero()
    is_lower = rows >= columns

    def hessian(x, _, share):
        x = jax.device_put(x)
        matrix = structure.hessian.assemble(lambda v: np.asarray(product(x, 1.0 * v, *data)))
        return share * matrix.data[is_lower]

    callbacks = types.SimpleNamespace(
        objective=lambda x: float(value_and_grad(x, *data)[0]),
        gradient=lambda x: np.asarray(value_and_grad(x, *data)[1]),
        hessian=hessian,
        hessianstructure=lambda: (rows[is_lower], columns[is_lower]),
        intermediate=lambda **state: bool(state["obj_value"] > target),
    )
    lower = np.full(size, -2e19) if case.lower is None else case.lower
    problem = pounce.Problem(n=size, m=0, problem_obj=callbacks, lb=lower, ub=np.full(size, 2e19))
    options = {"tol": 1e-13, "bound_relax_factor": 0.0, "print_level": 0}
    for option in (options | {"max_wall_time": float(SECONDS)}).items():
        problem.add_option(*option)
    return callbacks.objective(problem.solve(x0=case.start)[0])


def least_squares(case, structure, target):
    data, residuals = jax.device_put(case.data), jax.jit(case.fun)
    deadline, pattern = time.perf_counter() + SECONDS, structure.jacobian.pattern

    def watch(intermediate_result):
        if intermediate_result.cost <= target or time.perf_counter() > deadline:
            raise StopIteration

    return scipy.optimize.least_squares(
        lambda x: np.array(residuals(x, *data)),
        case.start,
        jac_sparsity=pattern.matrix(np.ones(pattern.nnz, bool)),
        loss=case.loss,
        x_scale="jac",
        callback=watch,
        **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
    ).cost
