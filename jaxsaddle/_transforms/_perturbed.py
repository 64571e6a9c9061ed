"""PGD's kick around any optimiser."""

import functools
from typing import Any, NamedTuple

import optax

from jaxsaddle._engine import when
from jaxsaddle._engine._checks import require_non_negative
from jaxsaddle._engine._keys import Key, key_data
from jaxsaddle._engine._settings import lenient
from jaxsaddle._moves import _kick
from jaxsaddle._tracing._layout import joined
from jaxsaddle._transforms._jump import following_jump
from jaxsaddle._transforms._wrapping import Optimizer, as_inner
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar


class PerturbedState(NamedTuple):
    """The inner optimiser's state, and ``kicks.total``, the number of kicks so far."""

    inner_state: optax.OptState
    kicks: _kick.Kicks


def perturbed(
    inner: Optimizer,
    key: Key,
    *,
    radius: Scalar = _kick.RADIUS,
    threshold: Scalar = _kick.THRESHOLD,
    interval: Scalar = _kick.INTERVAL,
) -> optax.GradientTransformationExtraArgs:
    """Add PGD's kick to the updates of ``inner`` where the gradient is small.

    The kick is uniform in a ball over all parameters, and is added after the learning rate, so
    put this last in a chain. Minibatch gradients never get small: set ``threshold=math.inf``.

    Args:
        inner: Any optax optimiser. It receives all extra arguments.
        key: An int, a typed key or a legacy key.
        radius: The radius of the ball, in parameter space.
        threshold: The gradient norm at or below which a kick is due.
        interval: The number of steps without a kick that follow each kick.

    Example:
        >>> optimizer = js.perturbed(optax.adam(1e-2), key=0)
        >>> params = jnp.zeros(3)
        >>> updates, state = optimizer.update(jnp.zeros(3), optimizer.init(params), params)
        >>> int(state.kicks.total), bool(0 < jnp.linalg.norm(updates) <= 1e-2)
        (1, True)
    """
    require_non_negative(radius=radius, threshold=threshold, interval=interval)
    wrapped, words = as_inner(inner), key_data(key)

    def init(params: optax.Params) -> PerturbedState:
        return PerturbedState(wrapped.init(params), _kick.no_kicks(words))

    def update(
        updates: optax.Updates, state: PerturbedState, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, PerturbedState]:
        grads = updates
        planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)

        with lenient():
            is_due = _kick.is_due(
                state.kicks, vectors.dot(grads, grads) ** 0.5, threshold, interval
            )
            like, split = joined(planned)
            draw = functools.partial(_kick.draw_kick, state.kicks, like, radius)
            kick = when(is_due, draw, vectors.zeros_like(like))
            taken = vectors.add_scaled(planned, 1, split(kick))
            inner_state = following_jump(inner_state, is_due, params, planned, taken, extra_args)
            return taken, PerturbedState(inner_state, _kick.one_step_later(state.kicks, is_due))

    return optax.GradientTransformationExtraArgs(init, update)


def pgd(
    learning_rate: optax.ScalarOrSchedule,
    key: Key,
    *,
    radius: Scalar = _kick.RADIUS,
    threshold: Scalar = _kick.THRESHOLD,
    interval: Scalar = _kick.INTERVAL,
) -> optax.GradientTransformationExtraArgs:
    """Perturbed gradient descent (Jin et al.): :func:`perturbed` around ``optax.sgd``."""
    require_non_negative(learning_rate=learning_rate)
    descent = optax.sgd(learning_rate)
    return perturbed(descent, key, radius=radius, threshold=threshold, interval=interval)
