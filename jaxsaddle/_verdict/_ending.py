"""What follows from a verdict: the solver goes on, the driver moves, or the solve ends."""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._model._tolerances import Tolerances, negligible_step
from jaxsaddle._moves._runaway import has_run_away, pull_into_funnel
from jaxsaddle._moves._scan import Wall
from jaxsaddle._objective import Objective, Point
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._verdict._pause import shares_of_size
from jaxsaddle._verdict._rule import Verdict
from jaxsaddle._verdict._slope import MARGIN, Slope
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

RUNNING = -1
_TAIL = 16  # Newton's step could be stretched this far, and the function never rose.


class Decision(NamedTuple):
    """``status`` is ``RUNNING`` unless the solve ends.

    Attributes:
        moves: The driver moves to a lower point, and restarts the solver there.
        is_newton: That move is along Newton's step.
        is_escape: It leaves a saddle.
        goes_back: It returns to the start, which the solver has left for a higher point.
        is_finishing: It is too short to be worth a step of the solver before the next verdict.
    """

    status: Array
    moves: Array
    is_newton: Array
    is_escape: Array
    goes_back: Array
    is_finishing: Array


class _Newton(NamedTuple):
    """What Newton's step is good for."""

    sharpens: Array
    is_short: Array
    is_taken: Array
    runs_away: Array


