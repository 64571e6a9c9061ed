"""A primal-dual interior-point method with a filter, after Wächter and Biegler (2006).

Each step is Newton's for the barrier problem ``min f − μ Σ log(gaps)`` subject to ``c(x) = s``:

1. Lower μ once that problem is nearly solved.
2. Shift the Hessian until the KKT system is definite, and solve it.
3. Go as far as the limits and the filter allow.
4. Move the multipliers.

Restoration takes the same steps, with the squared violation in the place of f and of the rows.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._constraints._balanced import Balanced, Diagonal, Sample
from jaxsaddle._constraints._filter import Filter, Merit, filter_search
from jaxsaddle._constraints._problem import Model
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._engine import Array, either, loop, select, when, xp
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _vectors as vectors

FIRST_BARRIER = 0.1
_PUSH = 1e-2  # Of an entry's size or range. A start keeps this far from its limits.
_CENTRED = 10  # Times μ: the error at which a barrier problem counts as solved.
_DUAL_SPREAD = 1e10  # A limit's multiplier stays within this factor of μ / gap.
_LARGE_MULTIPLIERS = 10  # Beyond this mean, errors are measured against it.
_MOST_STEPS = 60  # Then the units are renewed.
_MOST_GROWTH = 100  # So they are once a variable has moved this many times its size.
_PLAIN = 0.1
_RESET = 0.1
_PULL = 10
_RD = 100
_DAMPING = 1e-4  # Of the error. This least shift keeps steps along flat directions short.


def least_barrier(epsilon: float) -> float:
    return epsilon**0.8 / _CENTRED


class Ending(enum.IntEnum):
    NONE = 0
    CONVERGED = 1
    RESTORED = 2
    BLOCKED = 3
    PAUSED = 4


class Iterate(NamedTuple):
    """``duals`` are the multipliers of each entry's lower and upper limit.

    Attributes:
        shift: The last one that the Hessian needed.
        sides: Once it has ended, −1 or 1 for an entry that heads for its lower or upper limit.
    """

    sample: Sample
    slacks: Array
    multipliers: Array
    duals: Array
    barrier: Array
    shift: Array
    filter: Filter
    sides: Array
    ending: Array
    progress: Progress

    @property
    def entries(self) -> Array:
        return xp.concatenate([self.sample.x, self.slacks])


class _Direction(NamedTuple):
    entries: Array
    multipliers: Array


class _Limits:
    """Those that get a barrier, with the lower ones in row 0 and the upper ones in row 1."""

    def __init__(self, problem: Balanced) -> None:
        limits, self._box = xp.stack(problem.limits), problem.limits
        self.exist = (xp.abs(limits) < math.inf) & ~problem.is_fixed
        self._places = xp.where(self.exist, limits, 0)
        self.inward = self.exist * xp.asarray([[1], [-1]], limits.dtype)
        self.roundings = problem.epsilon * xp.abs(self._places) + ~self.exist

    def gaps(self, entries: Array) -> Array:
        """They are 1 where there is no limit, and never less than its rounding."""
        return xp.maximum(self.inward * (entries - self._places), self.roundings)

    def net(self, forces: Array) -> Array:
        return xp.sum(self.inward * forces, axis=0)

    def pushed(self, entries: Array, slopes: Array, barrier: Array) -> Array:
        """Inside, but only to the central path where a slope presses on the limit."""
        lower, upper = self._box
        push = xp.minimum(xp.sqrt(barrier), _PUSH) * xp.minimum(upper - lower, 1)
        gaps = push / (1 + xp.maximum(self.inward * slopes, 0) * push / barrier)
        return xp.clip(entries, lower + gaps[0], upper - gaps[1])


def _longest(values: Array, changes: Array, barrier: Array, epsilon: float) -> Array:
    """The fraction-to-the-boundary rule."""
    fraction = 1 - xp.clip(barrier, 100 * epsilon, 0.01)
    return 1 / xp.maximum(xp.max(-changes / values) / fraction, 1)


class InteriorPoint:
    """A run from ``x``, where the Lagrangian has these ``slopes`` in the variables.

    A positive ``restoration`` makes it minimise the violation, until only that share is left.
    """

    def __init__(
        self,
        problem: Balanced,
        tracker: Tracker,
        restoration: Array,
        x: Array,
        slopes: Array,
        multipliers: Array,
        barrier: Array,
        progress: Progress,
    ) -> None:
        self._problem, self._tracker, self._restoration = problem, tracker, restoration
        self._limits = limits = _Limits(problem)
        self._is_restoring, size = restoration > 0, problem.size
        slopes = xp.concatenate([slopes, multipliers])
        x = limits.pushed(xp.concatenate([x, multipliers]), slopes, barrier)[:size]
        sample = problem.sample(x, multipliers)
        slacks = limits.pushed(xp.concatenate([x, sample.rows]), slopes, barrier)[size:]
        entries = xp.concatenate([x, self._reset(slacks, sample.rows)])
        gaps, misses = limits.gaps(entries), sample.rows - entries[size:]
        duals = limits.exist * barrier / gaps
        multipliers = xp.where(multipliers == 0, limits.net(duals)[size:], multipliers)

        # A linear term gives the barrier of a single limit a minimum.
        self._pull = (limits.exist & ~limits.exist[::-1]) / (
            xp.where(self._is_restoring, 1, _PULL) * (gaps + 1)
        )
        self._violation = xp.sum(xp.abs(misses))
        self._weight = vectors.reciprocal(vectors.max_abs(misses))
        self._first = Iterate(
            sample,
            entries[size:],
            multipliers,
            duals,
            barrier,
            xp.zeros_like(barrier),
            Filter.empty(self._violation),
            xp.zeros_like(entries),
            xp.int32(Ending.NONE),
            progress,
        )

    def run(self, is_active: Array) -> Iterate:
        first = self._first._replace(ending=xp.int32(Ending.PAUSED * ~is_active))
        return loop(lambda last: last.ending == Ending.NONE, self._step, first)

    def _step(self, last: Iterate) -> Iterate:
        problem, limits, is_restoring = self._problem, self._limits, self._is_restoring
        sample, entries, duals = last.sample, last.entries, last.duals
        gaps, misses = limits.gaps(entries), sample.rows - last.slacks
        multipliers = xp.where(is_restoring, -self._weight * misses, last.multipliers)
        share = xp.asarray(~is_restoring, misses.dtype)
        model = problem.model(sample.x, multipliers, share)
        slopes = model.slopes(multipliers, share)

        noise = 4 * problem.epsilon * model.term_sizes(sample.x, multipliers)
        error_at = self._error(slopes, share * misses, gaps, multipliers, duals, noise)
        noise = noise[problem.size :] + 4 * problem.epsilon * xp.abs(sample.rows)
        error, barrier = error_at(0 * last.barrier), last.barrier
        lower = xp.maximum(xp.minimum(barrier / 5, barrier**1.5), least_barrier(problem.epsilon))
        barrier = xp.where(error_at(barrier) <= _CENTRED * barrier, lower, barrier)
        last = last._replace(
            filter=either(barrier < last.barrier, last.filter.cleared, last.filter)
        )

        stiffness = xp.sum(duals / gaps, axis=0)
        damping = xp.where(is_restoring, _RD, 1) * _DAMPING * xp.minimum(error, 1)
        newton, shift, is_definite = self._newton(model, stiffness, damping, last.shift)
        sides, is_plain = when(
            error <= problem.epsilon**0.5,
            lambda: self._heading(newton(-slopes, share * misses), gaps),
            (-limits.net(duals > gaps), xp.bool_(False)),
        )
        has_converged = is_plain | (error <= _CENTRED * least_barrier(problem.epsilon))
        forces = limits.net(barrier * (1 / gaps - self._pull))
        direction = newton(forces - slopes, share * misses)
        changes = limits.inward * direction.entries

        def room(direction: _Direction) -> Array:
            return _longest(gaps, limits.inward * direction.entries, barrier, problem.epsilon)

        def trial(move: Array) -> tuple[tuple[Sample, Array], Merit]:
            ahead = problem.limits.clip(entries + move)
            sample = problem.sample(ahead[: problem.size], multipliers)
            slacks = self._reset(ahead[problem.size :], sample.rows)
            return (sample, slacks), self._merit(sample, slacks, barrier, noise)

        def corrected(length: Array, reached: tuple[Sample, Array]) -> Array:
            """The second-order correction also removes the violation that a trial met."""
            again = newton(
                forces - slopes, share * (length * misses + reached[0].rows - reached[1])
            )
            return room(again) * again.entries

        own_slopes = xp.where(is_restoring, slopes, model.slopes(0 * multipliers))
        is_sound = is_definite & sample.is_finite
        search = filter_search(
            last.filter,
            self._merit(sample, last.slacks, barrier, noise),
            slope=vectors.dot(own_slopes - forces, direction.entries),
            rounding=10 * problem.epsilon * vectors.dot(xp.abs(own_slopes), xp.abs(entries)),
            direction=direction.entries,
            longest=room(direction),
            trial=trial,
            corrected=corrected,
            start=(sample, last.slacks),
            is_active=is_sound & ~has_converged & self._tracker.has_steps(last.progress),
        )

        sample, slacks = search.point
        multipliers = multipliers + search.length * direction.multipliers
        dual_changes = limits.exist * (barrier - duals * (gaps + changes)) / gaps
        length = _longest(duals + ~limits.exist, dual_changes, barrier, problem.epsilon)
        central = limits.exist * barrier / limits.gaps(xp.concatenate([sample.x, slacks]))
        duals = xp.clip(
            duals + length * dual_changes, central / _DUAL_SPREAD, central * _DUAL_SPREAD
        )

        progress = last.progress.plus(search.evaluations, problem.algebra.products)
        moves = search.is_accepted & (last.ending == Ending.NONE)
        progress = self._tracker.stepped(progress, *problem.to_user(sample.x, multipliers), moves)
        steps = progress.counts.steps - self._first.progress.counts.steps
        violation = xp.sum(xp.abs(sample.rows - slacks))
        is_long, first = steps >= _MOST_STEPS, self._first
        has_gained = (violation < self._violation / 2) | (barrier < first.barrier)
        has_gained |= (share * (first.sample.value - sample.value) > 1) & (
            violation <= self._violation + 1
        )
        is_stale = (is_long & has_gained) | (
            vectors.max_abs(sample.x - first.sample.x) > _MOST_GROWTH
        )
        is_stale |= (
            share * vectors.max_abs(model.grad * ~problem.is_fixed[: problem.size]) > _MOST_GROWTH
        )
        ending = first_that_holds(
            {
                Ending.RESTORED: violation < self._restoration * self._violation,
                Ending.CONVERGED: has_converged,
                Ending.PAUSED: is_stale | ~self._tracker.has_steps(progress),
                Ending.BLOCKED: is_long | ~search.is_accepted,
            },
            otherwise=Ending.NONE,
        )
        return Iterate(
            sample,
            slacks,
            select(moves, multipliers, last.multipliers),
            duals,
            barrier,
            xp.where(shift > 0, shift, last.shift),
            search.filter,
            sides,
            ending,
            progress,
        )

    def _heading(self, affine: _Direction, gaps: Array) -> tuple[Array, Array]:
        """The active set by the step for μ = 0, and whether it is plain.

        That step closes the gap of an active limit, and leaves any other as it is.
        """
        closed = -self._limits.inward * affine.entries / gaps
        is_plain = xp.all(xp.minimum(xp.abs(closed), xp.abs(closed - 1)) < _PLAIN)
        return -self._limits.net(closed > 0.5), is_plain

    def _error(
        self,
        slopes: Array,
        misses: Array,
        gaps: Array,
        multipliers: Array,
        duals: Array,
        noise: Array,
    ) -> Callable[[Array], Array]:
        """That of the optimality conditions, as a function of μ."""
        limits = self._limits
        mean = (xp.sum(xp.abs(multipliers)) + xp.sum(duals)) / len(slopes)
        scale = xp.maximum(mean / _LARGE_MULTIPLIERS, 1)
        unbalanced = xp.where(self._problem.is_fixed, 0, slopes - limits.net(duals))
        size = self._problem.size
        of_slopes = xp.max(xp.abs(unbalanced) - xp.concatenate([noise[:size], 0 * misses]))
        error = xp.maximum(of_slopes / scale, xp.max(xp.abs(misses) - noise[size:]))
        products, noise = duals * gaps, duals * limits.roundings
        return lambda barrier: xp.maximum(
            error, xp.max(xp.abs(products - barrier * limits.exist) - noise) / scale
        )

    def _newton(
        self, model: Model, stiffness: Array, damping: Array, last_shift: Array
    ) -> tuple[Callable[[Array, Array], _Direction], Array, Array]:
        """From the forces on all entries and the rows' misses to a step. It eliminates the slacks.

        Also the shift that it needed, and whether one was found.
        """
        problem, size = self._problem, self._problem.size
        least = 16 * problem.epsilon
        give = xp.where(self._is_restoring, 1 / self._weight, least)
        play = ~problem.is_fixed[size:] / xp.maximum(stiffness[size:], least**2)
        diagonal = Diagonal(~problem.is_fixed[:size], stiffness[:size], 1 / (give + play))
        factor, shift = problem.definite_factor(model, diagonal, least + damping, last_shift)
        solve = problem.solver(model, factor)

        def step(forces: Array, misses: Array) -> _Direction:
            dx, dy = solve(forces[:size], play * forces[size:] - misses)
            # Each formula loses digits where the other does not.
            by_rows = model.jacobian.times(dx) + misses + give * dy
            ds = xp.where(play < 1, play * (forces[size:] - dy), by_rows)
            return _Direction(xp.concatenate([dx, ds]), dy)

        return step, shift, factor.is_definite

    def _reset(self, slacks: Array, rows: Array) -> Array:
        """A row that is further inside than its slack is its own best slack."""
        lower, upper = self._problem.row_limits
        is_deeper = xp.minimum(rows - lower, upper - rows) > _RESET * xp.minimum(
            slacks - lower, upper - slacks
        )
        return xp.where(is_deeper & ~self._is_restoring, rows, slacks)

    def _merit(self, sample: Sample, slacks: Array, barrier: Array, noise: Array) -> Merit:
        gaps, misses = self._limits.gaps(xp.concatenate([sample.x, slacks])), sample.rows - slacks
        squares = self._weight * vectors.dot(misses, misses) / 2 + 0 * sample.value
        violation = xp.sum(xp.maximum(xp.abs(misses) - noise, 0))
        value = xp.where(self._is_restoring, squares, sample.value)
        value += barrier * xp.sum(self._pull * gaps - xp.log(gaps))
        return Merit(violation * ~self._is_restoring, value)
