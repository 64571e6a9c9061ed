"""The default with constraints: interior-point steps, and then a finish on the active set.

Each stage reads new units from its start. These rules say how the next run of steps begins, and
cannot make a point pass. Their numbers are tuned on CUTEst, power grids and trajectories.
"""

import dataclasses
import enum
from typing import NamedTuple

from jaxsaddle._constraints._active_point import ActivePoint
from jaxsaddle._constraints._balanced import Algebra, Balanced
from jaxsaddle._constraints._decide import Action, Event
from jaxsaddle._constraints._finish import Finisher
from jaxsaddle._constraints._first_guess import active_sides, estimated_multipliers
from jaxsaddle._constraints._interior_point import Ending, InteriorPoint, Start, least_weight
from jaxsaddle._constraints._iterate import Aftermath, Iterate
from jaxsaddle._constraints._progress import Tracker
from jaxsaddle._constraints._units import Scaling, scaling_at
from jaxsaddle._engine import Array, select, when_usual, xp
from jaxsaddle._function import Point
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle._verdict._runaway import has_run_away
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_of

# The weight of the barrier at a cold start, after a setback, and near a minimum.
_FIRST_WEIGHT, _RESTART_WEIGHT, _WARM_WEIGHT = 0.1, 1e-3, 1e-5
_RESTORATION = 0.1  # The share of the violation to leave. Each setback takes this share again.
_REMEMBERED_SIZE = 0.01  # Of a run's sizes, for the verdict.
_ROUNDED = 1e-5  # The error of an answer that was stored in float32.
_MOST_ARRIVALS, _MOST_VERDICTS = 2, 64
_FEW_SETBACKS, _MOST_SETBACKS = 3, 8


class _Phase(enum.IntEnum):
    """A ``COLD`` stage has no multipliers. A ``RESUMED`` run has them, and is inside its bounds."""

    COLD = 0
    WARM = 1
    RESUMED = 2
    RESTORING = 3


