"""PGD's kick and the paper's thresholds, for the solver and the transformation alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsaddle._basics._checks import require_fraction, require_positive
from jaxsaddle._basics._keys import seed_at
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

RADIUS = 1e-2
THRESHOLD = 1e-3
INTERVAL = 100

_NEVER = 2**31 - 1


class Kicks(NamedTuple):
    """The raw words of the key, the number of kicks, and the steps since the last."""

    key: jax.Array
    total: jax.Array
    age: jax.Array


def no_kicks(key: jax.Array) -> Kicks:
    return Kicks(jnp.asarray(key), jnp.int32(0), jnp.int32(_NEVER))


def is_due(kicks: Kicks, grad_norm: jax.Array, threshold: Scalar, interval: Scalar) -> jax.Array:
    return (grad_norm <= threshold) & ((kicks.age > interval) | (kicks.total == 0))


def one_step_later(kicks: Kicks, kicked: jax.Array) -> Kicks:
    age = jnp.where(kicked, 1, jnp.minimum(kicks.age, _NEVER - 1) + 1)
    return Kicks(kicks.key, kicks.total + kicked, age)


def draw_kick(kicks: Kicks, like: Vector, radius: Scalar) -> Vector:
    """A uniform draw from the ball, over all coordinates together."""
    # The first n coordinates of a point on the sphere in n + 2 dimensions are uniform in the ball.
    padded = like, jnp.zeros(2, vectors.scalar_dtype(like))
    uniform = vectors.scattered_like(seed_at(kicks.key, kicks.total), padded)
    gaussian = jax.tree.map(_erf_inv, uniform)
    return vectors.scale(radius * jax.lax.rsqrt(vectors.dot(gaussian, gaussian)), gaussian[0])


def _erf_inv(leaf: jax.Array) -> jax.Array:
    if jnp.iscomplexobj(leaf):
        return jax.lax.complex(_erf_inv(leaf.real), _erf_inv(leaf.imag))
    return jax.lax.erf_inv(leaf)


class PGDThresholds(NamedTuple):
    """The constants of Algorithm 2 of Jin et al.

    Attributes:
        chi: The logarithmic factor χ.
        learning_rate: The step size η.
        radius: The radius r of the kick.
        threshold: The gradient norm g_thres that calls for a kick.
        min_decrease: The decrease f_thres that counts as an escape.
        interval: The steps t_thres that an escape may take.
    """

    chi: jax.Array
    learning_rate: jax.Array
    radius: jax.Array
    threshold: jax.Array
    min_decrease: jax.Array
    interval: jax.Array


def require_pgd_constants(delta: Scalar, **constants: Scalar | None) -> None:
    require_positive(**constants)
    require_fraction(delta=delta)


def pgd_thresholds(
    dimension: int,
    smoothness: Scalar,
    hessian_lipschitz: Scalar,
    eps: Scalar,
    c: Scalar,
    delta: Scalar,
    gap: Scalar,
) -> PGDThresholds:
    """The thresholds that :meth:`PGD.published` uses; see there for the arguments.

    Example:
        >>> int(js.theory.pgd_thresholds(2, 2, 2, eps=0.05, c=1, delta=0.05, gap=1).interval)
        197
    """
    require_pgd_constants(
        delta, smoothness=smoothness, hessian_lipschitz=hessian_lipschitz, eps=eps, c=c, gap=gap
    )
    chi = 3 * jnp.maximum(jnp.log(dimension * smoothness * gap / (c * delta)) - 2 * jnp.log(eps), 4)
    threshold = jnp.sqrt(c) * eps / chi**2
    return PGDThresholds(
        chi=chi,
        learning_rate=jnp.asarray(c / smoothness),
        radius=threshold / smoothness,
        threshold=threshold,
        min_decrease=c * eps * jnp.sqrt(eps / hessian_lipschitz) / chi**3,
        interval=jnp.ceil(chi * smoothness / (c**2 * jnp.sqrt(hessian_lipschitz * eps))),
    )
