"""Laplacian smoothing of the gradient: LSGD and mLSGD."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsaddle._checks import require_non_negative
from jaxsaddle._engine._settings import lenient
from jaxsaddle.linalg._laplacian_smoothing import bound_on, smooth_ring


class SmoothingState(NamedTuple):
    """The number of updates so far."""

    count: jax.Array  # type: ignore[assignment]


def _published_schedule(count: jax.Array) -> jax.Array:
    """``σ(k) = (k + 1) / (k + 2)``. The paper's figures need ``k`` to start at 1."""
    return 1 - 1 / (count.astype(jnp.result_type(float)) + 3)


def scale_by_laplacian_smoothing(
    sigma: optax.ScalarOrSchedule, *, per_leaf: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Replace the gradient ``g`` by ``(I − σL)⁻¹ g``, where ``L`` is the Laplacian of a ring.

    Args:
        sigma: Zero or more, or a schedule of the number of earlier updates.
        per_leaf: Make each leaf a ring of its own. By default all leaves form one, so that a
            pytree and its flat vector take the same path.

    Example:
        >>> optimizer = optax.chain(js.scale_by_laplacian_smoothing(1.0), optax.sgd(1.0))
        >>> gradient = jnp.array([4.0, 0.0, 0.0])
        >>> updates, _ = optimizer.update(gradient, optimizer.init(gradient))
        >>> [round(float(entry), 4) for entry in updates]
        [-2.0, -1.0, -1.0]
    """
    if sigma is None:
        raise TypeError("`sigma` must be a number or a schedule, got None.")
    require_non_negative(sigma=sigma)
    bound = 1 if sigma is _published_schedule else bound_on(sigma)

    def update(
        updates: optax.Updates, state: SmoothingState, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, SmoothingState]:
        current = sigma(state.count) if callable(sigma) else sigma

        @lenient()
        def smooth(ring: optax.Updates) -> optax.Updates:
            return smooth_ring(ring, current, bound)

        smoothed = jax.tree.map(smooth, updates) if per_leaf else smooth(updates)
        return smoothed, SmoothingState(optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(
        lambda params: SmoothingState(jnp.int32(0)), update
    )


def lsgd(
    learning_rate: optax.ScalarOrSchedule,
    sigma: optax.ScalarOrSchedule = 1.0,
    *,
    per_leaf: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Laplacian smoothing gradient descent: the step is ``−η (I − σL)⁻¹ g``.

    The arguments are those of :func:`scale_by_laplacian_smoothing`.
    """
    require_non_negative(learning_rate=learning_rate)
    smoothing = scale_by_laplacian_smoothing(sigma, per_leaf=per_leaf)
    return optax.chain(smoothing, optax.scale_by_learning_rate(learning_rate))


def mlsgd(
    learning_rate: optax.ScalarOrSchedule,
    sigma: optax.ScalarOrSchedule | None = None,
    *,
    per_leaf: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Modified LSGD: :func:`lsgd` with a σ that changes, by default ``(k + 1) / (k + 2)``.

    It leaves saddles that trap gradient descent from a start on an axis. It adds no noise, so it
    does not move from a point where the gradient is exactly zero.

    Example:
        >>> def well(x):
        ...     return x[0] ** 2 + (x[1] ** 2 - 1) ** 2
        >>> solution = js.minimize(well, [1, 0], solver=js.mlsgd(0.1), escape=False)
        >>> round(abs(float(solution.x[1])), 3)
        1.0
    """
    return lsgd(learning_rate, _published_schedule if sigma is None else sigma, per_leaf=per_leaf)
