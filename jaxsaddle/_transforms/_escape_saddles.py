"""A curvature probe around any optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._engine import select, when
from jaxsaddle._engine._checks import require_non_negative, require_size
from jaxsaddle._engine._keys import Key, key_data, seed_at
from jaxsaddle._engine._settings import lenient
from jaxsaddle._tracing._inputs import variables_of
from jaxsaddle._transforms._jump import following_jump
from jaxsaddle._transforms._probe import probe
from jaxsaddle._transforms._replicas import Replicas, axes_in_doubt, on_any_device
from jaxsaddle._transforms._wrapping import Optimizer, as_inner, loss_of
from jaxsaddle.linalg import _vectors as vectors

_BUDGET = 3
_SHORTEST_WAIT = 8
_GROWTH = 3
_MOST_FRUITLESS = 4
_PROBES_PER_ESCAPE = 2


class EscapeSaddlesState(NamedTuple):
    """What the probe last found.

    Attributes:
        inner_state: The inner optimiser's state.
        key: The raw words of the key.
        age: The updates since the last probe.
        probes: The number of probes.
        escapes: How many of them led to a step.
        min_eigenvalue: The lowest curvature at the last probe, and zero before the first.
        escaped: Whether the last probe led to a step.
    """

    inner_state: optax.OptState
    key: jax.Array
    age: jax.Array
    probes: jax.Array
    escapes: jax.Array
    min_eigenvalue: jax.Array
    escaped: jax.Array


def escape_saddles(
    inner: Optimizer,
    key: Key,
    *,
    every: int | jax.Array = 0,
    budget: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """LanczosSettings the loss's curvature now and then, and step along a negative direction.

    The first update probes. If the loss falls along the lowest curvature, or along a flat
    direction, by more than the batch's noise explains, that step replaces the update of ``inner``.
    Put this last in a chain.
    ``update`` needs ``params`` and ``value_fn``, the loss on the current batch.

    Args:
        inner: Any optax optimiser. It receives all extra arguments.
        key: An int, a typed key or a legacy key.
        every: The number of updates from one probe to the next. Zero lets it adapt: it is 8 after
            an escape, and triples up to 648 while the probes find nothing.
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
    budget = _BUDGET if budget is None else budget
    require_size("budget", budget)
    wrapped, words = as_inner(inner), key_data(key)

    def init(params: optax.Params) -> EscapeSaddlesState:
        zero, flat = jnp.int32(0), jnp.zeros((), vectors.scalar_dtype(params))
        return EscapeSaddlesState(
            wrapped.init(params), jnp.asarray(words), zero, zero, zero, flat, jnp.bool_(False)
        )

    def update(
        updates: optax.Updates, state: EscapeSaddlesState, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, EscapeSaddlesState]:
        loss = loss_of("escape_saddles", params, extra_args)
        planned, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
        if loss is None:
            return planned, state._replace(inner_state=inner_state)
        record = state._replace(inner_state=None, key=None, age=state.age + 1)  # type: ignore[arg-type]
        axes = axes_in_doubt(params)

        def probed() -> tuple[optax.Updates, EscapeSaddlesState]:
            x, seed = variables_of(params), seed_at(state.key, state.probes)
            is_random = (state.probes % 2 == 0) & ~state.escaped
            replicas = Replicas.of((x, planned), seed, axes)
            step, curvature, escaped = probe(loss, x, planned, is_random, seed, budget, replicas)
            found = record._replace(
                age=jnp.int32(0),
                probes=state.probes + 1,
                escapes=state.escapes + escaped,
                min_eigenvalue=curvature,
                escaped=escaped,
            )
            taken = select(escaped, vectors.cast_like(step, planned), planned)
            return select(is_due, (taken, found), (planned, record)) if axes else (taken, found)

        with lenient():
            interval = jnp.where(every > 0, every, _interval(state))
            is_due = (state.probes == 0) | (record.age >= interval)
            taken, record = when(on_any_device(is_due, axes), probed, (planned, record))
            has_jumped = record.escapes > state.escapes
            inner_state = following_jump(
                inner_state, has_jumped, params, planned, taken, extra_args
            )
        return taken, record._replace(inner_state=inner_state, key=state.key)

    return optax.GradientTransformationExtraArgs(init, update)


def _interval(state: EscapeSaddlesState) -> jax.Array:
    """Each fruitless probe lengthens the wait, and each escape makes up for several."""
    fruitless = jnp.clip(state.probes - _PROBES_PER_ESCAPE * state.escapes, 0, _MOST_FRUITLESS)
    return _SHORTEST_WAIT * _GROWTH ** jnp.where(state.escaped, 0, fruitless).astype(jnp.float32)
