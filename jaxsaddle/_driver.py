"""The one loop: run a solver to a stationary point, certify it, and leave it if it is a saddle.

The inner loop only steps. Tolerances, certificates and escapes are rare and costly, so they
belong to the outer loop. Each outer round ends the solve or is followed by a step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._certificate import (
    Probe,
    gradient_tolerance,
    judge,
    lowest_curvature,
    unknown_curvature,
)
from jaxsaddle._control import select, when
from jaxsaddle._inputs import key_at
from jaxsaddle._line_search import follow_negative_curvature
from jaxsaddle._monitor import Monitor
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solution import Certificate, History, Solution, Status
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle._tolerances import Tolerances, relative_step, rounding_curvature
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

_RUNNING = -1


class _Descent(NamedTuple):
    """The inner loop's state.

    Attributes:
        settled: The last step was short next to the variables.
        reach: The largest variable so far, the scale for a step of a problem that lives below 1.
        unbounded: The function has fallen too far to have a minimum.
    """

    state: State
    settled: jax.Array
    reach: jax.Array
    unbounded: jax.Array
    history: History | None


class _Round(NamedTuple):
    """The outer loop's state. The next descent pauses at a gradient norm of ``goal``."""

    descent: _Descent
    goal: jax.Array
    must_step: jax.Array
    escapes: jax.Array
    certificate: Certificate
    status: jax.Array


