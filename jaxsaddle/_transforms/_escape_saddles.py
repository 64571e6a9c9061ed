"""A curvature probe around any optimiser."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._checks import require_non_negative, require_size
from jaxsaddle._engine import select
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function import Objective
from jaxsaddle._function._tracing._layout import joined
from jaxsaddle._transforms._batch import Batch
from jaxsaddle._transforms._direct import branch, compiled
from jaxsaddle._transforms._inner import Optimizer, as_wrapped, like_updates
from jaxsaddle._transforms._jump import Step, following_jump, without_nan
from jaxsaddle._transforms._movable import Selection, after_asking, merged
from jaxsaddle._transforms._probe import curved_ray, is_negative, probe
from jaxsaddle._transforms._rays import search
from jaxsaddle._transforms._replicas import axes_in_doubt, on_any_device
from jaxsaddle._transforms._review import Review, no_review, reviewed
from jaxsaddle._transforms._wrapping import loss_of, require_loss
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import Key, key_data, seed_at
from jaxsaddle.linalg._short_lanczos import RitzEnds
from jaxsaddle.linalg._vectors import Scalar, Vector

_BUDGET = 3
_WAITS = 8, 24, 72, 216, 648
_PROBES_PER_ESCAPE = 3


class EscapeSaddlesState(NamedTuple):
    """What the probe last found.

    Attributes:
        inner_state: The inner optimiser's state.
        key: The raw words of the key.
        age: The updates since the last probe.
        probes: The number of probes.
        escapes: How many of them led to a jump that has not been taken back.
        min_eigenvalue: The lowest curvature at the last probe, and zero before the first.
        escaped: Whether the last probe led to a jump that has met no setback.
        max_eigenvalue: The highest curvature at the last probe.
        jump_length: The Euclidean length of the last jump.
        review: That jump, and what later batches made of it. Its layout is private.
    """

    inner_state: optax.OptState
    key: jax.Array
    age: jax.Array
    probes: jax.Array
    escapes: jax.Array
    min_eigenvalue: jax.Array
    escaped: jax.Array
    # Format version 2 lacks these.
    max_eigenvalue: jax.Array = None  # type: ignore[assignment]
    jump_length: jax.Array = None  # type: ignore[assignment]
    review: Review = None  # type: ignore[assignment]


def escape_saddles(
    inner: Optimizer,
    key: Key,
    *,
    every: int | jax.Array = 0,
    max_norm: Scalar | None = None,
    mask: Any = None,
    budget: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Probe the loss's curvature now and then, and jump along a negative direction.

    The first update probes. If the loss falls along the lowest curvature, or along a flat
    direction, by more than the batch's noise explains, that jump replaces the update of ``inner``.
    It is taken back if the next batches disagree. It moves only what ``inner`` would move, and
    waits while that is nothing. Put this last in a chain, except for a projection.
    ``update`` needs ``params`` and ``value_fn``, the loss on the current batch.

    Args:
        inner: Any optax optimiser. It receives all extra arguments.
        key: An int, a typed key or a legacy key.
        every: The number of updates from one probe to the next. Zero lets it adapt: it is 8 after
            an escape, and triples up to 648 while the probes find nothing.
        max_norm: The greatest Euclidean length of a jump.
        mask: As for :func:`perturbed`. Leaves that it leaves out cost no memory.
        budget: The most Hessian-vector products in a probe, by default 3. Each stores a copy of
            the parameters while the probe runs. More of them find weaker curvature.

    Example:
        >>> def loss(w):
        ...     return (w[0] * w[1] - 1) ** 2
        >>> optimizer = js.escape_saddles(optax.adam(1e-2), key=0)
        >>> w = jnp.zeros(2)
        >>> state = optimizer.init(w)
        >>> updates, state = optimizer.update(jax.grad(loss)(w), state, w, value_fn=loss)
        >>> round(float(state.min_eigenvalue), 3), bool(loss(w + updates) < loss(w))
        (-2.0, True)
    """
    require_non_negative(every=every)
    if callable(max_norm):
        raise TypeError("`max_norm` must be a number. To schedule it, use `inject_hyperparams`.")
    require_non_negative(max_norm=max_norm)
    budget = _BUDGET if budget is None else budget
    require_size("budget", budget)
    wrapped, words = as_wrapped(inner), key_data(key)
    longest = math.inf if max_norm is None else max_norm

    def init(params: optax.Params) -> EscapeSaddlesState:
        x = Selection(mask, params).of(params)
        # Each field has a buffer of its own, so that the state can be donated.
        age, probes, escapes = (jnp.zeros((), jnp.int32) for _ in range(3))
        lowest, no = jnp.zeros((), vectors.scalar_dtype(x)), jnp.zeros((), bool)
        state = EscapeSaddlesState(
            wrapped.init(params), jnp.array(words), age, probes, escapes, lowest, no
        )
        return _completed(state, x)

    def update(
        updates: optax.Updates, state: EscapeSaddlesState, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, EscapeSaddlesState]:
        require_loss("escape_saddles", params, extra_args)
        chosen = Selection(mask, params)
        x, axes = chosen.of(params), axes_in_doubt(params)
        if not jax.tree.leaves(x):  # A group of optax.partition can be empty.
            planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
            return planned, state._replace(inner_state=inner_state)

        def looked() -> tuple[EscapeSaddlesState, jax.Array]:
            given = updates, state.inner_state, params
            movable = chosen.movable(wrapped, *given, extra_args)
            planned = chosen.of(wrapped.update(*given, **extra_args)[0])
            grads, loss = chosen.of(like_updates(updates, params)), loss_of(params, extra_args, x)
            arguments = x, grads, planned, movable, record, key_data(state.key), is_due, longest
            return compiled(_look, (budget, axes), loss, *arguments)

        with lenient():
            record = _without(_completed(state, x), "inner_state", "key")
            age, is_due, is_awake = _timing(
                _without(record, "review"), record.review.is_open, every
            )
            record, is_awake = record._replace(age=age), on_any_device(is_awake, axes)
            record, sense = branch(is_awake, looked, lambda: (record, jnp.int32(0)))
            grads = after_asking(updates, is_awake, sense != 0)
        planned, inner_state = wrapped.update(grads, state.inner_state, params, **extra_args)
        with lenient():
            taken = merged(_with_jump(chosen.of(planned), record.review.jump, sense), planned)
            step = Step(updates, params, planned, taken, extra_args)
            inner_state = following_jump(inner_state, state.inner_state, sense != 0, step)
        absent = (name for name, field in state._asdict().items() if field is None)
        return taken, _without(record, *absent)._replace(inner_state=inner_state, key=state.key)

    return optax.GradientTransformationExtraArgs(init, update)


