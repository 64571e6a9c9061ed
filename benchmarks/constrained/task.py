"""A constrained problem with jitted derivatives, and NumPy's verdict on a point."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

FEASIBLE, STATIONARY = 1e-6, 1e-5


class Task:
    """Minimise ``fun`` in the bounds, with ``rows`` ≥ 0. The first ``equalities`` are zero."""

    seconds = 8  # The limit for each solve.

    def __init__(self, name, fun, rows, equalities, x0, bounds=None):
        self.name, self.fun, self.rows, self.equalities = name, fun, rows, equalities
        endless = np.full(len(x0), np.inf)
        self.lower, self.upper = (np.asarray(side, float) for side in bounds or (-endless, endless))
        self.x0 = np.clip(np.asarray(x0, float), self.lower, self.upper)
        self.count = jax.eval_shape(rows, self.x0).size
        self.limits = np.zeros(self.count), np.where(np.arange(self.count) < equalities, 0, np.inf)

        def lagrangian(x, factors, share):
            return share * fun(x) + factors @ rows(x)

        differentiate = jax.jacfwd if len(x0) <= self.count else jax.jacrev
        self.value_and_grad = _on_numpy(jax.value_and_grad(fun))
        self.constraints, self.jacobian = _on_numpy(rows), _on_numpy(differentiate(rows))
        self.hessian = _on_numpy(jax.hessian(lagrangian))

    def moved_start(self):
        """Each variable moves by about a fifth of its size, or of 1 if it is smaller."""
        draw = np.random.default_rng(list(self.name.encode())).normal(size=self.x0.shape)
        return np.clip(self.x0 + 0.2 * draw * np.maximum(abs(self.x0), 1), self.lower, self.upper)

    def verdict(self, x, leniency=1):
        """One of "infeasible", "sloped", "saddle" and "minimum"."""
        feasible, stationary = leniency * FEASIBLE, leniency * STATIONARY
        grad, jacobian = self.value_and_grad(x)[1], self.jacobian(x)
        gaps = np.concatenate([self.constraints(x), x - self.lower, self.upper - x])
        normals = np.vstack([jacobian, np.eye(len(x)), -np.eye(len(x))])
        gaps = np.concatenate([gaps, -gaps[: self.equalities]])
        normals = np.vstack([normals, -normals[: self.equalities]])
        if not np.all(gaps >= -feasible):
            return "infeasible"
        if not (np.isfinite(grad).all() and np.isfinite(normals).all()):
            return "sloped"

        # An interior-point method ends just off its constraints, so a gap only costs.
        scale, is_near = max(1, np.abs(grad).max()), gaps < 0.1
        normals, gaps = normals[is_near], np.where(gaps > feasible, gaps, 0)[is_near]
        system = np.vstack(
            [normals.T, np.diag(gaps + 1e-12 * np.abs(normals).max(axis=1, initial=1))]
        )
        target = np.concatenate([grad, 0 * gaps])
        found = scipy.optimize.nnls(system, target, maxiter=10**5)[0] if len(gaps) else gaps
        if not np.abs(system @ found - target).max() <= stationary * scale:
            return "sloped"

        multipliers = np.zeros(len(is_near))
        multipliers[is_near] = found
        factors = -multipliers[: self.count]
        factors[: self.equalities] += multipliers[len(is_near) - self.equalities :]
        hessian = self.hessian(x, factors, 1.0)
        active = normals[(gaps <= stationary) | (found > gaps * scale)]
        active = active / np.maximum(np.linalg.norm(active, axis=1, keepdims=True), 1e-300)
        basis = scipy.linalg.null_space(active, 1e-9) if len(active) else np.eye(len(x))
        if not basis.size:
            return "minimum"
        if not np.isfinite(hessian).all():
            return "saddle"
        lowest = np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]
        return "minimum" if lowest >= -stationary * max(1, np.abs(hessian).max()) else "saddle"


def _on_numpy(function):
    compiled = jax.jit(function)
    return lambda *arguments: jax.tree.map(np.array, compiled(*arguments))


def cutest_problems():
    """Those of sif2jax with at most 200 variables and 500 rows."""
    import sif2jax  # It takes a minute to import.

    by_name = {problem.name: problem for problem in sif2jax.constrained_minimisation_problems}
    small = (problem for problem in by_name.values() if problem.y0.size <= 200)
    return [problem for problem in small if cutest_task(problem).count <= 500]


def cutest_task(problem):
    def rows(x):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(problem.constraint(x))])

    def fun(x):
        return jnp.asarray(problem.objective(x, problem.args), float)

    equalities = jax.tree.leaves(jax.eval_shape(problem.constraint, problem.y0)[0])
    count = sum(leaf.size for leaf in equalities)
    return Task(problem.name, fun, rows, count, problem.y0, problem.bounds)
