"""A primal-dual interior-point method with a filter, after Wächter and Biegler (2006).

Each step is Newton's for the barrier problem ``min f − μ Σ log(gaps)`` subject to ``c(x) = s``:

1. Lower μ once that problem is nearly solved.
2. Shift the Hessian until the KKT system is definite.
3. Stop if the error is small and the active set is plain.
4. Go as far along Newton's step as the limits and the filter allow.
5. Move the multipliers.

Restoration takes the same steps, with the squared violation in the place of f and of the rows.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jaxsaddle._constraints._balanced import Balanced, Diagonal, Sample
from jaxsaddle._constraints._barrier import Barrier
from jaxsaddle._constraints._filter import Filter, Merit, filter_search
from jaxsaddle._constraints._problem import Model
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._engine import Array, either, loop, select, when_usual, xp
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle.linalg import _vectors as vectors

_CENTRED = 10  # Times μ: the error at which a barrier problem counts as solved.
_DUAL_SPREAD = 1e10  # A limit's multiplier stays within this factor of μ / gap.
_LARGE_MULTIPLIERS = 10  # Beyond this mean, errors are measured against it.
_DAMPING, _RESTORING_DAMPING = 1e-4, 1e-2  # Of the error. It keeps steps on flat ground short.
_KEPT_GAP = 0.1  # Of its slack's. A row that keeps this much is its own slack.
_MOST_STEPS = 60  # Then the units are renewed.
_MOST_GROWTH = 100  # So they are once a move or a slope is this large.


def least_weight(epsilon: float) -> float:
    return epsilon**0.8 / _CENTRED


class Ending(enum.IntEnum):
    """A run has ``PAUSED`` if it needs new units, or has no steps left."""

    NONE = 0
    CONVERGED = 1
    RESTORED = 2
    BLOCKED = 3
    PAUSED = 4


class Start(NamedTuple):
    """``slopes`` are the Lagrangian's, or zeros if those are not known.

    Attributes:
        weight: μ.
        restoration: If it is positive, minimise the violation until only this share is left.
        is_inside: x needs no push off its bounds.
    """

    x: Array
    slopes: Array
    multipliers: Array
    weight: Array
    restoration: Array
    is_inside: Array


class State(NamedTuple):
    """``duals`` are the multipliers of each entry's lower and upper limit.

    Attributes:
        shift: The last one that the Hessian needed.
        sides: −1 or 1 for an entry that heads for its lower or upper limit.
    """

    sample: Sample
    slacks: Array
    multipliers: Array
    duals: Array
    weight: Array
    shift: Array
    filter: Filter
    sides: Array
    ending: Array
    progress: Progress


class _Direction(NamedTuple):
    entries: Array
    multipliers: Array


class InteriorPoint:
    def __init__(
        self, problem: Balanced, tracker: Tracker, start: Start, progress: Progress
    ) -> None:
        self._problem, self._tracker, self._restoration = problem, tracker, start.restoration
        self._barrier = barrier = Barrier(problem)
        self._is_restoring, size, weight = start.restoration > 0, problem.size, start.weight
        slopes = xp.concatenate([start.slopes, start.multipliers])
        x = barrier.pushed(xp.concatenate([start.x, start.multipliers]), slopes, weight)[:size]
        x = select(start.is_inside, start.x, x)
        sample = problem.sample(x, start.multipliers)
        slacks = self._reset(barrier.pushed(sample.entries, slopes, weight)[size:], sample.rows)
        gaps, misses = barrier.gaps(xp.concatenate([x, slacks])), sample.rows - slacks
        duals = barrier.exist * weight / gaps
        multipliers = xp.where(start.multipliers == 0, barrier.net(duals)[size:], start.multipliers)

        # A linear term keeps an entry with a single limit from drifting off.
        self._pull = barrier.exist * (1 - barrier.exist[::-1]) / (gaps + 1)
        self._violation, self._softness = xp.sum(xp.abs(misses)), vectors.max_abs(misses)
        known, none = Filter.empty(self._violation), xp.int32(Ending.NONE)
        self._first = State(
            sample,
            slacks,
            multipliers,
            duals,
            weight,
            0 * weight,
            known,
            0 * slopes,
            none,
            progress,
        )

    def run(self, is_active: Array) -> State:
        first = self._first._replace(ending=xp.int32(Ending.PAUSED * ~is_active))
        return loop(lambda last: last.ending == Ending.NONE, self._step, first)

    def share_left(self, state: State) -> Array:
        """Of the start's violation."""
        return xp.sum(xp.abs(state.sample.rows - state.slacks)) / self._violation

    def _step(self, last: State) -> State:
        problem, barrier, is_restoring = self._problem, self._barrier, self._is_restoring
        sample, duals, epsilon, size = last.sample, last.duals, problem.epsilon, problem.size
        entries, misses = xp.concatenate([sample.x, last.slacks]), sample.rows - last.slacks
        multipliers = either(is_restoring, lambda: -misses / self._softness, last.multipliers)
        share, gaps = xp.asarray(~is_restoring, misses.dtype), barrier.gaps(entries)
        model, misses = problem.model(sample.x, multipliers, share), share * misses
        slopes = model.slopes(multipliers)
        noise = 4 * epsilon * model.term_sizes(sample.x, multipliers)

        error, centring = self._errors(last, slopes, misses, gaps, noise)
        is_centred = centring <= _CENTRED * last.weight
        lower = xp.maximum(xp.minimum(last.weight / 5, last.weight**1.5), least_weight(epsilon))
        weight = xp.where(is_centred, lower, last.weight)
        known = either(weight < last.weight, last.filter.cleared, last.filter)

        stiffness = duals / gaps
        newton, shift, is_definite = self._newton(
            model, stiffness[0] + stiffness[1], error, last.shift
        )

        sides, is_plain = when_usual(
            error <= epsilon**0.25,
            lambda: barrier.active_set(gaps, newton(-slopes, misses).entries),
            (-barrier.net(stiffness > 1), xp.bool_(False)),
        )
        has_converged = is_plain | (error <= _CENTRED * least_weight(epsilon))

        pushes = weight * barrier.net(1 / gaps - self._pull)
        direction, noise = (
            newton(pushes - slopes, misses),
            noise[size:] + 4 * epsilon * abs(sample.rows),
        )

        def room(direction: _Direction) -> Array:
            return barrier.longest_step(gaps, barrier.inward * direction.entries, weight)

        def trial(move: Array) -> tuple[tuple[Sample, Array], Merit]:
            ahead = problem.limits.clip(entries + move)
            sample = problem.sample(ahead[:size], multipliers)
            slacks = self._reset(ahead[size:], sample.rows)
            return (sample, slacks), self._merit(sample, slacks, weight, noise)

        def corrected(length: Array, reached: tuple[Sample, Array]) -> Array:
            """The second-order correction also removes the violation that a trial met."""
            again = newton(
                pushes - slopes, length * misses + share * (reached[0].rows - reached[1])
            )
            return room(again) * again.entries

        own_slopes = select(is_restoring, slopes, xp.concatenate([model.grad, 0 * misses]))
        is_active = is_definite & ~has_converged & self._tracker.has_steps(last.progress)
        search = filter_search(
            known,
            self._merit(sample, last.slacks, weight, noise),
            slope=vectors.dot(own_slopes - pushes, direction.entries),
            rounding=10 * epsilon * vectors.dot(xp.abs(own_slopes), xp.abs(entries)),
            direction=direction.entries,
            longest=room(direction),
            trial=trial,
            corrected=corrected,
            start=(sample, last.slacks),
            is_active=is_active & sample.is_finite,
            affords=lambda more: self._tracker.affords(last.progress, more),
        )

        (sample, slacks), moves = search.point, search.is_accepted & (last.ending == Ending.NONE)
        multipliers = select(
            moves, multipliers + search.length * direction.multipliers, multipliers
        )
        changes = (
            barrier.exist * weight / gaps - duals - stiffness * barrier.inward * direction.entries
        )
        duals = duals + barrier.longest_step(duals + (1 - barrier.exist), changes, weight) * changes
        central = barrier.exist * weight / barrier.gaps(xp.concatenate([sample.x, slacks]))
        duals = xp.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD)

        progress = last.progress.plus(search.evaluations, problem.algebra.products)
        progress = self._tracker.stepped(progress, *problem.to_user(sample.x, multipliers), moves)
        shift = xp.where(shift > 0, shift, last.shift)
        state = State(
            sample,
            slacks,
            multipliers,
            duals,
            weight,
            shift,
            search.filter,
            sides,
            last.ending,
            progress,
        )
        return state._replace(ending=self._ending(state, model.grad, has_converged, moves))

    def _errors(
        self, state: State, slopes: Array, misses: Array, gaps: Array, noise: Array
    ) -> tuple[Array, Array]:
        """That of the optimality conditions beyond their noise, without the barrier and with it."""
        barrier, size, duals = self._barrier, self._problem.size, state.duals
        mean = (xp.sum(xp.abs(slopes[size:])) + xp.sum(duals)) / len(slopes)
        scale = xp.maximum(mean / _LARGE_MULTIPLIERS, 1)
        unbalanced = xp.where(self._problem.is_fixed, 0, xp.abs(slopes - barrier.net(duals)))
        of_slopes = xp.maximum(xp.max(unbalanced[:size] - noise[:size]), xp.max(unbalanced[size:]))
        error = xp.maximum(of_slopes / scale, xp.max(xp.abs(misses) - noise[size:]))
        products, rounding = duals * gaps, duals * barrier.roundings
        off_centre = xp.max(xp.abs(products - state.weight * barrier.exist) - rounding)
        return xp.maximum(error, xp.max(products - rounding) / scale), xp.maximum(
            error, off_centre / scale
        )

    def _newton(
        self, model: Model, stiffness: Array, error: Array, last_shift: Array
    ) -> tuple[Callable[[Array, Array], _Direction], Array, Array]:
        """From the forces on all entries and the rows' misses to a step. It eliminates the slacks.

        Also the shift that it needed, and whether one was found.
        """
        problem, size, least = self._problem, self._problem.size, 16 * self._problem.epsilon
        give = xp.where(self._is_restoring, self._softness, least)
        play = ~problem.is_fixed[size:] / xp.maximum(stiffness[size:], least**2)
        diagonal = Diagonal(~problem.is_fixed[:size], stiffness[:size], 1 / (give + play))
        damping = xp.clip(error, 0, 1) * xp.where(self._is_restoring, _RESTORING_DAMPING, _DAMPING)
        factor, shift = problem.definite_factor(
            model, diagonal.shifted(least + damping), last_shift
        )

        def step(forces: Array, misses: Array) -> _Direction:
            dx, dy = problem.algebra.solve(
                model, factor, forces[:size], play * forces[size:] - misses
            )
            # Each formula loses digits where the other does not.
            by_rows = model.jacobian.times(dx) + misses + give * dy
            ds = xp.where(play < 1, play * (forces[size:] - dy), by_rows)
            return _Direction(xp.concatenate([dx, ds]), dy)

        return step, shift, factor.is_definite

    def _reset(self, slacks: Array, rows: Array) -> Array:
        """So the curvature of rows that are far from active adds no violation."""
        lower, upper = self._problem.row_limits
        own, of_slacks = (xp.minimum(each - lower, upper - each) for each in (rows, slacks))
        return xp.where((own > _KEPT_GAP * of_slacks) & ~self._is_restoring, rows, slacks)

    def _merit(self, sample: Sample, slacks: Array, weight: Array, noise: Array) -> Merit:
        gaps, misses = self._barrier.gaps(xp.concatenate([sample.x, slacks])), sample.rows - slacks

        def while_restoring() -> Merit:
            squares = vectors.dot(misses, misses) / self._softness / 2
            return Merit(0 * squares, xp.where(sample.is_finite, squares, xp.nan))

        usual = Merit(xp.sum(xp.maximum(xp.abs(misses) - noise, 0)), sample.value)
        violation, value = either(self._is_restoring, while_restoring, usual)
        return Merit(violation, value + weight * xp.sum(self._pull * gaps - xp.log(gaps)))

    def _ending(self, state: State, grad: Array, has_converged: Array, has_moved: Array) -> Array:
        first, sample = self._first, state.sample
        violation = xp.sum(xp.abs(sample.rows - state.slacks))
        is_long = state.progress.counts.steps - first.progress.counts.steps >= _MOST_STEPS
        has_fallen = (sample.value < first.sample.value - 1) & (violation <= self._violation + 1)
        has_gained = (violation < self._violation / 2) | (state.weight < first.weight)
        has_gained |= has_fallen & ~self._is_restoring
        slope = vectors.max_abs(grad * ~self._problem.is_fixed[: len(grad)])
        has_grown = xp.maximum(vectors.max_abs(sample.x - first.sample.x), slope) > _MOST_GROWTH
        is_stale = has_grown | (is_long & has_gained)
        return first_that_holds(
            {
                Ending.RESTORED: self.share_left(state) < self._restoration,
                Ending.CONVERGED: has_converged,
                Ending.PAUSED: is_stale | ~self._tracker.has_steps(state.progress),
                Ending.BLOCKED: is_long | ~has_moved,
            },
            otherwise=Ending.NONE,
        )