class _Memory(NamedTuple):
    """What one stage leaves for the next.

    Attributes:
        weight: That of the barrier for the next run, in the last run's ``scaling``.
        sides: The active set at which that run arrived.
        left: The share of its first violation that a paused restoration has left, or else 1.
        arrivals: The runs that have arrived since the last verdict.
        setbacks: The runs that were blocked, and the verdicts that found no record.
    """

    phase: Array
    weight: Array
    scaling: Scaling
    sides: Array
    left: Array
    arrivals: Array
    setbacks: Array
    verdicts: Array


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
        phase = xp.where(is_warm, xp.int32(_Phase.WARM), xp.int32(_Phase.COLD))
        weight = xp.where(is_warm, zero + _WARM_WEIGHT, zero + _FIRST_WEIGHT)
        scaling = Scaling(xp.zeros_like(iterate.x), iterate.restoring, zero)
        sides = xp.concatenate(scaling[:2])
        memory = _Memory(phase, weight, scaling, sides, zero + 1, none, none, none)
        return iterate._replace(event=xp.int32(Event.ARRIVED), memory=memory)

    def is_exhausted(self, iterate: Iterate) -> Array:
        return (iterate.memory.setbacks > _MOST_SETBACKS) | (
            iterate.memory.verdicts > _MOST_VERDICTS
        )

    def advance(self, iterate: Iterate, action: Array) -> Iterate:
        finishes, is_cold = action == Action.FINISH, iterate.memory.phase == _Phase.COLD
        problem, point = self._balanced(iterate, finishes)
        near = max(problem.epsilon**0.5, _ROUNDED)
        if not self.strict:  # It only saves steps, and takes long to compile.
            misses = point.sample.rows - problem.row_limits.clip(point.sample.rows)
            is_feasible = vectors.max_abs(misses) <= near
            point = when_usual(
                is_cold & is_feasible, lambda: estimated_multipliers(problem, point), point
            )
        progress = iterate.progress.plus(
            self.tracker.affords(iterate.progress, 1), self.algebra.products
        )
        iterate = iterate._replace(event=xp.int32(Event.UNDER_WAY), progress=progress)

        # A cold start has nothing to finish unless it is stationary.
        is_far = finishes & is_cold & ~(point.error <= near)
        descends = ((action == Action.DESCEND) | is_far) & self.tracker.has_steps(progress)
        finishes &= ~is_far
        ahead = when_usual(
            descends, lambda: self._descend(iterate, problem, point, descends), iterate
        )
        return when_usual(finishes, lambda: self._finish(iterate, problem, point, finishes), ahead)

    def _balanced(self, iterate: Iterate, finishes: Array) -> tuple[Balanced, ActivePoint]:
        user, memory = self.tracker.problem, iterate.memory
        model = self.algebra.model(iterate.x, 0 * iterate.multipliers, 1.0)
        rows = user.evaluate(iterate.x, iterate.multipliers)[1]
        # A proof must not rest on the past.
        scaling = scaling_at(user, iterate.x, memory.scaling.sizes * ~finishes, rows, model)

        # The finish of a restoration is on the violation, with the same weights for the rows.
        is_soft = finishes & (memory.phase == _Phase.RESTORING)
        scaling = scaling._replace(rows=select(is_soft, memory.scaling.rows, scaling.rows))
        excess = is_soft * user.excess(rows) / scaling.rows
        problem = Balanced(user, self.algebra, scaling, softness=vectors.max_abs(excess))
        x, multipliers = problem.from_user(iterate.x, iterate.multipliers)
        multipliers = select(is_soft, -excess * vectors.reciprocal(problem.softness), multipliers)
        sample = problem.sample(x, multipliers)
        is_known = finishes & (memory.arrivals > 0)
        sides = when_usual(
            ~is_known, lambda: active_sides(problem, sample, multipliers), memory.sides
        )
        return problem, ActivePoint.unassessed(sample, multipliers, sides, problem.balanced(model))

    def _descend(
        self, iterate: Iterate, problem: Balanced, point: ActivePoint, is_real: Array
    ) -> Iterate:
        memory, (sizes, _, height), epsilon = iterate.memory, problem.scaling, problem.epsilon
        is_restoring, steps = memory.phase == _Phase.RESTORING, iterate.progress.counts.steps
        seed = seed_of(self.settings.key + steps.astype(xp.uint32))
        # A barrier that grew with f could drive f up without end.
        shrinkage = vectors.first_positive(memory.scaling.height / height, 1)
        weight = memory.weight * xp.maximum(shrinkage, xp.sqrt(shrinkage))
        share = xp.maximum(_RESTORATION ** memory.setbacks.astype(height.dtype), epsilon**0.5)
        start = Start(
            iterate.kicked(problem.problem, sizes, seed) / sizes,
            point.model.slopes(point.multipliers)[: problem.size] * (memory.phase == _Phase.WARM),
            point.multipliers * ~is_restoring,
            xp.clip(weight, least_weight(epsilon), _FIRST_WEIGHT),
            restoration=share / memory.left * is_restoring,
            is_inside=memory.phase == _Phase.RESUMED,
        )
        method = InteriorPoint(problem, self.tracker, start, iterate.progress)
        run = method.run(is_real)
        resumes = is_restoring & (run.ending == Ending.PAUSED)

        x, multipliers = problem.to_user(run.sample.x, run.multipliers)
        end = self.start._replace(x=x, value=run.sample.value * height)
        has_fled = has_run_away(self.start, end) & ~is_restoring
        is_violated = vectors.max_abs(run.sample.rows - run.slacks) > epsilon**0.5
        is_blocked = ((run.ending == Ending.BLOCKED) | has_fled) & is_violated & ~is_restoring
        is_unbounded, is_restored = has_fled & ~is_violated, run.ending == Ending.RESTORED
        has_arrived = (run.ending == Ending.CONVERGED) | (run.ending == Ending.BLOCKED)
        has_arrived &= ~is_blocked
        phase = first_that_holds(
            {_Phase.COLD: is_restored, _Phase.RESTORING: is_blocked | is_restoring},
            otherwise=_Phase.RESUMED,
        )
        event = {Event.SETTLED: is_unbounded, Event.ARRIVED: has_arrived}
        runaway = iterate.report._replace(
            status=xp.int32(Status.UNBOUNDED), finding=xp.int32(Finding.RUNAWAY), suspects=xp.abs(x)
        )
        x = select(has_fled & is_violated, self.start.x, x)
        return iterate._replace(
            x=x,
            multipliers=xp.where(phase == _Phase.RESUMED, multipliers, 0),
            event=first_that_holds(event, otherwise=Event.UNDER_WAY),
            sizes=xp.maximum(xp.maximum(xp.abs(x), _REMEMBERED_SIZE * sizes), iterate.sizes),
            wants_chart=xp.bool_(False),
            wants_kick=xp.bool_(False),
            has_verdict=is_unbounded,
            report=select(is_unbounded, runaway, iterate.report),
            progress=run.progress,
            memory=_Memory(
                phase,
                xp.maximum(
                    run.weight, _RESTART_WEIGHT * (is_blocked | is_restored).astype(x.dtype)
                ),
                problem.scaling,
                run.sides,
                xp.where(resumes, memory.left * method.share_left(run), 1),
                memory.arrivals + has_arrived,
                memory.setbacks + (is_blocked | (run.progress.counts.steps == steps)),
                memory.verdicts,
            ),
        )

    def _finish(
        self, iterate: Iterate, problem: Balanced, start: ActivePoint, is_real: Array
    ) -> Iterate:
        memory, is_restoring = iterate.memory, iterate.memory.phase == _Phase.RESTORING
        finisher = Finisher(problem, self.tracker, self.settings, self.strict)
        end = finisher.finish(start, iterate.progress, iterate.report, is_real)

        # A kick leaves the first saddle of the violation, and each saddle of f that is a record.
        height, value = problem.scaling.height, end.point.sample.value * problem.scaling.height
        is_record = value < iterate.lowest - problem.epsilon**0.5 * height
        kicks = end.is_saddle & xp.where(is_restoring, memory.setbacks <= 2, is_record) & self.kicks
        # A large problem's verdict costs far more than another run.
        is_cheap = problem.problem.is_dense and not self.strict
        is_last = is_restoring | (memory.arrivals >= _MOST_ARRIVALS)
        is_doubtful = (end.is_stationary | is_last) if is_cheap else (end.is_stationary & is_last)
        is_doubtful &= ~(kicks | end.is_settled)

        # Steps that failed are undone. A chart reads its active set from what is left.
        held = start.holding(problem, start.sides)
        on_limits = held.held_entries(problem)[: problem.size], held.multipliers
        before = select(is_doubtful, on_limits, (start.sample.x, start.multipliers))
        stays = end.is_settled | kicks | (is_doubtful & end.is_stationary)
        stays |= ~self.tracker.has_steps(end.progress)
        after = end.point.sample.x, end.point.multipliers
        x, multipliers = problem.to_user(*select(stays, after, before))
        event = {Event.SETTLED: end.is_settled, Event.DOUBTFUL: is_doubtful}
        return iterate._replace(
            x=x,
            multipliers=multipliers * ~is_restoring,
            event=first_that_holds(event, otherwise=Event.UNDER_WAY),
            restoring=problem.scaling.rows * (is_restoring & is_doubtful),
            lowest=xp.where(
                kicks & ~is_restoring, value.astype(iterate.lowest.dtype), iterate.lowest
            ),
            is_from_chart=xp.bool_(True),
            wants_chart=is_doubtful,
            wants_kick=kicks,
            has_verdict=end.is_settled & ~is_restoring,
            report=end.report,
            progress=end.progress.escaped(kicks),
            memory=memory._replace(
                phase=first_that_holds(
                    {_Phase.WARM: ~is_restoring, _Phase.COLD: kicks}, otherwise=_Phase.RESTORING
                ),
                weight=xp.where(kicks | (memory.arrivals > 0), _WARM_WEIGHT, memory.weight),
                arrivals=memory.arrivals * ~(kicks | is_doubtful),
                setbacks=memory.setbacks + (is_restoring | (is_last & ~(kicks | is_doubtful))),
            ),
        )

    def after_verdict(self, iterate: Iterate, aftermath: Aftermath) -> Iterate:
        """Steps that keep leading back to one place give way to the verdict's own moves."""
        memory, is_restoring = iterate.memory, aftermath.is_violated & aftermath.was_restoring
        is_open, is_warm = iterate.event == Event.UNDER_WAY, iterate.has_verdict
        stays = xp.where(is_restoring, ~aftermath.escaped, memory.setbacks >= _FEW_SETBACKS)
        stays &= is_open & aftermath.moved
        zero = xp.zeros_like(memory.weight)
        return iterate._replace(
            event=xp.where(stays, xp.int32(Event.DOUBTFUL), iterate.event),
            restoring=iterate.restoring * is_restoring,
            memory=memory._replace(
                phase=xp.where(is_warm, xp.int32(_Phase.WARM), xp.int32(_Phase.COLD)),
                weight=xp.where(is_warm, zero + _WARM_WEIGHT, zero + _RESTART_WEIGHT),
                scaling=memory.scaling._replace(height=zero),
                setbacks=memory.setbacks + (is_open & ~stays & ~iterate.has_gained),
                verdicts=memory.verdicts + 1,
            ),
        )
