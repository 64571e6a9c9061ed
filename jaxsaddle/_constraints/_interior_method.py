"""The default with constraints: interior-point steps, and then a finish on the active set.

Each stage reads new units from its start. These rules say how the next run of steps begins, and
cannot make a point pass.
"""

import dataclasses
from typing import NamedTuple

from jaxsaddle._constraints._active_newton import ActivePoint, held_diagonal
from jaxsaddle._constraints._balanced import Algebra, Balanced
from jaxsaddle._constraints._decide import Action, Event
from jaxsaddle._constraints._finish import Finisher, active_sides
from jaxsaddle._constraints._interior_point import (
    FIRST_BARRIER,
    Ending,
    InteriorPoint,
    least_barrier,
)
from jaxsaddle._constraints._iterate import Aftermath, Iterate
from jaxsaddle._constraints._problem import Model
from jaxsaddle._constraints._progress import Tracker
from jaxsaddle._constraints._units import scaling_at
from jaxsaddle._engine import Array, repeat, select, when, xp
from jaxsaddle._function import Point
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle._verdict._runaway import has_run_away
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_of

_WARM_BARRIER = 1e-5
_RESTORATION = 0.1  # The share of the violation to leave. Each setback takes this share again.
_LARGEST_ESTIMATE = 1e5  # Of a balanced multiplier.
_FEW_SETBACKS, _MOST_SETBACKS = 3, 8


class _Memory(NamedTuple):
    """What one stage leaves for the next.

    Attributes:
        barrier: μ for the next run, in the unit ``height`` of f.
        runs: Those that have arrived since the last verdict, or −1 before any.
        restores: The next run only seeks a feasible point.
        has_multipliers: Otherwise they are estimated first.
        sides: The active set at which the last run arrived.
        setbacks: The runs that were blocked, and the verdicts that found no record.
    """

    barrier: Array
    height: Array
    sizes: Array
    runs: Array
    restores: Array
    has_multipliers: Array
    sides: Array
    setbacks: Array