@dataclasses.dataclass(frozen=True)
class Driver:
    objective: Objective
    solver: Solver
    start: Point
    key: jax.Array
    tolerances: Tolerances
    max_steps: jax.Array
    escape: bool
    probe: Probe
    monitor: Monitor

    def solve(self) -> Solution:
        start, no = self.start, jnp.bool_(False)
        state = self.solver._start(start, self.key)
        descent = _Descent(state, ~no, vectors.max_abs(start.x), no, self.monitor.begin(state))
        infinity = jnp.full_like(start.grad_norm, jnp.inf)
        blank = judge(start, Tolerances(infinity, infinity), unknown_curvature(start.x))
        first = _Round(descent, infinity, no, jnp.int32(0), blank, jnp.int32(_RUNNING))

        last = jax.lax.while_loop(lambda round: round.status == _RUNNING, self._round, first)
        state = last.descent.state
        return Solution(
            x=state.x,
            value=state.value,
            status=last.status,
            success=last.status == Status.CONVERGED,
            steps=state.steps,
            escapes=last.escapes,
            certificate=last.certificate,
            evaluations=state.evaluations,
            hessian_products=state.hessian_products,
            aux=None,
            history=self.monitor.end(last.descent.history, state),
        )

    def _round(self, round: _Round) -> _Round:
        descent = self._descend(round)
        state, point = descent.state, point_of(descent.state)
        halted = self._is_halted(descent)
        active = round.status == _RUNNING  # In a batch, finished members run along.

        gtol, goal = self._gtol_and_goal(descent)
        tolerances = self.tolerances._replace(gtol=gtol)
        arrived = self._has_arrived(descent, goal)
        bottom = when(
            active & (arrived | halted) & point.is_finite,
            lambda: lowest_curvature(
                self.objective,
                point,
                tolerances,
                self.probe,
                key_at(self.key, -1 - state.steps),
                refine=not self.escape,
                dense=self.solver._is_dense,
            ),
            unknown_curvature(point.x),
        )
        certificate = judge(point, tolerances, bottom)
        products = bottom.products + jnp.isnan(self.tolerances.gtol)
        state = state._replace(hessian_products=state.hessian_products + products)
        descent = descent._replace(state=state)

        curves_down = certificate.min_eigenvalue < -certificate.ctol
        # A smaller gradient will tell whether this curvature is a symmetry's or a saddle's.
        doubtful = (
            jnp.isnan(tolerances.ctol)
            & ~curves_down
            & (bottom.eigenvalue < -rounding_curvature(point.x, bottom.operator_norm))
        )
        goal = jnp.where(doubtful, point.grad_norm / 100, goal)
        left_to_solver = curves_down & (
            not self.escape and self.solver._leaves_saddles(state.memory)
        )
        goes_on = ~halted & (~arrived | doubtful | left_to_solver)

        round = _Round(
            descent,
            # The default gtol moves with the point, so it is measured again on the way down.
            jnp.where(
                jnp.isnan(self.tolerances.gtol) & ~doubtful,
                jnp.maximum(goal, point.grad_norm / 100),
                goal,
            ),
            goes_on,
            round.escapes,
            certificate,
            jnp.where(goes_on, _RUNNING, self._verdict(descent, certificate)),
        )
        if not self.escape:
            return round
        may_step = (state.steps < self.max_steps) & ~descent.unbounded & ~state.non_finite
        wanted = active & curves_down & may_step
        return when(wanted, lambda: self._escape(round, bottom.direction, wanted), round)

    def _descend(self, round: _Round) -> _Descent:
        first_step, active = round.descent.state.steps, round.status == _RUNNING

        def proceed(descent: _Descent) -> jax.Array:
            owed = round.must_step & (descent.state.steps == first_step)
            return (
                active
                & ~self._is_halted(descent)
                & (owed | ~self._has_arrived(descent, round.goal))
            )

        def step(descent: _Descent) -> _Descent:
            state = self.solver._advance(self.objective, descent.state, self.tolerances)
            return self._moved(descent, state, round.escapes, proceed(descent))

        return jax.lax.while_loop(proceed, step, round.descent)

    def _escape(self, round: _Round, direction: Vector, wanted: jax.Array) -> _Round:
        """Step along the negative curvature and restart the solver, if that lowers the value."""
        old = round.descent.state
        search = follow_negative_curvature(
            self.objective, point_of(old), direction, round.certificate.min_eigenvalue
        )
        state = self.solver._start(search.point, self.key + (round.escapes + 1).astype(jnp.uint32))
        state = state._replace(
            steps=old.steps + 1,
            evaluations=old.evaluations + search.evaluations,
            hessian_products=old.hessian_products,
        )
        escaped, escapes = search.step > 0, round.escapes + 1
        restarted = round._replace(
            descent=self._moved(round.descent, state, escapes, escaped & wanted),
            must_step=jnp.bool_(True),
            escapes=escapes,
            status=jnp.int32(_RUNNING),
        )
        return select(escaped, restarted, round)

    def _moved(
        self, descent: _Descent, state: State, escapes: jax.Array, is_real: jax.Array
    ) -> _Descent:
        size = vectors.max_abs(state.x)
        reach = jnp.maximum(descent.reach, size)
        excess = jax.tree.map(
            lambda new, old: (
                jnp.abs(new - old)
                > relative_step(new.dtype) ** 0.5 * jnp.maximum(jnp.abs(new), jnp.minimum(reach, 1))
            ),
            state.x,
            descent.state.x,
        )
        history = self.monitor.record(descent.history, state, escapes, is_real)
        return _Descent(
            state, vectors.max_abs(excess) == 0, reach, self._is_unbounded(state, size), history
        )

    def _is_unbounded(self, state: State, size: jax.Array) -> jax.Array:
        far = 1e20 if size.dtype == jnp.float64 else 1e12
        deep = float(jnp.finfo(state.value.dtype).max) ** 0.75
        fallen = self.start.value - state.value
        return (fallen > 0) & (
            (size > far * self._start_size) | ((fallen > deep) & (state.value < -deep))
        )

    @property
    def _start_size(self) -> jax.Array:
        return jnp.maximum(vectors.max_abs(self.start.x), 1)

    def _is_halted(self, descent: _Descent) -> jax.Array:
        return descent.state.done | (descent.state.steps >= self.max_steps) | descent.unbounded

    def _has_arrived(self, descent: _Descent, goal: jax.Array) -> jax.Array:
        """A given ``gtol`` is enough; the default also waits for the steps to become short."""
        state = descent.state
        at_rest = descent.settled | (state.grad_norm == 0) | ~jnp.isnan(self.tolerances.gtol)
        return (
            (state.grad_norm <= goal) & at_rest & ~jnp.asarray(self.solver._is_busy(state.memory))
        )

    def _gtol_and_goal(self, descent: _Descent) -> tuple[jax.Array, jax.Array]:
        """The gradient norm that passes, and the one to aim for while the solver can go on."""
        state = descent.state
        gtol = gradient_tolerance(self.objective, point_of(state), self.tolerances.gtol)

        # Far down an endless slope, rounding excuses any gradient. At a minimum, the gradient
        # is much smaller than it was on the way there.
        size = vectors.max_abs(state.x)
        fallen = jnp.abs(self.start.value - state.value) + self.objective.epsilon * abs(state.value)
        cap = jnp.where(size > 10 * self._start_size, 1e-3 * fallen / size, jnp.inf)
        capped = jnp.minimum(gtol, cap.astype(gtol.dtype))

        # With no step to show that x has settled, only a gradient at rounding level will do.
        rounding = 8 * self.objective.epsilon / relative_step(vectors.coarsest_dtype(state.x))
        strictness = jnp.minimum(descent.reach, 1) * jnp.where(
            state.steps == 0, min(rounding, 1), 1
        )
        is_default = jnp.isnan(self.tolerances.gtol)
        return select(is_default, (capped, capped * strictness.astype(gtol.dtype)), (gtol, gtol))

    def _verdict(self, descent: _Descent, certificate: Certificate) -> jax.Array:
        state = descent.state
        verdicts = {
            Status.UNBOUNDED: descent.unbounded & ~certificate.is_stationary,
            Status.SADDLE: certificate.is_saddle,
            Status.CONVERGED: certificate.is_stationary & jnp.isfinite(certificate.min_eigenvalue),
            Status.NON_FINITE: state.non_finite | certificate.is_stationary,
            Status.STALLED: state.done,
        }
        status = jnp.int32(Status.MAX_STEPS)
        for verdict, holds in reversed(verdicts.items()):
            status = jnp.where(holds, jnp.int32(verdict), status)
        return status
