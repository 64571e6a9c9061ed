"""What follows from a verdict: the solver goes on, the driver moves, or the solve ends."""

import enum
from typing import NamedTuple

from jaxsaddle._engine import Array, select, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._constants import CLEAR_GAIN, MARGIN, SHORT_STEP, TAIL_STEP, UNBOUNDED_FALL
from jaxsaddle._model._tolerances import Tolerances, negligible_step
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._solve._pause import shares_of_size
from jaxsaddle._verdict._classification import first_that_holds, passes
from jaxsaddle._verdict._evidence import Evidence
from jaxsaddle._verdict._runaway import has_run_away
from jaxsaddle._verdict._stationarity import NewtonTest
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Action(enum.IntEnum):
    """With the last three, the driver moves, and restarts the solver there."""

    STOP = 0
    STOP_UNBOUNDED = 1
    CONTINUE = 2
    NEWTON_STEP = 3
    ESCAPE = 4
    RETURN_TO_START = 5


class NewtonUse(NamedTuple):
    """What Newton's step is good for.

    Attributes:
        adds_digits: It improves x, though the value cannot show it.
        is_finishing: It is too short to be worth a step of the solver before the next verdict.
    """

    adds_digits: Array
    is_finishing: Array
    is_taken: Array
    runs_away: Array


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

    def may_stop(self, test: NewtonTest) -> Array:
        """Whether the solve stops here, unless the search finds a lower point."""
        newton = self.use_of(test)
        goes_on = self.can_step & (self.is_busy | newton.adds_digits | ~test.is_stationary)
        return newton.runs_away | ~(newton.is_taken | goes_on)

    def negligible_steps_to(self, other: Point) -> Array:
        step = vectors.difference(other.x, self.point.x)
        shares = shares_of_size(self.objective, step, self.point.x, self.largest_sizes)
        return vectors.max_abs(shares) / negligible_step(self.objective.epsilon)

    def use_of(self, test: NewtonTest) -> NewtonUse:
        result, is_default = test.result, ~self.tolerances.gtol.is_given
        distance = self.negligible_steps_to(result.point)
        # An offset in the value hides the last digits of x, which the slopes still show.
        decrease, noise = test.prediction.reachable_decrease, test.prediction.noise
        gains = CLEAR_GAIN * result.gain > decrease
        has_minimum = result.is_parabola | (gains & ~result.never_rose)
        is_real = is_default & (decrease > CLEAR_GAIN * noise.of_slope)
        converges = is_real | (MARGIN * decrease < self.last_decrease)
        lacks_digits = xp.where(is_default, distance > 1, ~test.is_stationary)
        adds_digits = has_minimum & converges & lacks_digits & ~test.fell

        is_short = is_default & (distance <= SHORT_STEP)
        is_tail = (result.step >= TAIL_STEP) & result.never_rose
        is_creeping = is_default & self.has_arrived & (result.gain > CLEAR_GAIN * noise.of_all)
        is_needed = (
            self.is_done | is_creeping | is_tail | adds_digits
            if self.escape
            else self.is_done & adds_digits
        )
        may_move = self.has_steps & ~self.met_nan & ~(self.is_busy & ~self.is_done)
        helps = adds_digits | (test.fell & ~test.is_stationary)

        # With escape=False, the solver must show the fall by itself.
        has_fallen = self.start.value - self.point.value > UNBOUNDED_FALL * xp.abs(self.start.value)
        runs_away = result.ran_away & (has_fallen | self.escape)
        runs_away = (runs_away | has_run_away(self.start, self.point)) & ~test.is_stationary
        is_taken = helps & may_move & (is_short | is_needed)
        return NewtonUse(adds_digits, is_short | ~test.fell, is_taken, runs_away)


def decide(kind: Array, evidence: Evidence, context: SolveContext) -> Array:
    test, search, ctol = evidence.newton, evidence.search, context.tolerances.ctol
    newton, may_help = context.use_of(test), context.has_steps & context.escape
    # A diverging solver would only diverge again, but a start can lack just its gradient.
    escapes = may_help & search.found_lower & ~(context.met_nan & context.point.is_finite)
    escapes &= (search.lowest.gain > test.result.gain) | context.may_stop(test)

    # Under a given gtol, a smaller gradient will tell a symmetry's curvature from a saddle's.
    is_in_doubt = evidence.spectrum.is_negative & ~test.is_at_floor & (search.lowest.gain > 0)
    is_unfinished = (is_in_doubt & ~ctol.is_given) | ~passes(kind, evidence)
    by_itself = context.leaves_saddles & (not context.escape)
    tries_again = xp.where(kind == Kind.SADDLE, xp.bool_(by_itself), is_unfinished)
    tries_again &= context.can_step & evidence.spectrum.is_known

    slack = xp.where(context.met_nan, 0, test.allowed_decrease)
    is_above_start = context.point.value > context.start.value + slack
    return first_that_holds(
        {
            Action.STOP_UNBOUNDED: newton.runs_away | (escapes & search.lowest.ran_away),
            Action.NEWTON_STEP: newton.is_taken & ~escapes,
            Action.RETURN_TO_START: may_help
            & is_above_start
            & context.may_stop(test)
            & ~tries_again,
            Action.ESCAPE: escapes,
            Action.CONTINUE: tries_again | ~context.may_stop(test),
        },
        otherwise=Action.STOP,
    )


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
            Status.CONVERGED: passes(kind, evidence),
            Status.NON_FINITE: context.met_nan | lacks_curvature,
            Status.STALLED: context.is_done & context.has_steps,
        },
        otherwise=Status.MAX_STEPS,
    )
