"""The search for a saddle of a chosen index.

    local model -> facts -> index test, if it looks right -> decide -> step

An attempt with a guide pushes along it and relaxes across it, until that path curves down. Without
one, it climbs the lowest modes. An attempt that gets lost is followed by another from the start.
Relaxing can slide into a valley that has no saddle, so every other attempt along the user's
direction goes straight.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxsaddle._engine import Array, either, in_turn, loop, when, xp
from jaxsaddle._function import Point
from jaxsaddle._landscape._decide import Action, Course, decide
from jaxsaddle._landscape._examination import Facts, examine
from jaxsaddle._landscape._index_test import index_test, untested
from jaxsaddle._landscape._local_model import LocalModel, Memory, Surface, Tangents, updated
from jaxsaddle._landscape._saddle_report import Ending, ending_at, saddle_outcome
from jaxsaddle._landscape._uphill_step import Heading, Lengths, Trial, has_collapsed, next_point
from jaxsaddle._results._counts import Counts
from jaxsaddle._solve._monitor import Record
from jaxsaddle._solve._pipeline import Options
from jaxsaddle._solve._stage import Outcome, Task
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_at
from jaxsaddle.linalg._vectors import Vector

_ATTEMPTS = 6
_PATIENCE = 60  # Turns for each of the first two attempts. It doubles for each later pair.
_TRIALS = 40
_REVERSAL = -0.7  # A cosine.
_LAG = 32  # The most by which the remembered decrement exceeds the last one.


class Hints(NamedTuple):
    """What the user knows of the way. The ``direction`` is flat, and zero if there is none."""

    direction: Array
    tangents: Tangents | None


class _Attempt(NamedTuple):
    """One way from the start.

    Attributes:
        step: The last one, as a balanced unit vector.
        decrement: Newton's before the last trial, or inf if the radius cut that short.
    """

    point: Point
    memory: Memory
    guide: Array
    step: Array
    lengths: Lengths
    decrement: Array
    turns: Array


class _Search(NamedTuple):
    attempt: _Attempt
    restarts: Array
    counts: Counts
    record: Record
    ending: Ending


@dataclasses.dataclass(frozen=True)
class SaddleSearch:
    """The stages of a solve, as the pipeline runs them."""

    index: int

    def __call__(self, task: Task, x0: Vector, options: Options) -> Outcome:
        surface = Surface(task.objective, x0, options.hints.tangents)

        def search() -> _Search:
            start = surface.at(vectors.flatten(x0)[0])
            driver = _Driver(task, surface, self.index, start, options.hints.direction)
            first = driver.first((options.earlier or Counts.none()).plus(1, 0))
            return loop(lambda last: last.ending.action < Action.FOUND, driver.advance, first)

        attempt, _, counts, record, ending = in_turn(search)
        return saddle_outcome(task, surface, attempt.point, ending, counts, record)


class _Driver:
    def __init__(
        self, task: Task, surface: Surface, index: int, start: Point, direction: Array
    ) -> None:
        self._task, self._surface, self._index, self._start = task, surface, index, start
        self._direction = vectors.normalize(direction.astype(start.x.dtype))

    def first(self, counts: Counts) -> _Search:
        record = self._task.monitor.begin(self._surface.shaped_point(self._start))
        attempt = self._attempt(self._direction)
        return _Search(attempt, xp.int32(0), counts, record, Ending.none(attempt.memory))

    def _attempt(self, guide: Array) -> _Attempt:
        x, zero = self._start.x, xp.zeros((), self._start.x.dtype)
        rows = len(x) if self._surface.is_dense else self._index + 1
        memory = Memory(
            xp.full_like(x, math.inf), xp.zeros((rows, len(x)), x.dtype), xp.bool_(False)
        )
        lengths = Lengths(zero, zero, zero)
        return _Attempt(
            self._start, memory, guide, xp.zeros_like(x), lengths, zero + math.inf, xp.int32(0)
        )

    def advance(self, last: _Search) -> _Search:
        task, surface, index, attempt = self._task, self._surface, self._index, last.attempt
        seed, gtol = seed_at(task.settings.key, last.counts.steps), task.settings.tolerances.gtol
        model = LocalModel(surface, attempt.point, attempt.memory, attempt.guide, seed)
        kept = attempt.lengths.converted(attempt.memory.weights, model.weights)
        lengths = either(attempt.turns == 0, lambda: Lengths.at_start(model), kept)
        attempt = attempt._replace(lengths=lengths, memory=model.memory)
        facts, heading, products = examine(
            task.objective, model, index, gtol, lengths, attempt.decrement, seed
        )
        counts = last.counts.plus(0, model.products + products)

        limits = facts.decrement, facts.floor, task.settings
        test = when(
            facts.looks_like(index) & facts.is_fresh,
            lambda: index_test(surface.after(counts.evaluations), model, index, *limits),
            untested(),
        )
        counts = counts.plus(test.evaluations, test.products)
        course = self._course(last._replace(attempt=attempt, counts=counts), model)
        action = decide(facts, test, course, index, surface.has_symmetries)
        ending = ending_at(action, model, facts)
        search = last._replace(attempt=attempt, counts=counts, ending=ending)
        return self._noted(last, self._acted(search, model, facts, heading, seed))

    def _course(self, search: _Search, model: LocalModel) -> Course:
        attempt, restarts, counts, record, _ = search
        radius, _, longest = attempt.lengths
        is_slow = attempt.turns >= _PATIENCE * 2 ** (restarts // 2)
        return Course(
            is_stopped=record.is_stopped,
            is_at_start=attempt.turns == 0,
            has_steps=self._task.has_steps(counts, record),
            is_stuck=is_slow | has_collapsed(self._surface, model, radius, longest),
            has_attempts=restarts + 1 < _ATTEMPTS,
            goes_straight=(restarts % 2 == 1) & xp.any(self._direction != 0),
        )

    def _acted(
        self, search: _Search, model: LocalModel, facts: Facts, heading: Heading, seed: Array
    ) -> _Search:
        attempt, restarts, counts, _, ending = search
        is_straight, starts_again = (
            ending.action == each for each in (Action.GO_STRAIGHT, Action.RESTART)
        )
        # A miss here may be only rounding. The next turn will tell.
        is_doubted = facts.is_near & facts.may_have(self._index)
        trials = xp.where(is_doubted, 1, _TRIALS) * (is_straight | (ending.action == Action.STEP))
        heading = either(is_straight, lambda: heading.only_along(model.guide), heading)
        radius, _, longest = attempt.lengths
        trial = next_point(
            self._surface.after(counts.evaluations), model, heading, radius, longest, trials
        )

        has_left = is_straight & trial.is_kept & (facts.negative > self._index)
        drops_guide = has_left | (ending.action == Action.DROP_GUIDE)
        attempt = self._moved(attempt, model, facts, trial, keeps_matrix=drops_guide)
        attempt = attempt._replace(guide=xp.where(drops_guide, 0, attempt.guide))
        attempt = when(starts_again, lambda: self._attempt(self._next_guide(search, seed)), attempt)
        is_escape = trial.is_kept & facts.is_near & ~facts.may_have(self._index)
        counts = counts.plus(trial.evaluations, 0)._replace(
            steps=counts.steps + (trial.is_kept | starts_again), escapes=counts.escapes + is_escape
        )
        return search._replace(attempt=attempt, restarts=restarts + starts_again, counts=counts)

    def _moved(
        self, attempt: _Attempt, model: LocalModel, facts: Facts, trial: Trial, keeps_matrix: Array
    ) -> _Attempt:
        radius, start, longest = attempt.lengths
        was_cut = trial.is_kept & (trial.length > 0.99 * radius)
        radius = xp.where(trial.is_kept | facts.is_fresh, trial.radius, radius)
        # Steps that undo each other are too long for a curved valley, however well they go.
        step = vectors.normalize((trial.point.x - attempt.point.x) / model.weights)
        has_turned = vectors.dot(step, attempt.step) < _REVERSAL
        radius = xp.where(has_turned & ~facts.is_near, xp.minimum(radius, trial.length / 2), radius)
        longest = xp.maximum(longest, trial.length * trial.is_kept)
        memory = attempt.memory._replace(is_update=attempt.memory.is_update & keeps_matrix)
        is_due = (attempt.turns + 1) % self._surface.turns_per_hessian == 0
        if self._surface.spares_hessians and trial.is_kept and not is_due:
            memory = updated(self._surface, model, trial.point, self._index)
        # With an updated Hessian, it takes several slow steps to show that no digits are left.
        lagging = xp.clip(attempt.decrement / 2, facts.decrement, _LAG * facts.decrement)
        decrement = xp.where(was_cut, math.inf, xp.where(facts.is_fresh, facts.decrement, lagging))
        return attempt._replace(
            point=trial.point,
            memory=memory,
            step=step,
            lengths=Lengths(radius, start, longest),
            decrement=xp.where(trial.evaluations > 0, decrement, attempt.decrement),
            turns=attempt.turns + 1,
        )

    def _next_guide(self, search: _Search, seed: Array) -> Array:
        """Near the user's direction. Without one, away from the last end and at random, in turn."""
        weights = vectors.first_positive(search.attempt.memory.weights, 1)
        draw = draws.random_unit(seed, weights)
        near_given = vectors.normalize(self._direction / weights)
        near_given = near_given + xp.where(search.restarts == 0, 0, draw / 2)
        away = (self._start.x - search.attempt.point.x) / weights
        turns_round = (search.restarts % 2 == 0) & (vectors.max_abs(away) > 0)
        own = xp.where(turns_round, away, draw)
        return weights * vectors.normalize(xp.where(xp.any(self._direction != 0), near_given, own))

    def _noted(self, last: _Search, search: _Search) -> _Search:
        monitor, (steps, escapes, _, _) = self._task.monitor, search.counts
        if not monitor.watch.is_on:
            return search
        is_step = (steps > last.counts.steps) & (last.ending.action < Action.FOUND)
        point = self._surface.shaped_point(search.attempt.point)
        return search._replace(record=monitor.note(search.record, point, steps, escapes, is_step))