class Situation(NamedTuple):
    """Where a solve stands at a pause.

    Attributes:
        last_promise: That of the previous verdict.
        escape: The driver may help the solver.
        is_done: The solver can go no further.
        is_broken: That is because it met NaN or inf.
        is_busy: It wants to go on whatever the verdict.
        leaves_saddles: It can leave a saddle by itself.
    """

    objective: Objective
    tolerances: Tolerances
    start: Point
    point: Point
    reach: Vector
    last_promise: Array
    escape: bool
    has_steps: Array
    is_done: Array
    is_broken: Array
    is_busy: Array
    leaves_saddles: bool

    @property
    def can_step(self) -> Array:
        return self.has_steps & ~self.is_done

    def is_last(self, slope: Slope) -> Array:
        """Whether the solve stops here, unless the other tests find a saddle."""
        newton = self._newton(slope)
        steps_on = self.can_step & (self.is_busy | newton.sharpens | ~slope.is_stationary)
        return newton.runs_away | ~(newton.is_taken | steps_on)

    def decide(self, verdict: Verdict) -> Decision:
        slope, look = verdict.slope, verdict.look
        newton, is_last = self._newton(slope), self.is_last(slope)
        # A diverging solver would only diverge again, but a start can lack just its gradient.
        may_help = self.has_steps & ~(self.is_broken & self.point.is_finite) & self.escape
        unbounded = newton.runs_away | (may_help & look.found_lower & look.lowest.ran_away)
        escapes = may_help & look.found_lower & ~unbounded

        # Under a given gtol, a smaller gradient will tell a symmetry's curvature from a saddle's.
        is_negative = verdict.spectrum.is_negative
        is_blunt = slope.promise.reachable > slope.allowed
        doubtful = is_negative & is_blunt & (look.lowest.gain > 0) & ~self.tolerances.ctol.is_given
        steps_on = xp.where(
            verdict.is_saddle, self.leaves_saddles & (not self.escape), doubtful | ~verdict.passes
        )
        steps_on &= self.can_step & ~unbounded & verdict.spectrum.is_known

        has_left = self._share(vectors.difference(self.point.x, self.start.x)) > self._negligible
        slack = xp.where(has_left | self.tolerances.gtol.is_given, slope.allowed, 0)
        goes_back = may_help & is_last & ~steps_on & (self.point.value > self.start.value + slack)

        takes_newton = newton.is_taken & ~is_last
        ends = is_last & ~(escapes | steps_on | goes_back)
        return Decision(
            xp.where(ends, self._status(verdict, unbounded), RUNNING),
            moves=takes_newton | escapes | goes_back,
            is_newton=takes_newton,
            is_escape=escapes & look.curves_down & ~goes_back,
            goes_back=goes_back,
            is_finishing=takes_newton & (newton.is_short | ~slope.fell),
        )

    def target(self, verdict: Verdict, decision: Decision) -> Point:
        lower = select(decision.is_newton, verdict.slope.trail.point, verdict.look.lowest.point)
        return select(decision.goes_back, self.start, lower)

    def diagnose(self, verdict: Verdict, status: Array) -> Diagnosis:
        slope, spectrum, look = verdict.slope, verdict.spectrum, verdict.look
        succeeded, wall = status == Status.CONVERGED, slope.trail.wall
        is_blocked = ~succeeded & ~verdict.is_stationary & (status != Status.MAX_STEPS)
        pulls, is_narrow = pull_into_funnel(self.start, self.point, verdict.weights)
        is_pinched = (is_narrow & is_blocked) | ~(spectrum.is_known | verdict.is_stationary)
        is_pulled = is_pinched & (vectors.max_abs(pulls) > 1 / 8)
        falls = slope.fell | look.found_lower
        finding = _first_that_holds(
            {
                Finding.NAN_VALUE: ~xp.isfinite(self.point.value),
                Finding.NAN_GRADIENT: ~self.point.is_finite,
                Finding.RUNAWAY: (status == Status.UNBOUNDED) | (succeeded & look.is_one_sided),
                Finding.NAN_GRADIENT_AHEAD: is_blocked & (wall == Wall.GRADIENT),
                Finding.DIVERGED: self.is_broken & ~verdict.is_stationary & ~is_pulled,
                Finding.NAN_VALUE_AHEAD: is_blocked & (wall == Wall.VALUE),
                Finding.PINCHED: is_pulled | (is_blocked & ~falls & spectrum.is_steeply_negative),
                Finding.NAN_CURVATURE: ~spectrum.is_known & ~slope.fell,
                Finding.STILL_FALLING: ~succeeded & falls,
                Finding.NONE: verdict.is_strict | verdict.is_saddle | (status == Status.MAX_STEPS),
                Finding.OPEN_CONE: succeeded & spectrum.is_cone_open,
                Finding.UNPROVED: succeeded
                & ~spectrum.is_definite
                & (spectrum.lowest > spectrum.flat),
                Finding.FLAT: succeeded,
                Finding.AT_FLOOR: slope.is_at_floor,
            },
            otherwise=Finding.ROUGH,
        )
        strides = shares_of_size(self.objective, slope.promise.step, self.point.x, self.reach)
        movers = vectors.multiply(vectors.magnitudes(slope.promise.shares), strides)
        suspects = select(verdict.is_stationary, look.suspects, movers)
        suspects = select(finding == Finding.PINCHED, pulls, suspects)
        is_nan = tree_map(lambda leaf: ~xp.isfinite(leaf), self.point.grad)
        suspects = select(self.point.is_finite, suspects, vectors.cast_like(is_nan, suspects))
        if self.objective.box is not None:
            is_broken = self.objective.box.is_broken
            finding = xp.where(
                vectors.anywhere(is_broken), xp.int32(Finding.BROKEN_BOUNDS), finding
            )
            broken = tree_map(xp.add, vectors.zeros_like(suspects), is_broken)
            suspects = select(vectors.anywhere(is_broken), broken, suspects)
        return Diagnosis(finding, tree_map(xp.nan_to_num, suspects), xp.bool_(self.escape))

    def _status(self, verdict: Verdict, unbounded: Array) -> Array:
        is_unknown = ~verdict.spectrum.is_known
        return _first_that_holds(
            {
                Status.UNBOUNDED: unbounded,
                Status.SADDLE: verdict.is_saddle,
                Status.CONVERGED: verdict.passes,
                Status.NON_FINITE: self.is_broken | (verdict.slope.is_stationary & is_unknown),
                Status.STALLED: self.is_done & self.has_steps,
            },
            otherwise=Status.MAX_STEPS,
        )

    @property
    def _negligible(self) -> float:
        return negligible_step(self.objective.epsilon)

    def _share(self, step: Vector) -> Array:
        return vectors.max_abs(shares_of_size(self.objective, step, self.point.x, self.reach))

    def _newton(self, slope: Slope) -> _Newton:
        promise, trail, is_default = slope.promise, slope.trail, ~self.tolerances.gtol.is_given
        share = self._share(vectors.difference(trail.point.x, self.point.x))
        # An offset in the value hides the last digits of x, which Newton's steps still find.
        has_bottom = trail.is_parabola | ((trail.gain > 0) & (trail.far < _TAIL))
        nears_gtol = ~is_default & (MARGIN * trail.point.grad_norm < self.point.grad_norm)
        converges = has_bottom & (nears_gtol | (MARGIN * promise.reachable < self.last_promise))
        lacks_digits = xp.where(is_default, share > self._negligible, ~slope.is_stationary)
        sharpens = converges & lacks_digits & ~slope.fell
        helps = sharpens | (slope.fell & ~slope.is_stationary)

        is_short = is_default & (share <= 100 * self._negligible)
        is_tail = (trail.step >= _TAIL) & (trail.far == math.inf)
        is_needed = (self.is_done | is_tail | sharpens) if self.escape else self.is_done & sharpens
        may_move = self.has_steps & ~self.is_broken & ~(self.is_busy & ~self.is_done)

        # A solver that is on show is not overtaken until it has plainly left the start.
        has_left = self.start.value - self.point.value > 100 * xp.abs(self.start.value)
        runs_away = trail.ran_away & (has_left | self.escape)
        runs_away = (runs_away | has_run_away(self.start, self.point)) & ~slope.is_stationary
        return _Newton(sharpens, is_short, helps & may_move & (is_short | is_needed), runs_away)


def _first_that_holds(cases: dict, otherwise: int) -> Array:
    chosen = xp.int32(otherwise)
    for case, holds in reversed(cases.items()):
        chosen = xp.where(holds, xp.int32(case), chosen)
    return chosen
