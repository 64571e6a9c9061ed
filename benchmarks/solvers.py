"""jaxsaddle and its peers behind one interface. All stop at the same goal."""

import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import jaxsaddle as js
from benchmarks.harness import timed

OURS = "jaxsaddle"
DIRECT = "jaxsaddle, `jit=False`"
SCIPY = ("trust-exact", "trust-krylov", "BFGS", "L-BFGS-B")


class Goal(NamedTuple):
    """A Euclidean gradient norm, or for a peer also a value. No ``gtol`` means our default."""

    gtol: float | None
    value: float | None = None

    def is_met(self, value, grad_norm):
        is_flat = grad_norm <= self.gtol
        return is_flat if self.value is None else is_flat | (value <= self.value)


class Outcome(NamedTuple):
    x: jax.Array
    steps: int
    claims_success: bool


def _jaxsaddle(fun, goal, x0, args, max_steps, is_late=None):
    def nan_when_late(x, *args):
        return fun(x, *args) + jnp.where(is_late(x[0]), jnp.nan, 0)

    objective = nan_when_late if is_late else fun
    solution = js.minimize(objective, x0, args=args, gtol=goal.gtol, max_steps=max_steps)
    return Outcome(solution.x, solution.steps, solution.success)


def until(deadline):
    """A callback that ends one of our solves when the clock reaches the deadline."""

    def stop_when_late(info):
        if time.perf_counter() > deadline:
            raise StopIteration

    return stop_when_late


