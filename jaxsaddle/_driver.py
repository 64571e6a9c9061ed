"""The one loop: run a solver to a stationary point, certify it, and leave it if it is a saddle.

The inner loop only steps. Tolerances, certificates and escapes are rare and costly, so they
belong to the outer loop. Each outer round ends the solve or is followed by a step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._certificate import Probe, judge, lowest_curvature, unknown_curvature
from jaxsaddle._control import select, when
from jaxsaddle._keys import key_at
from jaxsaddle._line_search import follow_negative_curvature
from jaxsaddle._monitor import Monitor
from jaxsaddle._objective import Objective, Point
from jaxsaddle._solution import Certificate, History, Solution, Status
from jaxsaddle._solvers._base import Solver, State, point_of
from jaxsaddle._tolerances import (
    Journey,
    Tolerances,
    gradient_target,
    is_short,
    rounding_curvature,
)
from jaxsaddle._unbounded import has_run_away, will_run_away
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._spectrum import Bottom

_RUNNING = -1
_RECHECK = 100  # The default gtol is measured again once the gradient changes by this factor.


class _Descent(NamedTuple):
    """The inner loop's state.

    Attributes:
        short_steps: The latest steps in a row that were short next to the variables.
        reach: The largest variable so far, the scale of a problem that lives below 1.
        unbounded: The function has fallen too far to have a minimum.
    """

    state: State
    short_steps: jax.Array
    reach: jax.Array
    unbounded: jax.Array
    history: History | None


class _Round(NamedTuple):
    """The outer loop's state.

    Attributes:
        goal: The gradient norm at which the next descent pauses.
        must_step: That descent takes a step even if it starts there.
    """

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
        reach, history = vectors.max_abs(start.x), self.monitor.begin(state)
        descent = _Descent(state, jnp.int32(self._steps_to_settle), reach, no, history)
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
        active = round.status == _RUNNING  # In a batch, finished members run along.
        round = self._examine(self._descend(round, active), round.escapes, active)
        if not self.escape:
            return round
        state, unbounded = round.descent.state, round.descent.unbounded
        may_step = (state.steps < self.max_steps) & ~unbounded & ~state.non_finite
        wanted = active & _curves_down(round.certificate) & may_step
        return when(wanted, lambda: self._escape(round, wanted), round)

    def _examine(self, descent: _Descent, escapes: jax.Array, active: jax.Array) -> _Round:
        """Certify the point where a descent paused, and decide whether the solver goes on."""
        state, point = descent.state, point_of(descent.state)
        journey = Journey(self.start, descent.reach, state.steps > 0, self.solver._is_dense)
        target = gradient_target(self.objective, point, self.tolerances.gtol, journey)
        tolerances = self.tolerances._replace(gtol=target.gtol)
        arrived, halted = self._has_arrived(descent, target.goal), self._is_halted(descent)

        bottom = when(
            active & (arrived | halted) & point.is_finite,
            lambda: self._lowest_curvature(point, tolerances, state.steps),
            unknown_curvature(point.x),
        )
        certificate = judge(point, tolerances, bottom)
        products = state.hessian_products + target.products + bottom.products

        # A smaller gradient will tell whether this curvature is a symmetry's or a saddle's.
        negative = bottom.eigenvalue < -rounding_curvature(point.x, bottom.operator_norm)
        doubtful = jnp.isnan(tolerances.ctol) & negative & ~_curves_down(certificate)
        own_escape = not self.escape and self.solver._leaves_saddles(state.memory)
        goes_on = ~halted & (~arrived | doubtful | (_curves_down(certificate) & own_escape))

        recheck = point.grad_norm / _RECHECK
        is_default = jnp.isnan(self.tolerances.gtol)
        goal = jnp.where(is_default, jnp.fmax(target.goal, recheck), target.goal)
        return _Round(
            descent._replace(state=state._replace(hessian_products=products)),
            goal=jnp.where(doubtful, recheck, goal),
            must_step=goes_on,
            escapes=escapes,
            certificate=certificate,
            status=jnp.where(goes_on, _RUNNING, _verdict(descent, certificate)),
        )

    def _descend(self, round: _Round, active: jax.Array) -> _Descent:
        def proceed(descent: _Descent) -> jax.Array:
            owed = round.must_step & (descent.state.steps == round.descent.state.steps)
            risen = descent.state.grad_norm > _RECHECK * round.certificate.grad_norm
            outdated = risen & jnp.isnan(self.tolerances.gtol)
            wanted = owed | ~(self._has_arrived(descent, round.goal) | outdated)
            return active & wanted & ~self._is_halted(descent)

        def step(descent: _Descent) -> _Descent:
            state = self.solver._advance(self.objective, descent.state, self.tolerances)
            return self._moved(descent, state, round.escapes, proceed(descent))

        return jax.lax.while_loop(proceed, step, round.descent)

    def _lowest_curvature(self, point: Point, tolerances: Tolerances, steps: jax.Array) -> Bottom:
        key = key_at(self.key, ~steps)  # Solvers number their draws from zero up.
        refine, dense = not self.escape, self.solver._is_dense
        return lowest_curvature(
            self.objective, point, tolerances, self.probe, key, refine=refine, dense=dense
        )

    def _escape(self, round: _Round, wanted: jax.Array) -> _Round:
        """Step along the negative curvature and restart the solver, if that lowers the value."""
        old, curvature = round.descent.state, round.certificate.min_eigenvalue
        direction = round.certificate.direction
        search = follow_negative_curvature(self.objective, point_of(old), direction, curvature)
        escaped, escapes = search.step > 0, round.escapes + 1
        state = self.solver._start(search.point, self.key + escapes.astype(jnp.uint32))._replace(
            steps=old.steps + 1,
            evaluations=old.evaluations + search.evaluations,
            hessian_products=old.hessian_products,
        )
        restarted = round._replace(
            descent=self._moved(round.descent, state, escapes, escaped & wanted),
            must_step=jnp.bool_(True),
            escapes=escapes,
            status=jnp.int32(_RUNNING),
        )
        return select(escaped, restarted, round)

    def _moved(
        self, before: _Descent, state: State, escapes: jax.Array, real: jax.Array
    ) -> _Descent:
        point, step = point_of(state), vectors.difference(state.x, before.state.x)
        reach = jnp.maximum(before.reach, vectors.max_abs(point.x))
        unbounded = has_run_away(self.start, point.x, point.value)
        if not self.solver._lengthens_steps:
            unbounded |= will_run_away(self.objective, self.start, point, step, state.steps)
        history = self.monitor.record(before.history, state, escapes, real)
        short_steps = jnp.where(is_short(step, point.x, reach), before.short_steps + 1, 0)
        return _Descent(state, short_steps, reach, unbounded, history)

    @property
    def _steps_to_settle(self) -> int:
        """In a curved valley, one short Newton step may only be the drop to its floor.

        For other solvers, ``gradient_target`` estimates the next Newton step.
        """
        return 2 if self.solver._is_dense else 1

    def _is_halted(self, descent: _Descent) -> jax.Array:
        return descent.state.done | (descent.state.steps >= self.max_steps) | descent.unbounded

    def _has_arrived(self, descent: _Descent, goal: jax.Array) -> jax.Array:
        """A given ``gtol`` is enough; the default also waits for the steps to become short."""
        state, settled = descent.state, descent.short_steps >= self._steps_to_settle
        at_rest = settled | (state.grad_norm == 0) | ~jnp.isnan(self.tolerances.gtol)
        busy = jnp.asarray(self.solver._is_busy(state.memory))
        return (state.grad_norm <= goal) & at_rest & ~busy


def _curves_down(certificate: Certificate) -> jax.Array:
    """Unlike ``is_saddle``, this also holds where a solver stalls short of ``gtol``."""
    return certificate.min_eigenvalue < -certificate.ctol


def _verdict(descent: _Descent, certificate: Certificate) -> jax.Array:
    in_order = {
        Status.UNBOUNDED: descent.unbounded & ~certificate.is_stationary,
        Status.SADDLE: certificate.is_saddle,
        Status.CONVERGED: certificate.is_stationary & jnp.isfinite(certificate.min_eigenvalue),
        Status.NON_FINITE: descent.state.non_finite | certificate.is_stationary,
        Status.STALLED: descent.state.done,
    }
    status = jnp.int32(Status.MAX_STEPS)
    for verdict, holds in reversed(in_order.items()):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
