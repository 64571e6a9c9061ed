"""Perturbed gradient descent: Algorithms 2 and 3 of Jin, Ge, Netrapalli, Kakade and Jordan."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxsaddle._checks import require_non_negative, require_positive
from jaxsaddle._engine import Array, select, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._tolerances import Tolerance, Tolerances
from jaxsaddle._solvers._base import Move, Solver
from jaxsaddle._transforms import _kick
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar


class _Settings(NamedTuple):
    learning_rate: Scalar
    radius: Scalar
    threshold: Scalar
    min_decrease: Scalar
    interval: Scalar
    local_learning_rate: Scalar | None


class _Memory(NamedTuple):
    kicks: _kick.Kicks
    remembered: Point
    returned: Array  # Algorithm 2 has ended, and local improvement has begun.


class _PerturbedDescent(Solver):
    _default_max_steps = 100_000
    _patience = 100

    @abc.abstractmethod
    def _settings(self, dimension: int) -> _Settings: ...

    def _first_memory(self, point: Point, key: Array) -> _Memory:
        return _Memory(_kick.no_kicks(key), point, xp.bool_(False))

    def _leaves_saddles(self, memory: _Memory) -> bool:
        return True

    def _move(self, objective: Objective, point: Point, memory: _Memory, _: Tolerances) -> Move:
        settings = self._settings(vectors.dimension(point.x))
        kicks, remembered, returned = memory

        def kicked_point() -> Point:
            kick = _kick.draw_kick(kicks, point.x, settings.radius)
            return objective.at(vectors.add_scaled(point.x, 1, kick))

        kick_now = ~returned & _kick.is_due(
            kicks, point.grad_norm, settings.threshold, settings.interval
        )
        remembered = select(kick_now, point, remembered)
        start = when(kick_now, kicked_point, point)
        kicks = _kick.one_step_later(kicks, kick_now)

        stops = settings.local_learning_rate is None
        local_rate = 0 if settings.local_learning_rate is None else settings.local_learning_rate
        learning_rate = xp.where(returned, local_rate, settings.learning_rate)
        moved = objective.at(vectors.add_scaled(start.x, -learning_rate, start.grad))

        time_is_up = (kicks.total > 0) & (kicks.age == xp.maximum(xp.floor(settings.interval), 1))
        gives_up = (
            ~returned & time_is_up & (moved.value - remembered.value > -settings.min_decrease)
        )
        # Rounding can freeze x while the gradient is still too large to call for a kick.
        frozen = (moved.grad_norm > settings.threshold) & (
            vectors.max_abs(vectors.difference(moved.x, point.x)) == 0
        )
        return Move(
            select(gives_up, remembered, moved),
            _Memory(kicks, remembered, returned | gives_up),
            done=frozen | ((returned | gives_up) & stops),
            evaluations=1 + kick_now.astype(xp.int32),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PGD(_PerturbedDescent):
    """Perturbed gradient descent with practical defaults and the paper's stopping rule.

    Where the gradient is small, it remembers the point and adds a kick. If the function has not
    fallen ``interval`` steps later, it returns to that point and goes on without kicks.

    Args:
        learning_rate: The step size η; below ``2 / ‖H‖`` for descent.
        radius: The kick is uniform in a ball of this radius.
        threshold: The gradient norm at or below which a kick is due.
        interval: The steps that an escape may take.
        min_decrease: The decrease that counts as an escape.

    Example:
        >>> solution = js.minimize(lambda x: (x**2 - 1) ** 2, 0.0, solver=js.PGD(0.1), escape=False)
        >>> round(abs(float(solution.x)), 3)
        1.0
    """

    learning_rate: Scalar
    _: dataclasses.KW_ONLY
    radius: Scalar = _kick.RADIUS
    threshold: Scalar = _kick.THRESHOLD
    interval: Scalar = _kick.INTERVAL
    min_decrease: Scalar = 1e-8

    def __post_init__(self) -> None:
        if callable(self.learning_rate):
            raise TypeError("`learning_rate` must be a number. For a schedule, use `pgd`.")
        require_positive(learning_rate=self.learning_rate)
        require_non_negative(
            radius=self.radius,
            threshold=self.threshold,
            interval=self.interval,
            min_decrease=self.min_decrease,
        )

    @staticmethod
    def published(
        smoothness: Scalar,
        hessian_lipschitz: Scalar,
        eps: Scalar,
        c: Scalar,
        delta: Scalar,
        gap: Scalar,
        local_smoothness: Scalar | None = None,
    ) -> Solver:
        """Algorithm 2 of Jin et al., with every threshold derived from the paper's constants.

        Without local improvement it promises an ε-second-order stationary point, so ``gtol`` and
        ``ctol`` then default to ε and √(ρε).

        Args:
            smoothness: The gradient's Lipschitz constant ℓ.
            hessian_lipschitz: The Hessian's Lipschitz constant ρ.
            eps: The accuracy ε.
            c: The step size times ℓ.
            delta: The probability δ of failure.
            gap: A bound Δ on ``f(x0) − min f``.
            local_smoothness: If given, Algorithm 3 follows, with steps of one over this β.
        """
        return PublishedPGD(smoothness, hessian_lipschitz, eps, c, delta, gap, local_smoothness)

    def _settings(self, dimension: int) -> _Settings:
        rate = self.learning_rate
        return _Settings(rate, self.radius, self.threshold, self.min_decrease, self.interval, rate)

    def _is_busy(self, memory: _Memory) -> Array:
        return (memory.kicks.total > 0) & ~memory.returned


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PublishedPGD(_PerturbedDescent):
    """See :meth:`PGD.published`."""

    smoothness: Scalar
    hessian_lipschitz: Scalar
    eps: Scalar
    c: Scalar
    delta: Scalar
    gap: Scalar
    local_smoothness: Scalar | None

    _takes_bounds = False

    def __post_init__(self) -> None:
        _kick.require_pgd_constants(**vars(self))

    def _settings(self, dimension: int) -> _Settings:
        _, *thresholds = _kick.pgd_thresholds(
            dimension,
            self.smoothness,
            self.hessian_lipschitz,
            self.eps,
            self.c,
            self.delta,
            self.gap,
        )
        local_rate = None if self.local_smoothness is None else 1 / self.local_smoothness
        return _Settings._make([*thresholds, local_rate])

    def _tolerances(self, requested: Tolerances) -> Tolerances:
        if self.local_smoothness is not None:
            return requested
        gtol = requested.gtol.otherwise(1.0 * self.eps)
        ctol = requested.ctol.otherwise(xp.sqrt(self.hessian_lipschitz * self.eps))
        return Tolerances(Tolerance(gtol, np.True_), Tolerance(ctol, np.True_))

    def _is_busy(self, memory: _Memory) -> Array:
        return ~memory.returned
