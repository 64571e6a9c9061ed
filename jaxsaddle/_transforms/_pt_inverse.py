"""The NCN direction as an optax transformation."""

from typing import Any

import jax
import optax

from jaxsaddle._checks import require_fraction, require_positive, require_size
from jaxsaddle._function import Objective
from jaxsaddle._function._tracing._inputs import variables_of
from jaxsaddle._transforms._direct import compiled
from jaxsaddle._transforms._wrapping import loss_of, require_loss
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._krylov_pt_solve import krylov_pt_solve
from jaxsaddle.linalg._tridiagonalization import affordable_size
from jaxsaddle.linalg._vectors import Scalar, Vector


def scale_by_pt_inverse(
    m: Scalar | None = None,
    *,
    rtol: Scalar = 1e-4,
    budget: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Multiply the gradient by the PT-inverse of the Hessian, ``|H|ₘ⁻¹ g``, matrix-free.

    Like every ``scale_by``, it keeps the sign: follow it with ``optax.scale(-1)`` and a line
    search. ``update`` needs ``params`` and ``value_fn``.

    Args:
        m: Every ``|λ|`` is raised to at least this. By default it adapts, so that a flat direction
            carries the step no further than 1000 times ``max(‖params‖, 1)``.
        rtol: Lanczos stops at this relative residual.
        budget: The most Hessian-vector products in one update, each of which stores a copy of the
            parameters. By default 100, or fewer past 1 GiB.

    Example:
        >>> def saddle(x):
        ...     return x[0] ** 2 - 1e-2 * x[1] ** 2
        >>> search = optax.scale_by_backtracking_linesearch(30)
        >>> optimizer = optax.chain(js.scale_by_pt_inverse(), optax.scale(-1), search)
        >>> x = jnp.array([1.0, 1.0])
        >>> value, grad = jax.value_and_grad(saddle)(x)
        >>> updates, _ = optimizer.update(
        ...     grad, optimizer.init(x), x, value=value, grad=grad, value_fn=saddle
        ... )
        >>> [round(float(entry), 3) for entry in updates]
        [-1.0, 1.0]
    """
    require_positive(m=m)
    require_fraction(rtol=rtol)
    if budget is not None:
        require_size("budget", budget)

    def update(
        updates: optax.Updates, state: optax.EmptyState, params: Any = None, **extra_args: Any
    ) -> tuple[optax.Updates, optax.EmptyState]:
        require_loss("scale_by_pt_inverse", params, extra_args)
        if not jax.tree.leaves(params):  # A group of optax.partition can be empty.
            return updates, state
        x = variables_of(params)
        basis_size = budget or affordable_size(x, least=8, most=100)
        loss = loss_of(params, extra_args)
        return compiled(_direction, (basis_size,), loss, x, updates, m, rtol), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


def _direction(
    basis_size: int, loss: Objective, x: Vector, grad: Vector, m: Scalar | None, rtol: Scalar
) -> Vector:
    length = vectors.norm(grad)
    reach = 1e3 * vectors.length_of(x) * vectors.reciprocal(length)
    direction, _ = krylov_pt_solve(
        loss.hessian_operator(x),
        vectors.normalize(vectors.cast_like(grad, x)),
        rtol=rtol,
        basis_size=basis_size,
        m=0 if m is None else m,
        radius=reach if m is None else None,
    )
    return vectors.cast_like(vectors.scale(length, direction), grad)