@dataclasses.dataclass(frozen=True)
class InteriorMethod:
    """With ``strict``, only a strict minimum passes. It ``kicks`` to leave a saddle by itself."""

    tracker: Tracker
    algebra: Algebra
    start: Point
    settings: VerdictSettings
    strict: bool
    kicks: bool

    def begin(self, iterate: Iterate, is_warm: Array) -> Iterate:
        """Any start may be the answer already, so the finish comes first."""
        zero, none = xp.zeros_like(iterate.last_decrease), xp.int32(0)
        barrier = xp.where(is_warm, zero + _WARM_BARRIER, zero + FIRST_BARRIER)
        sides = xp.concatenate([xp.zeros_like(iterate.x), iterate.restoring])
        memory = _Memory(
            barrier, zero, 0 * iterate.x, none - 1, xp.bool_(False), is_warm, sides, none
        )
        return iterate._replace(event=xp.int32(Event.ARRIVED), memory=memory)

    def is_exhausted(self, iterate: Iterate) -> Array:
        return iterate.memory.setbacks > _MOST_SETBACKS

    def advance(self, iterate: Iterate, action: Array) -> Iterate:
        problem, memory = self.tracker.problem, iterate.memory
        model = self.algebra.model(iterate.x, 0 * iterate.multipliers, 1.0)
        rows = problem.evaluate(iterate.x, iterate.multipliers)[1]
        # A variable that shrinks may only be crossing zero. A proof must not rest on its past.
        own = xp.maximum(xp.abs(iterate.x), _KEPT * memory.sizes * (action == Action.DESCEND))
        balanced = Balanced(problem, self.algebra, scaling_at(problem, own, rows, model))
        model, (x, multipliers) = balanced.balanced(model), balanced.from_user(*iterate[:2])
        sample = balanced.sample(x, multipliers)
        sides = active_sides(balanced, sample, multipliers)
        sides = select(memory.runs < 0, sides, memory.sides)
        multipliers = when(
            ~(memory.has_multipliers | memory.restores),
            lambda: _estimate(balanced, model, sides),
            multipliers,
        )
        iterate = iterate._replace(progress=iterate.progress.plus(1, self.algebra.products))

        # A start that is neither warm nor stationary has nothing to finish.
        slopes = model.slopes(multipliers)[: balanced.size]
        misses = sample.rows - balanced.row_limits.clip(sample.rows)
        error = vectors.max_abs(xp.concatenate([balanced.box.feasible(x, -slopes), misses]))
        is_hopeful = memory.has_multipliers | (error <= balanced.epsilon**0.5)
        finishes = (action == Action.FINISH) & is_hopeful
        descends = (action == Action.DESCEND) | ((action == Action.FINISH) & ~is_hopeful)
        descends &= self.tracker.has_steps(iterate.progress)
        ahead = when(
            descends,
            lambda: self._descend(iterate, balanced, slopes, multipliers, descends),
            iterate._replace(event=xp.int32(Event.UNDER_WAY)),
        )
        return when(
            finishes,
            lambda: self._finish(
                iterate,
                balanced,
                ActivePoint.unassessed(sample, multipliers, sides, model),
                finishes,
            ),
            ahead,
        )

    def _descend(
        self, iterate: Iterate, problem: Balanced, slopes: Array, multipliers: Array, is_real: Array
    ) -> Iterate:
        memory, (sizes, row_units, height) = iterate.memory, problem.scaling
        share = xp.maximum(
            _RESTORATION ** memory.setbacks.astype(height.dtype), problem.epsilon**0.5
        )
        barrier = memory.barrier * xp.maximum(memory.height / height, 1)
        barrier = xp.clip(barrier, least_barrier(problem.epsilon), FIRST_BARRIER)
        key = self.settings.key + iterate.progress.counts.steps.astype(xp.uint32)
        x = iterate.kicked(problem.problem, sizes, seed_of(key)) / sizes
        known = slopes * (memory.has_multipliers & ~memory.restores), multipliers * ~memory.restores
        run = InteriorPoint(
            problem,
            self.tracker,
            share * memory.restores,
            x,
            *known,
            barrier,
            iterate.progress,
        ).run(is_real)

        x, multipliers = problem.to_user(run.sample.x, run.multipliers)
        is_violated = vectors.max_abs(run.sample.rows - run.slacks) > problem.epsilon**0.5
        end = self.start._replace(x=x, value=run.sample.value * height)
        has_fled = has_run_away(self.start, end)
        is_over = (run.ending == Ending.CONVERGED) | (run.ending == Ending.BLOCKED)
        is_stuck = memory.restores & is_over
        is_blocked = ~memory.restores & is_violated & ((run.ending == Ending.BLOCKED) | has_fled)
        is_restored = run.ending == Ending.RESTORED
        has_arrived = ~memory.restores & is_over & ~is_blocked
        kicks = is_stuck & self.kicks & (memory.setbacks == 1)
        is_doubtful, is_unbounded = is_stuck & ~kicks, has_fled & ~is_blocked & ~memory.restores
        is_idle = run.progress.counts.steps == iterate.progress.counts.steps
        starts_afresh = is_blocked | is_restored | is_stuck
        event = {
            Event.SETTLED: is_unbounded,
            Event.DOUBTFUL: is_doubtful,
            Event.ARRIVED: has_arrived,
        }
        runaway = iterate.report._replace(
            status=xp.int32(Status.UNBOUNDED), finding=xp.int32(Finding.RUNAWAY), suspects=xp.abs(x)
        )
        x = select(has_fled & is_blocked, self.start.x, x)
        return iterate._replace(
            x=x,
            multipliers=xp.where(starts_afresh | memory.restores, 0, multipliers),
            event=first_that_holds(event, otherwise=Event.UNDER_WAY),
            sizes=xp.maximum(xp.abs(x), xp.maximum(iterate.sizes, _KEPT2 * sizes)),
            restoring=xp.where(is_stuck & ~kicks, row_units, 0),
            is_from_chart=xp.bool_(True),
            wants_chart=is_doubtful,
            wants_kick=kicks,
            has_verdict=is_unbounded,
            report=select(is_unbounded, runaway, iterate.report),
            progress=run.progress,
            memory=_Memory(
                xp.where(starts_afresh, xp.maximum(run.barrier, _RESTART), run.barrier),
                height,
                sizes,
                xp.maximum(memory.runs, 0) + has_arrived,
                restores=is_blocked | (memory.restores & ~(is_restored | is_stuck)),
                has_multipliers=~(starts_afresh | memory.restores),
                sides=run.sides * has_arrived,
                setbacks=memory.setbacks + (is_blocked | is_stuck | is_idle),
            ),
        )

    def _finish(
        self,
        iterate: Iterate,
        problem: Balanced,
        start: ActivePoint,
        is_real: Array,
    ) -> Iterate:
        memory, finisher = (
            iterate.memory,
            Finisher(problem, self.tracker, self.settings, self.strict),
        )
        end = finisher.finish(start, iterate.progress, iterate.report, is_real)
        value = end.point.sample.value * problem.scaling.height
        kicks = self.kicks & end.is_stationary & end.is_indefinite & ~end.passes
        kicks &= value < iterate.lowest - problem.epsilon**0.5 * problem.scaling.height
        may_tighten = memory.runs < 2
        is_examined = end.is_stationary & (problem.problem.is_dense and not self.strict)
        is_doubtful = ~kicks & (is_examined | ~may_tighten)
        stays = end.passes | end.is_stationary | ~self.tracker.has_steps(end.progress)
        stays &= end.passes | is_doubtful | kicks | ~self.tracker.has_steps(end.progress)

        # A chart reads its active set from the point and its multipliers.
        is_held = (start.sides != 0) | problem.is_fixed
        on_limits = (
            start.held_entries(problem)[: problem.size],
            start.multipliers * is_held[problem.size :],
        )
        back = select(is_doubtful, on_limits, (start.sample.x, start.multipliers))
        x, multipliers = problem.to_user(
            *select(stays, (end.point.sample.x, end.point.multipliers), back)
        )
        event = {Event.SETTLED: end.passes, Event.DOUBTFUL: is_doubtful}
        return iterate._replace(
            x=x,
            multipliers=multipliers,
            event=first_that_holds(event, otherwise=Event.UNDER_WAY),
            lowest=xp.where(kicks, value.astype(iterate.lowest.dtype), iterate.lowest),
            is_from_chart=xp.bool_(True),
            wants_chart=is_doubtful,
            wants_kick=kicks,
            has_verdict=end.passes,
            report=end.report,
            progress=end.progress.escaped(kicks),
            memory=memory._replace(
                barrier=xp.where(kicks | (memory.runs > 0), _WARM_BARRIER, memory.barrier),
                runs=xp.where(kicks | is_doubtful, xp.int32(0), xp.maximum(memory.runs, 0)),
                has_multipliers=xp.bool_(True),
            ),
        )

    def after_verdict(self, iterate: Iterate, aftermath: Aftermath) -> Iterate:
        """Steps that keep leading back to one place give way to the verdict's own moves."""
        memory, is_restoring = iterate.memory, aftermath.is_violated & aftermath.was_restoring
        is_open = iterate.event == Event.UNDER_WAY
        stays = aftermath.moved & xp.where(
            is_restoring, ~aftermath.escaped, memory.setbacks >= _FEW_SETBACKS
        )
        is_setback = is_open & ~stays & ~iterate.has_gained
        return iterate._replace(
            event=xp.where(is_open & stays, xp.int32(Event.DOUBTFUL), iterate.event),
            restoring=xp.where(is_restoring, iterate.restoring, 0),
            memory=memory._replace(
                barrier=xp.where(iterate.has_verdict, _WARM_BARRIER, 0 * memory.barrier + _RESTART),
                height=0 * memory.height,
                restores=xp.bool_(False),
                has_multipliers=iterate.has_verdict,
                setbacks=memory.setbacks + is_setback,
            ),
        )


_KEPT = 0.1
_KEPT2 = 1e-2
_RESTART = 1e-3


def _estimate(problem: Balanced, model: Model, sides: Array) -> Array:
    """The multipliers that leave the shortest slopes, without any of the wrong sign."""
    level = model._replace(hessian=model.hessian.scaled(0 * model.grad, 0 * model.grad))
    diagonal = held_diagonal(problem, sides, 16 * problem.epsilon).shifted(1.0)
    solve = problem.solver(level, problem.algebra.factor(level, diagonal))
    row_sides = sides[problem.size :]

    def refined(_: Array, multipliers: Array) -> Array:
        return multipliers + solve(-model.slopes(multipliers)[: problem.size], 0 * row_sides)[1]

    multipliers = repeat(0, 2, refined, xp.zeros_like(row_sides))
    is_sound = (row_sides * multipliers <= 0) & (vectors.max_abs(multipliers) <= _LARGEST_ESTIMATE)
    return xp.where(is_sound, multipliers, 0)
