"""A curvature probe around any optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._basics._checks import require_positive, require_size
from jaxsaddle._basics._control import select, when
from jaxsaddle._basics._keys import Key, key_at, key_data
from jaxsaddle._basics._settings import lenient
from jaxsaddle._line_search import line_search
from jaxsaddle._objective import Objective
from jaxsaddle._objective._inputs import variables_of
from jaxsaddle._transforms._wrapping import Optimizer, as_inner, loss_of
from jaxsaddle._verdict._tolerances import FAILURE_PROBABILITY, flat_share
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._lowest_eigenvalue import lanczos_bottom
from jaxsaddle.linalg._vectors import Vector

_BUDGET = 3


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
    every: int | jax.Array = 100,
    budget: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Probe the loss's curvature now and then, and step along a negative direction.

    The first update probes, and then one in ``every``. If a step along the direction of lowest
    curvature lowers the loss, it replaces that update of ``inner``. Put this last in a chain.
    ``update`` needs ``params`` and ``value_fn``, the loss on the current batch.

    Args:
        inner: Any optax optimiser. It receives all extra arguments.
        key: An int, a typed key or a legacy key.
        every: The number of updates from one probe to the next.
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
    require_positive(every=every)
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
        updates, inner_state = wrapped.update(updates, state.inner_state, params, **extra_args)
        if loss is None:
            return updates, state._replace(inner_state=inner_state)
        state = state._replace(inner_state=None, age=state.age + 1)

        def probe() -> tuple[optax.Updates, EscapeSaddlesState]:
            x = variables_of(params)
            step, curvature, escaped = _probe(loss, x, key_at(state.key, state.probes), budget)
            found = state._replace(
                age=jnp.int32(0),
                probes=state.probes + 1,
                escapes=state.escapes + escaped,
                min_eigenvalue=curvature,
                escaped=escaped,
            )
            return select(escaped, vectors.cast_like(step, updates), updates), found

        with lenient():
            is_due = (state.probes == 0) | (state.age >= every)
            updates, state = when(is_due, probe, (updates, state))
        return updates, state._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _probe(
    loss: Objective, x: Vector, key: jax.Array, budget: int
) -> tuple[Vector, jax.Array, jax.Array]:
    """A step along the lowest curvature, that curvature, and whether the step lowers the loss."""
    point = loss.at(x)  # Out here, it shares its work with the Hessian's products.
    bottom = lanczos_bottom(
        loss.hessian_operator(x),
        vectors.random_unit(key, x),
        band=lambda hessian_norm: (-flat_share(x) * hessian_norm,) * 2,
        budget=budget,
        failure_probability=FAILURE_PROBABILITY,
        refine=False,
    )

    def search() -> tuple[Vector, jax.Array]:
        # A step longer than the largest parameter would only fit this one batch.
        length, is_uphill = vectors.size_of(x), vectors.dot(point.grad, bottom.direction) > 0
        step = vectors.scale(jnp.where(is_uphill, -length, length), bottom.direction)
        found = line_search(loss, point, step, curvature=bottom.eigenvalue * length**2, max_step=1)
        return vectors.difference(found.point.x, x), found.step > 0

    negative = bottom.eigenvalue < -flat_share(x) * bottom.operator_norm
    step, escaped = when(negative, search, (vectors.zeros_like(x), jnp.bool_(False)))
    return step, bottom.eigenvalue, escaped
