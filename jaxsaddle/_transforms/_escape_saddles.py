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
from jaxsaddle._transforms._direct import branch, compiled
from jaxsaddle._transforms._jump import following_jump
from jaxsaddle._transforms._movable import Selection, after_asking, merged, movable_entries
from jaxsaddle._transforms._probe import probe
from jaxsaddle._transforms._replicas import Replicas, axes_in_doubt, on_any_device
from jaxsaddle._transforms._review import Review, no_review, reviewed
from jaxsaddle._transforms._wrapping import Optimizer, as_inner, loss_of, own_state, require_loss
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import Key, key_data, seed_at
from jaxsaddle.linalg._vectors import Scalar, Vector

_BUDGET = 3
_SHORTEST_WAIT = 8
_GROWTH = 3
_MOST_FRUITLESS = 4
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
    waits while that is nothing. Put this last in a chain.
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
    wrapped, words = as_inner(inner), key_data(key)
    longest = math.inf if max_norm is None else max_norm

    def init(params: optax.Params) -> EscapeSaddlesState:
        x = Selection(mask, params).of(params)
        # Each field has a buffer of its own, so that the state can be donated.
        age, probes, escapes = (jnp.zeros((), jnp.int32) for _ in range(3))
        lowest, no = jnp.zeros((), vectors.scalar_dtype(x)), jnp.zeros((), bool)
        state = EscapeSaddlesState(
            own_state(wrapped, params), jnp.array(words), age, probes, escapes, lowest, no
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

        def asked() -> tuple[Vector, jax.Array]:
            answer = movable_entries(wrapped, updates, state.inner_state, params, extra_args)
            movable = chosen.allowing(answer)
            return movable, _anywhere(movable)

        def looked() -> tuple[Vector, EscapeSaddlesState]:
            arguments = x, step, movable, jump, record, key_data(state.key), (is_due, is_real)
            return compiled(
                _look, (budget, axes), loss_of(params, extra_args, x), *arguments, longest
            )

        with lenient():
            record, jump, is_due, is_awake = _one_update_later(_completed(state, x), every)
            is_awake = on_any_device(is_awake, axes)
            movable, is_real = branch(is_awake, asked, lambda: _nothing_movable(x))
            grads = after_asking(updates, is_awake, is_real)
        planned, inner_state = wrapped.update(grads, state.inner_state, params, **extra_args)
        with lenient():
            step = chosen.of(planned)
            step, record = branch(on_any_device(is_real, axes), looked, lambda: (step, record))
            record, has_moved = _with_jump(record, jump, step, state.escapes)
            taken = merged(step, planned)
            inner_state = following_jump(inner_state, has_moved, params, planned, taken, extra_args)
        absent = {name: None for name, field in state._asdict().items() if field is None}
        return taken, record._replace(**absent)._replace(inner_state=inner_state, key=state.key)

    return optax.GradientTransformationExtraArgs(init, update)


_anywhere = jax.jit(vectors.anywhere)


@jax.jit
def _nothing_movable(x: Vector) -> tuple[Vector, jax.Array]:
    return vectors.full_mask(x, False), jnp.bool_(False)


def _completed(state: EscapeSaddlesState, x: Vector) -> EscapeSaddlesState:
    """With the fields that format version 2 lacks. Its pickles run as they are, with no review."""
    if state.review is not None:
        return state
    largest, length = (jnp.zeros((), vectors.scalar_dtype(x)) for _ in range(2))
    return state._replace(max_eigenvalue=largest, jump_length=length, review=no_review(x))


def _one_update_later(state: EscapeSaddlesState, every: Scalar) -> tuple:
    """The state's scalars, its jump, whether a probe is due, and whether the loss is needed."""
    review = state.review._replace(jump=None)
    record = state._replace(inner_state=None, key=None, review=review)  # type: ignore[arg-type]
    age, is_due, is_awake = _timing(record, every)
    return record._replace(age=age), state.review.jump, is_due, is_awake


@jax.jit
def _timing(state: EscapeSaddlesState, every: Scalar) -> tuple[jax.Array, jax.Array, jax.Array]:
    age = optax.safe_increment(state.age)
    is_due = (state.probes == 0) | (age >= jnp.where(every > 0, every, _interval(state)))
    return age, is_due, is_due | state.review.is_open


def _look(
    budget: int,
    axes: tuple[Any, ...],
    loss: Objective,
    x: Vector,
    planned: Vector,
    movable: Vector,
    jump: Vector,
    state: EscapeSaddlesState,
    key: jax.Array,
    flags: tuple[jax.Array, jax.Array],
    max_norm: Scalar,
) -> tuple[Vector, EscapeSaddlesState]:
    """Review the last ``jump``, and then probe if that is due. This gives the update."""
    seed, (is_due, is_real) = seed_at(key, state.probes), flags
    replicas = Replicas.of((x, planned), seed, axes)
    review, goes_back = reviewed(state.review, is_real, loss, x, jump, planned, replicas)
    has_failed = review.setbacks > state.review.setbacks
    state = state._replace(
        review=review, escapes=state.escapes - goes_back, escaped=state.escaped & ~has_failed
    )
    probes = is_due & is_real & ~goes_back

    def replaced(jumps: jax.Array, move: Vector) -> Vector:
        move = vectors.cast_like(move, planned)
        return jax.tree.map(
            lambda may, *both: jnp.where(jumps & may, *both), movable, move, planned
        )

    def not_probed() -> tuple[Vector, EscapeSaddlesState]:
        return replaced(goes_back, vectors.negative(jump)), state

    def probed() -> tuple[Vector, EscapeSaddlesState]:
        is_random = (state.probes % 2 == 0) & ~state.escaped
        found = probe(loss, x, planned, movable, is_random, seed, budget, max_norm, replicas)
        jumps = found.escaped & review.allows_jump(state.probes)
        after = state._replace(
            age=jnp.int32(0),
            probes=state.probes + 1,
            escapes=state.escapes + jumps,
            min_eigenvalue=found.lowest,
            escaped=jumps,
            max_eigenvalue=found.highest,
            jump_length=jnp.where(jumps, found.length, state.jump_length),
            review=select(jumps, review.reopened(), review),
        )
        taken = replaced(jumps, found.step)
        return select(probes, (taken, after), not_probed()) if axes else (taken, after)

    return branch(on_any_device(probes, axes), probed, not_probed)


@jax.jit
def _with_jump(
    state: EscapeSaddlesState, last: Vector, step: Vector, escapes_before: jax.Array
) -> tuple[EscapeSaddlesState, jax.Array]:
    """The state with the newest jump, and whether ``step`` is one or takes one back."""
    jump = select(state.escapes > escapes_before, vectors.cast_like(step, last), last)
    return state._replace(review=state.review._replace(jump=jump)), state.escapes != escapes_before


def _interval(state: EscapeSaddlesState) -> jax.Array:
    """Each fruitless probe lengthens the wait, and each escape makes up for several."""
    fruitless = jnp.clip(state.probes - _PROBES_PER_ESCAPE * state.escapes, 0, _MOST_FRUITLESS)
    return _SHORTEST_WAIT * _GROWTH ** jnp.where(state.escaped, 0, fruitless).astype(jnp.float32)