def _optax_lbfgs(fun, goal, x0, args, max_steps, is_late=None):
    def loss(x):
        return fun(x, *args)

    def step(carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    def progress(state):
        steps, value, grad = (optax.tree.get(state, name) for name in ("count", "value", "grad"))
        return steps, value, jnp.linalg.norm(grad)

    def proceed(carry):
        steps, value, norm = progress(carry[1])
        spent = (steps >= max_steps) | (is_late(steps) if is_late else False)
        return (steps == 0) | ~(goal.is_met(value, norm) | jnp.isnan(norm) | spent)

    optimizer = optax.lbfgs()
    x, state = jax.lax.while_loop(proceed, step, (x0, optimizer.init(x0)))
    steps, value, norm = progress(state)
    return Outcome(x, steps, goal.is_met(value, norm))


class _UntilGoal(optimistix.AbstractMinimiser):
    """An optimistix solver that stops at the goal, and not on the change in x and f."""

    inner: optimistix.AbstractMinimiser
    goal: Goal
    max_steps: jax.Array
    is_late: Callable | None
    rtol = atol = 0.0
    norm = staticmethod(optimistix.two_norm)

    def init(self, *arguments):
        return self.inner.init(*arguments), jnp.array(0)

    def step(self, fn, y, args, options, state, tags):
        y, inner, aux = self.inner.step(fn, y, args, options, state[0], tags)
        return y, (inner, state[1] + 1), aux

    def terminate(self, fn, y, args, options, state, tags):
        inner, trials = state
        # Each trial of its line search is one of optimistix's own steps.
        spent = (inner.num_accepted_steps > self.max_steps) | (trials > 4 * self.max_steps)
        spent |= self.is_late(trials) if self.is_late else False
        norm = self.norm(inner.f_info.grad)
        arrived = (trials > 0) & (self.goal.is_met(inner.f_info.f, norm) | jnp.isnan(norm))
        return arrived | spent, optimistix.RESULTS.successful

    def postprocess(self, fn, y, aux, args, options, state, tags, result):
        return y, aux, {}


def _optimistix(method, fun, goal, x0, args, max_steps, is_late=None):
    solver = _UntilGoal(method(rtol=0.0, atol=0.0), goal, jnp.asarray(max_steps), is_late)
    solution = optimistix.minimise(
        _with_packed_args(fun), solver, x0, args, max_steps=None, throw=False
    )
    state = solution.state[0]
    arrived = goal.is_met(state.f_info.f, jnp.linalg.norm(state.f_info.grad))
    return Outcome(solution.value, state.num_accepted_steps - 1, arrived)


@functools.lru_cache(maxsize=1)
def _with_packed_args(fun):
    return lambda x, args: fun(x, *args)


JAX = {
    OURS: _jaxsaddle,
    "optimistix BFGS": functools.partial(_optimistix, optimistix.BFGS),
    "optimistix L-BFGS": functools.partial(_optimistix, optimistix.LBFGS),
    "optax.lbfgs": _optax_lbfgs,
}
ALL = (OURS, *SCIPY, *list(JAX)[1:])


class Contest:
    """One objective ``fun(x, *args)`` of a flat vector, with everything compiled on first use."""

    def __init__(self, fun, args, goal):
        self.fun, self.args, self.goal = fun, args, goal
        self.value_and_grad = jax.jit(jax.value_and_grad(fun))
        self.hessian = jax.jit(jax.hessian(fun))
        self.product = jax.jit(
            lambda x, v, *args: jax.jvp(lambda x: jax.grad(fun)(x, *args), (x,), (v,))[1]
        )
        self.jitted = {
            name: jax.jit(functools.partial(solve, fun, goal)) for name, solve in JAX.items()
        }
        self._deadline = math.inf
        self._clocked = {
            name: jax.jit(functools.partial(solve, fun, goal, is_late=self._is_late))
            for name, solve in JAX.items()
        }

    def compile(self, name, x0):
        """The seconds that a first call takes beyond the solve itself."""
        first, second = (timed(self.solve, name, x0, 1)[1] for _ in range(2))
        return max(first - second, 0)

    def solve(self, name, x0, max_steps, seconds=math.inf):
        if name == DIRECT:
            limits = {"max_steps": max_steps, "callback": until(time.perf_counter() + seconds)}
            found = js.minimize(
                self.fun, x0, args=self.args, gtol=self.goal.gtol, jit=False, **limits
            )
            return Outcome(found.x, found.steps, found.success)
        if name in SCIPY:
            return self._scipy(
                name, np.asarray(x0, float), max_steps, time.perf_counter() + seconds
            )
        return self.jitted[name](x0, self.args, max_steps)

    def solve_by_clock(self, name, x0, max_steps, seconds):
        """The outcome and its time. The host reads a clock at each step, or evaluation of ours."""
        if name not in JAX:
            return timed(self.solve, name, x0, max_steps, seconds)
        self._deadline = -math.inf
        jax.block_until_ready(self._clocked[name](x0, self.args, max_steps))  # This compiles it.
        self._deadline = time.perf_counter() + seconds
        return timed(self._clocked[name], x0, self.args, max_steps)

    def solve_within(self, name, x0, max_steps, seconds):
        """The same for cheap steps, which a clock would slow: it reruns with ever more of them."""
        steps = 8 if name in JAX else max_steps
        while True:
            outcome, elapsed = timed(self.solve, name, x0, steps, seconds)
            ended = outcome.claims_success or (name == OURS and outcome.steps < steps)
            if ended or steps >= max_steps or elapsed > seconds:
                return outcome, elapsed
            steps = min(math.ceil(steps * min(8, 1.3 * seconds / elapsed)), max_steps)
            if steps > 1000:  # Late steps can cost far more than early ones.
                if self.solve_by_clock(name, x0, max_steps, 4 * seconds)[1] > 4 * seconds:
                    return outcome, math.inf
                steps = max_steps

    def _is_late(self, after):
        def read_clock(_):
            return np.bool_(time.perf_counter() > self._deadline)

        after = jax.lax.stop_gradient(after)
        return jax.pure_callback(read_clock, jnp.bool_(False), after, vmap_method="sequential")

    def _scipy(self, method, x0, max_steps, deadline):
        latest = {"x": x0, "value": np.inf, "grad": np.inf}

        def value_and_grad(x):
            value, grad = self.value_and_grad(x, *self.args)
            latest.update(x=x.copy(), value=float(value), grad=np.asarray(grad, float))
            return latest["value"], latest["grad"]

        def product(x, vector):
            if time.perf_counter() > deadline:
                raise TimeoutError
            return np.asarray(self.product(x, vector, *self.args))

        def arrived():
            return self.goal.is_met(latest["value"], np.linalg.norm(latest["grad"]))

        def stop(intermediate_result):
            if (method == "L-BFGS-B" and arrived()) or time.perf_counter() > deadline:
                raise StopIteration

        options = {"maxiter": max_steps, "gtol": self.goal.gtol}
        settings = {
            "trust-exact": {
                "hess": lambda x: np.asarray(self.hessian(x, *self.args)),
                "options": options,
            },
            "trust-krylov": {"hessp": product, "options": options},
            "BFGS": {"options": options | {"norm": 2}},
            # Its own tests are on the largest entry and on f, so the callback takes over.
            "L-BFGS-B": {"options": options | {"gtol": 0, "ftol": 0, "maxfun": 10**9}},
        }[method]
        try:
            with warnings.catch_warnings(action="ignore"):
                result = scipy.optimize.minimize(
                    value_and_grad, x0, jac=True, method=method, callback=stop, **settings
                )
        except (TimeoutError, ValueError, np.linalg.LinAlgError):
            return Outcome(latest["x"], max_steps, False)
        return Outcome(result.x, result.nit, arrived() if method == "L-BFGS-B" else result.success)
