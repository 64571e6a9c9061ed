"""What follows from a verdict: the solver goes on, the driver moves, or the solve ends."""

import enum
from typing import NamedTuple

from jaxsaddle._engine import Array, select, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import CLEAR_GAIN, SHORT_STEP
from jaxsaddle._model._tolerances import Tolerances
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._verdict._classification import first_that_holds, passes
from jaxsaddle._verdict._evidence import Effort, Evidence
from jaxsaddle._verdict._runaway import has_lost_slope, has_run_away
from jaxsaddle.linalg._vectors import Vector

_TAIL_STEP = 2  # On a parabola, twice Newton's step gains nothing. On a tail it gains more.
_CREEP = 1e-3  # Of the whole fall.
_UNBOUNDED_FALL = 100  # With escape=False, f must first fall by this many times its size.


class Action(enum.IntEnum):
    """With the last three, the driver moves, and restarts the solver there."""

    STOP = 0
    STOP_UNBOUNDED = 1
    CONTINUE = 2
    NEWTON_STEP = 3
    ESCAPE = 4
    RETURN_TO_START = 5


class SolveContext(NamedTuple):
    """Where a solve stands at a pause.

    Attributes:
        largest_sizes: Those of the variables so far.
        last_decrease: What the previous verdict predicted.
        escape: The driver may help the solver.
        has_arrived: The solver's steps have become negligible.
        is_done: The solver can go no further.
        met_nan: That is because it met NaN or inf.
        is_busy: It wants to go on whatever the verdict.
        leaves_saddles: It can leave a saddle by itself.
    """

    objective: Objective
    tolerances: Tolerances
    start: Point
    point: Point
    largest_sizes: Vector
    last_decrease: Array
    escape: bool
    has_steps: Array
    has_arrived: Array
    is_done: Array
    met_nan: Array
    is_busy: Array
    leaves_saddles: bool

    @property
    def can_step(self) -> Array:
        return self.has_steps & ~self.is_done

    @property
    def can_move(self) -> Array:
        """Whether the driver may take Newton's step."""
        return self.has_steps & ~self.met_nan & ~(self.is_busy & ~self.is_done)

    def effort(self, is_thorough: Array) -> Effort:
        is_bounded = ~has_run_away(self.start, self.point)
        return Effort(
            is_thorough,
            self.largest_sizes,
            self.last_decrease,
            goes_on_anyway=self.can_step & self.is_busy & is_bounded,
            goes_on_if_sloping=self.can_step & is_bounded,
            goes_on_if_falling=self.can_move & self.escape & is_bounded,
            goes_on_for_digits=self.can_move & is_bounded,
        )

    def given(self, evidence: Evidence) -> "SolveContext":
        """With no finite Hessian, as deep in a funnel, steepest descent would creep for ever."""
        test, fall = evidence.newton, self.start.value - self.point.value
        creeps = ~test.prediction.has_curvature & (test.result.gain < _CREEP * fall)
        return self._replace(is_done=self.is_done | creeps, met_nan=self.met_nan | creeps)


class Situation(NamedTuple):
    """All that :func:`decide` reads.

    Attributes:
        is_unbounded: The function falls without end, along Newton's step or along an escape.
        wants_newton_step: That step helps, and the solver would not do as well.
        wants_escape: The search has found a lower point, and the driver may go there.
        wants_steps: The solver can step, and Newton's test leaves it something to do.
        wants_retry: The solver can step, and may settle what the verdict leaves open.
        is_above_start: The value is higher than at the start, where the driver may go back.
    """

    is_unbounded: Array
    wants_newton_step: Array
    wants_escape: Array
    wants_steps: Array
    wants_retry: Array
    is_above_start: Array


def decide(situation: Situation) -> Array:
    """The :class:`Action` of the first row that holds."""
    is_unbounded, newton_step, escape, steps, retry, is_above_start = situation
    return first_that_holds(
        {
            # There is no minimum to go on to.
            Action.STOP_UNBOUNDED: is_unbounded,
            # An escape gains more, so it comes before Newton's step.
            Action.NEWTON_STEP: newton_step & ~escape,
            # The solver has done harm, and nothing else is left to try from here.
            Action.RETURN_TO_START: is_above_start & ~(newton_step | steps | retry),
            # The point is no minimum, and the solver would stay there.
            Action.ESCAPE: escape,
            # The pause came too early.
            Action.CONTINUE: steps | retry,
        },
        otherwise=Action.STOP,
    )