def _without(state: EscapeSaddlesState, *fields: str) -> EscapeSaddlesState:
    nothing: Any = None
    return state._replace(**dict.fromkeys(fields, nothing))


def _completed(state: EscapeSaddlesState, x: Vector) -> EscapeSaddlesState:
    """With the fields that format version 2 lacks. Its pickles run as they are, with no review."""
    if state.review is not None:
        return state
    largest, length = (jnp.zeros((), vectors.scalar_dtype(x)) for _ in range(2))
    return state._replace(max_eigenvalue=largest, jump_length=length, review=no_review(x))


@jax.jit
def _timing(
    state: EscapeSaddlesState, is_reviewing: jax.Array, every: Scalar
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The new age, whether a probe is due, and whether the loss is needed."""
    age = optax.safe_increment(state.age)
    is_due = (state.probes == 0) | (age >= jnp.where(every > 0, every, _interval(state)))
    return age, is_due, is_due | is_reviewing


def _look(
    budget: int,
    axes: tuple[Any, ...],
    loss: Objective,
    params: Vector,
    grads: Vector,
    update: Vector,
    movable: Vector,
    state: EscapeSaddlesState,
    key: jax.Array,
    is_due: jax.Array,
    max_norm: Scalar,
) -> tuple[EscapeSaddlesState, jax.Array]:
    """Probe if that is due, and review the last jump or else search for a new one.

    This also gives the multiple of the state's jump that replaces the update: 1, −1 or none.
    """
    grads, update = (vectors.cast_like(each, vectors.widen(params)) for each in (grads, update))
    planned = without_nan(joined(update)[0])
    batch = Batch.of(loss, params, grads, planned, movable, seed_at(key, state.probes), axes)
    is_real = vectors.anywhere(movable)
    probes, reviews = is_due & is_real, state.review.is_open & is_real
    may_jump = probes & state.review.allows_jump(state.probes)
    is_random = ((state.probes % 2 == 0) & ~state.escaped) | ~(batch.stride > 0)

    # Without a probe, any values will do, and those at hand cost no kernel.
    found = branch(
        on_any_device(probes, axes),
        lambda: probe(batch, planned, is_random, budget),
        lambda: RitzEnds(batch.stride, batch.stride, planned, batch.stride),
    )
    ray = branch(
        may_jump & is_negative(batch, found),
        lambda: curved_ray(batch, found, is_random),
        lambda: state.review.ray(reviews),
    )
    is_opposed = vectors.dot(planned, ray.direction) < 0
    (direction, *_), _, values, multiple, _ = search(batch, ray, may_jump & is_random)
    review, goes_back = reviewed(
        state.review, batch, reviews, values, state.jump_length, is_opposed
    )
    has_failed = review.setbacks > state.review.setbacks

    jumps, norm = multiple != 0, jnp.sqrt(vectors.dot(direction, direction))
    length = jnp.fmin(jnp.abs(multiple) * norm, max_norm).astype(norm.dtype)
    new = batch.split(vectors.scale(jnp.sign(multiple) * length / norm, direction))
    reopened = review.reopened()._replace(jump=vectors.cast_like(new, review.jump))
    sense = jnp.int32(jumps) - goes_back
    after = state._replace(
        age=jnp.where(probes, 0, state.age),
        probes=state.probes + probes,
        escapes=state.escapes + sense,
        min_eigenvalue=jnp.where(probes, found.lowest, state.min_eigenvalue),
        escaped=jnp.where(probes, jumps, state.escaped & ~has_failed),
        max_eigenvalue=jnp.where(probes, found.highest, state.max_eigenvalue),
        jump_length=jnp.where(jumps, length, state.jump_length),
        review=select(jumps, reopened, review),
    )
    return after, sense


@jax.jit
def _with_jump(planned: Vector, jump: Vector, sense: jax.Array) -> Vector:
    """Entries that the jump leaves alone keep their update."""

    def taken(planned: jax.Array, jump: jax.Array) -> jax.Array:
        move = jnp.where(jump != 0, (sense * jump).astype(planned.dtype), without_nan(planned))
        return jnp.where(sense != 0, move, planned)

    return jax.tree.map(taken, planned, jump)


def _interval(state: EscapeSaddlesState) -> jax.Array:
    """Each fruitless probe lengthens the wait, and each escape makes up for several."""
    fruitless = jnp.clip(state.probes - _PROBES_PER_ESCAPE * state.escapes, 0, len(_WAITS) - 1)
    return jnp.array(_WAITS)[jnp.where(state.escaped, 0, fruitless)]
