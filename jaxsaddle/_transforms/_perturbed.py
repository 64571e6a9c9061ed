"""PGD's kick around any optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._checks import require_non_negative
from jaxsaddle._engine import select
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._tracing._layout import joined, joined_mask
from jaxsaddle._transforms import _kick
from jaxsaddle._transforms._direct import branch
from jaxsaddle._transforms._jump import following_jump
from jaxsaddle._transforms._movable import Selection, after_asking, merged, movable_entries
from jaxsaddle._transforms._replicas import axes_in_doubt, on_any_device
from jaxsaddle._transforms._wrapping import Optimizer, as_inner, own_state
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.linalg._vectors import Scalar, Vector


class PerturbedState(NamedTuple):
    """The inner optimiser's state, and ``kicks.total``, the number of kicks so far."""

    inner_state: optax.OptState
    kicks: _kick.Kicks


class ScheduledPerturbedState(NamedTuple):
    """The same where ``radius`` is a schedule, with the number of updates so far."""

    inner_state: optax.OptState
    kicks: _kick.Kicks
    count: jax.Array  # type: ignore[assignment]


def perturbed(
    inner: Optimizer,
    key: Key,
    *,
    radius: optax.ScalarOrSchedule = _kick.RADIUS,
    threshold: Scalar = _kick.THRESHOLD,
    interval: Scalar = _kick.INTERVAL,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Add PGD's kick to the updates of ``inner`` where the gradient is small.

    The kick is uniform in a ball over all parameters that ``inner`` would move, and waits while it
    would move none. It is added after the learning rate, so put this last in a chain. Minibatch
    gradients never get small: set ``threshold=math.inf``.

    Args:
        inner: Any optax optimiser. It receives all extra arguments.
        key: An int, a typed key or a legacy key.
        radius: The radius of the ball, in parameter space, or a schedule.
        threshold: The gradient norm at or below which a kick is due.
        interval: The number of steps without a kick that follow each kick.
        mask: True where a kick may move the parameters: a pytree or prefix of them, or a function
            that gives one. A leaf may also be an array of booleans.

    Example:
        >>> optimizer = js.perturbed(optax.adam(1e-2), key=0)
        >>> params = jnp.zeros(3)
        >>> updates, state = optimizer.update(jnp.zeros(3), optimizer.init(params), params)
        >>> int(state.kicks.total), bool(0 < jnp.linalg.norm(updates) <= 1e-2)
        (1, True)
    """
    require_non_negative(radius=radius, threshold=threshold, interval=interval)
    wrapped, words = as_inner(inner), key_data(key)

    def init(params: optax.Params) -> Any:
        state = PerturbedState(own_state(wrapped, params), _kick.no_kicks(words))
        return ScheduledPerturbedState(*state, jnp.int32(0)) if callable(radius) else state

    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        # optax.lookahead has updates for two sets of parameters, and gradients for one.
        is_double = isinstance(params, optax.LookaheadParams)
        whole = optax.LookaheadParams(updates, updates) if is_double else updates
        chosen = Selection(mask, whole)
        grads = chosen.of(whole)
        length = radius(state.count) if callable(radius) else radius
        if callable(radius):
            state = state._replace(count=optax.safe_increment(state.count))
        if not jax.tree.leaves(grads):  # A group of optax.partition can be empty.
            planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
            return planned, state._replace(inner_state=inner_state)

        def kicked() -> tuple[Vector, jax.Array]:
            answer = movable_entries(wrapped, updates, state.inner_state, params, extra_args)
            movable = chosen.allowing(answer)
            return _kick_if_due(state.kicks, grads, movable, length, threshold, interval)

        with lenient():
            may_be_due = _may_be_due(state.kicks, grads, threshold, interval)
            may_be_due = on_any_device(may_be_due, axes_in_doubt(updates))
            kick, is_due = branch(may_be_due, kicked, lambda: _no_kick(grads))
            updates = after_asking(updates, may_be_due, is_due)
        planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
        with lenient():
            step, kicks = _with_kick(state.kicks, chosen.of(planned), kick, is_due)
            taken = merged(step, planned)
            inner_state = following_jump(inner_state, is_due, params, planned, taken, extra_args)
        return taken, state._replace(inner_state=inner_state, kicks=kicks)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _may_be_due(
    kicks: _kick.Kicks, grads: Vector, threshold: Scalar, interval: Scalar
) -> jax.Array:
    """It is not yet known which leaves are frozen, so any one with a small gradient will do."""
    squares = [vectors.dot(leaf, leaf) for leaf in jax.tree.leaves(grads) if leaf.size]
    least = jnp.sqrt(jnp.array([*squares, jnp.inf]).min())
    return _kick.is_due(kicks, least, threshold, interval)


@jax.jit
def _kick_if_due(
    kicks: _kick.Kicks,
    grads: Vector,
    movable: Vector,
    radius: Scalar,
    threshold: Scalar,
    interval: Scalar,
) -> tuple[Vector, jax.Array]:
    slopes = vectors.masked(movable, grads)
    is_due = _kick.is_due(kicks, jnp.sqrt(vectors.dot(slopes, slopes)), threshold, interval)
    kick = _kick.draw_kick(kicks, joined(grads)[0], radius, joined_mask(movable, grads))
    return kick, is_due & vectors.anywhere(movable)


@jax.jit
def _no_kick(grads: Vector) -> tuple[Vector, jax.Array]:
    return vectors.zeros_like(joined(grads)[0]), jnp.bool_(False)


@jax.jit
def _with_kick(
    kicks: _kick.Kicks, step: Vector, kick: Vector, is_due: jax.Array
) -> tuple[Vector, _kick.Kicks]:
    kicked = vectors.add_scaled(step, 1, joined(step)[1](kick))
    return select(is_due, kicked, step), _kick.one_step_later(kicks, is_due)


def pgd(
    learning_rate: optax.ScalarOrSchedule,
    key: Key,
    *,
    radius: optax.ScalarOrSchedule = _kick.RADIUS,
    threshold: Scalar = _kick.THRESHOLD,
    interval: Scalar = _kick.INTERVAL,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Perturbed gradient descent (Jin et al.): :func:`perturbed` around ``optax.sgd``."""
    require_non_negative(learning_rate=learning_rate)
    descent = optax.sgd(learning_rate)
    return perturbed(descent, key, radius=radius, threshold=threshold, interval=interval, mask=mask)