def situation_of(kind: Array, evidence: Evidence, context: SolveContext) -> Situation:
    test, search, ctol = evidence.newton, evidence.search, context.tolerances.ctol
    wants_newton_step = _wants_newton_step(evidence, context)
    has_work = context.is_busy | evidence.refinement.adds_digits | ~test.is_stationary
    wants_steps, may_help = context.can_step & has_work, context.has_steps & context.escape

    # With escape=False, the solver must show the fall by itself.
    start, value = context.start.value, context.point.value
    has_fallen = start - value > _UNBOUNDED_FALL * xp.abs(start)
    runs_away = test.result.ran_away & (has_fallen | context.escape)
    runs_away = (runs_away | has_run_away(context.start, context.point)) & ~test.is_stationary
    runs_away |= has_lost_slope(context.start, context.point) & (kind != Kind.STRICT_MINIMUM)

    # A diverging solver would only diverge again, but a start can lack just its gradient.
    wants_escape = may_help & search.found_lower & ~(context.met_nan & context.point.is_finite)
    wants_escape &= (search.lowest.gain > test.result.gain) | ~(wants_newton_step | wants_steps)

    # Under a given gtol, a smaller gradient will tell a symmetry's curvature from a saddle's.
    is_in_doubt = evidence.spectrum.is_negative & ~test.is_at_floor & (search.lowest.gain > 0)
    is_unfinished = (is_in_doubt & ~ctol.is_given) | (kind == Kind.NOT_STATIONARY)
    by_itself = xp.bool_(context.leaves_saddles and not context.escape)
    wants_retry = xp.where(kind == Kind.SADDLE, by_itself, is_unfinished)
    return Situation(
        is_unbounded=runs_away | (wants_escape & search.lowest.ran_away),
        wants_newton_step=wants_newton_step,
        wants_escape=wants_escape,
        wants_steps=wants_steps,
        wants_retry=wants_retry & context.can_step & evidence.spectrum.is_known,
        is_above_start=may_help
        & (value > start + xp.where(context.met_nan, 0, test.allowed_decrease)),
    )


def _is_short(evidence: Evidence, context: SolveContext) -> Array:
    return ~context.tolerances.gtol.is_given & (evidence.refinement.distance <= SHORT_STEP)


def is_finishing(evidence: Evidence, context: SolveContext) -> Array:
    """Whether Newton's step leaves too little for a step of the solver before the next verdict."""
    return _is_short(evidence, context) | ~evidence.newton.fell


def _wants_newton_step(evidence: Evidence, context: SolveContext) -> Array:
    test, adds_digits = evidence.newton, evidence.refinement.adds_digits
    is_tail = (test.result.step >= _TAIL_STEP) & test.result.never_rose
    is_creeping = ~context.tolerances.gtol.is_given & context.has_arrived
    is_creeping &= test.result.gain > CLEAR_GAIN * test.prediction.noise.of_all
    is_needed = (
        context.is_done | is_creeping | is_tail | adds_digits
        if context.escape
        else context.is_done & adds_digits
    )
    helps = adds_digits | (test.fell & ~test.is_stationary)
    return helps & context.can_move & (_is_short(evidence, context) | is_needed)


def target_of(action: Array, evidence: Evidence, context: SolveContext) -> Point:
    lower = select(
        action == Action.ESCAPE, evidence.search.lowest.point, evidence.newton.result.point
    )
    return select(action == Action.RETURN_TO_START, context.start, lower)


def status_of(action: Array, kind: Array, evidence: Evidence, context: SolveContext) -> Array:
    lacks_curvature = evidence.newton.is_stationary & ~evidence.spectrum.is_known
    return first_that_holds(
        {
            Status.UNBOUNDED: action == Action.STOP_UNBOUNDED,
            Status.SADDLE: kind == Kind.SADDLE,
            Status.CONVERGED: passes(kind),
            Status.NON_FINITE: context.met_nan | lacks_curvature,
            Status.STALLED: (context.is_done & context.has_steps) | (kind == Kind.UNPROVED),
        },
        otherwise=Status.MAX_STEPS,
    )
