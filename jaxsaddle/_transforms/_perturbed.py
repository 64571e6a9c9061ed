"""PGD's kick around any optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._checks import require_non_negative
from jaxsaddle._engine import select
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._sharding import is_sharded
from jaxsaddle._function._tracing._layout import joined
from jaxsaddle._transforms import _kick
from jaxsaddle._transforms._direct import branch
from jaxsaddle._transforms._inner import Optimizer, as_wrapped, like_updates
from jaxsaddle._transforms._jump import Step, following_jump, without_nan
from jaxsaddle._transforms._movable import Selection, after_asking, merged
from jaxsaddle._transforms._replicas import axes_in_doubt, on_any_device
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.linalg._vectors import Scalar, Vector

_SAMPLE = 4096  # Entries of each leaf.
_RECHECK = 31  # Updates. A prime falls into step with no usual accumulation.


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
    would move none. It is added after the learning rate, so put this last in a chain, except
    for a projection. Minibatch gradients never get small: set ``threshold=math.inf``.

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
    wrapped, words = as_wrapped(inner), key_data(key)

    def init(params: optax.Params) -> Any:
        state = PerturbedState(wrapped.init(params), _kick.no_kicks(words))
        return ScheduledPerturbedState(*state, jnp.int32(0)) if callable(radius) else state

    def update(
        updates: optax.Updates, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        whole = like_updates(updates, params)
        chosen = Selection(mask, whole)
        grads = chosen.of(whole)
        length = radius(state.count) if callable(radius) else radius
        if callable(radius):
            state = state._replace(count=optax.safe_increment(state.count))
        if not jax.tree.leaves(grads):  # A group of optax.partition can be empty.
            planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
            return planned, state._replace(inner_state=inner_state)

        def kicked() -> tuple[Vector, jax.Array]:
            movable = chosen.movable(wrapped, updates, state.inner_state, params, extra_args)
            return _kick_if_due(state.kicks, grads, movable, length, threshold, interval)

        with lenient():
            kicks, may_be_due = _may_be_due(state.kicks, grads, threshold, interval)
            may_be_due = on_any_device(may_be_due, axes_in_doubt(updates))
            kick, is_due = branch(may_be_due, kicked, lambda: _no_kick(grads))
            updates = after_asking(updates, may_be_due, is_due)
        planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
        with lenient():
            kicked_step, kicks = _with_kick(kicks, chosen.of(planned), kick, is_due)
            taken = merged(kicked_step, planned)
            step = Step(updates, params, planned, taken, extra_args)
            inner_state = following_jump(inner_state, state.inner_state, is_due, step)
        return taken, state._replace(inner_state=inner_state, kicks=kicks)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _may_be_due(
    kicks: _kick.Kicks, grads: Vector, threshold: Scalar, interval: Scalar
) -> tuple[_kick.Kicks, jax.Array]:
    """A sample of the gradient usually rules a kick out, at no cost.

    Its entries may be frozen ones, which do not count, so now and then it is ignored.
    """
    samples = [_sample(leaf) for leaf in jax.tree.leaves(grads)]
    sample = jnp.concatenate([jnp.abs(sample).astype(jnp.float32) for sample in samples])
    kicks = kicks._replace(age=jnp.where(kicks.total == 0, kicks.age % _kick.NEVER, kicks.age))
    least = jnp.where(kicks.age % _RECHECK == 0, 0, jnp.sqrt(vectors.dot(sample, sample)))
    return kicks, _kick.is_due(kicks, least, threshold, interval)


def _sample(leaf: jax.Array) -> jax.Array:
    if is_sharded(leaf):
        return jnp.sqrt(vectors.dot(leaf, leaf))[None]
    return leaf.ravel()[:: leaf.size // _SAMPLE | 1]


@jax.jit
def _kick_if_due(
    kicks: _kick.Kicks,
    grads: Vector,
    movable: Vector,
    radius: Scalar,
    threshold: Scalar,
    interval: Scalar,
) -> tuple[Vector, jax.Array]:
    slopes = vectors.masked(movable, joined(grads)[0])
    is_due = _kick.is_due(kicks, jnp.sqrt(vectors.dot(slopes, slopes)), threshold, interval)
    kick = _kick.draw_kick(kicks, slopes, radius, movable)
    return kick, is_due & vectors.anywhere(movable)


@jax.jit
def _no_kick(grads: Vector) -> tuple[Vector, jax.Array]:
    return vectors.zeros_like(joined(grads)[0]), jnp.bool_(False)


@jax.jit
def _with_kick(
    kicks: _kick.Kicks, step: Vector, kick: Vector, is_due: jax.Array
) -> tuple[Vector, _kick.Kicks]:
    kicked = vectors.add_scaled(without_nan(step), 1, joined(step)[1](kick))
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
