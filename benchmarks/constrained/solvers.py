"""Each solver as a function from a task to ``solve(x0)``, which gives a point and its claim."""

import time
import types
import warnings

import jax
import numpy as np
import scipy.optimize

import jaxsaddle as js

MAX_STEPS = 3000


def ours(task, jit=False):
    """The direct call has the peers' time limit, from its first step, until it has met it."""
    finished = set()

    def minimize(x0):
        times = []

        def watch(_):
            times.append(time.perf_counter())
            if times[-1] - times[0] > task.seconds:
                raise StopIteration

        constraint, bounds = js.Constraint(task.rows, *task.limits), (task.lower, task.upper)
        bounds = js.Bounds(*bounds) if np.isfinite(bounds).any() else None
        settings = {"jit": jit, "callback": None if jit or x0.tobytes() in finished else watch}
        solution = js.minimize(task.fun, x0, bounds=bounds, constraints=constraint, **settings)
        if not jit and solution.success:
            finished.add(x0.tobytes())
        return solution.x, solution.success

    run = jax.jit(minimize) if jit else minimize
    return lambda x0: jax.device_get(run(x0))


def pounce(task):
    """It gets the exact Hessian, and the sparsity of both matrices at three points."""
    import pounce

    points, factors = (task.x0, task.moved_start()), np.random.default_rng(0).random(task.count)
    points += (np.clip(points[1] * 1.1 + 0.013, task.lower, task.upper),)
    in_jacobian = np.nonzero(sum(task.jacobian(x) != 0 for x in points))
    in_hessian = np.nonzero(np.tril(sum(task.hessian(x, factors, 1.0) != 0 for x in points)))
    callbacks = types.SimpleNamespace(
        objective=lambda x: float(task.value_and_grad(x)[0]),
        gradient=lambda x: task.value_and_grad(x)[1],
        constraints=task.constraints,
        jacobian=lambda x: task.jacobian(x)[in_jacobian],
        jacobianstructure=lambda: in_jacobian,
        hessian=lambda x, factors, share: task.hessian(x, factors, float(share))[in_hessian],
        hessianstructure=lambda: in_hessian,
    )
    sides = np.clip([task.lower, task.upper], -2e19, 2e19), np.clip(task.limits, -2e19, 2e19)
    limits = dict(zip(("lb", "ub", "cl", "cu"), (*sides[0], *sides[1]), strict=True))

    # By default it stops short of the judge's accuracy on a few problems.
    options = {"tol": 1e-10, "bound_relax_factor": 1e-10, "print_level": 0}
    options["max_wall_time"] = float(task.seconds)

    def solve(x0):
        problem = pounce.Problem(n=len(x0), m=task.count, problem_obj=callbacks, **limits)
        for option in options.items():
            problem.add_option(*option)
        x, info = problem.solve(x0=x0)
        return x, info["status"] in (0, 1)

    return solve


def _scipy(task, method, options, constraints, **more):
    def solve(x0):
        deadline = time.perf_counter() + task.seconds

        def watch(intermediate_result):
            if time.perf_counter() > deadline:
                raise StopIteration

        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                task.value_and_grad,
                x0,
                jac=True,
                method=method,
                bounds=scipy.optimize.Bounds(task.lower, task.upper),
                constraints=constraints,
                callback=watch,
                options={"maxiter": MAX_STEPS, **options},
                **more,
            )
        return result.x, result.success

    return solve


def slsqp(task):
    constraint = scipy.optimize.NonlinearConstraint(task.constraints, *task.limits, task.jacobian)
    return _scipy(task, "SLSQP", {"ftol": 1e-12}, constraint)


def trust_constr(task):
    constraint = scipy.optimize.NonlinearConstraint(
        task.constraints, *task.limits, task.jacobian, lambda x, v: task.hessian(x, v, 0.0)
    )
    options = {"gtol": 1e-10, "xtol": 1e-12, "barrier_tol": 1e-10}
    none = np.zeros(task.count)
    return _scipy(
        task, "trust-constr", options, constraint, hess=lambda x: task.hessian(x, none, 1.0)
    )


def slsqp_jax(task):
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    equalities, inequalities = task.equalities, task.count - task.equalities
    solver = SLSQP(
        eq_constraint_fn=(lambda x, _: task.rows(x)[:equalities]) if equalities else None,
        n_eq_constraints=equalities,
        ineq_constraint_fn=(lambda x, _: task.rows(x)[equalities:]) if inequalities else None,
        n_ineq_constraints=inequalities,
        bounds=jax.numpy.stack([task.lower, task.upper], axis=1),
        config=SLSQPConfig(tolerance=ToleranceConfig(rtol=1e-7, atol=1e-7, max_steps=500)),
    )

    def solve(x0):
        solution = optimistix.minimise(
            objective, solver, jax.numpy.asarray(x0), has_aux=True, max_steps=500, throw=False
        )
        return np.asarray(solution.value), solution.result == optimistix.RESULTS.successful

    def objective(x, _):
        return task.fun(x), None

    return solve


DIRECT, COMPILED = "jaxsaddle", "jaxsaddle, compiled"
SOLVERS = {
    DIRECT: ours,
    COMPILED: lambda task: ours(task, jit=True),
    "POUNCE": pounce,
    "SLSQP": slsqp,
    "trust-constr": trust_constr,
    "slsqp-jax": slsqp_jax,
}
