"""PGD's kick and the paper's thresholds, for the solver and the transformation alike."""

from typing import NamedTuple

from jaxsaddle._checks import require_fraction, require_positive
from jaxsaddle._engine import Array, xp
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import seed_at
from jaxsaddle.linalg._vectors import Scalar, Vector

RADIUS = 1e-2
THRESHOLD = 1e-3
INTERVAL = 100

NEVER = 2**31 - 1


class Kicks(NamedTuple):
    """The raw words of the key, the number of kicks, and the steps since the last."""

    key: Array
    total: Array
    age: Array


def no_kicks(key: Array) -> Kicks:
    return Kicks(xp.array(key), xp.int32(0), xp.int32(NEVER))


def is_due(kicks: Kicks, grad_norm: Array, threshold: Scalar, interval: Scalar) -> Array:
    return (grad_norm <= threshold) & ((kicks.age > interval) | (kicks.total == 0))


def one_step_later(kicks: Kicks, kicked: Array | bool) -> Kicks:
    age = xp.where(kicked, xp.int32(1), xp.minimum(kicks.age, NEVER - 1) + 1)
    return Kicks(kicks.key, kicks.total + kicked, age)


def draw_kick(kicks: Kicks, like: Vector, radius: Scalar, moving: Vector | None = None) -> Vector:
    """A uniform draw from the ball, over all coordinates together, or all that are ``moving``."""
    # The first n coordinates of a point on the sphere in n + 2 dimensions are uniform in the ball.
    padded = like, xp.zeros(2, vectors.scalar_dtype(like))
    draw, padding = draws.gaussian_like(seed_at(kicks.key, kicks.total), padded)
    draw = draw if moving is None else vectors.masked(moving, draw)
    return vectors.scale(radius * xp.rsqrt(vectors.dot((draw, padding), (draw, padding))), draw)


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

    chi: Array
    learning_rate: Array
    radius: Array
    threshold: Array
    min_decrease: Array
    interval: Array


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
    chi = 3 * xp.maximum(xp.log(dimension * smoothness * gap / (c * delta)) - 2 * xp.log(eps), 4)
    threshold = xp.sqrt(c) * eps / chi**2
    return PGDThresholds(
        chi=chi,
        learning_rate=xp.asarray(c / smoothness),
        radius=threshold / smoothness,
        threshold=threshold,
        min_decrease=c * eps * xp.sqrt(eps / hessian_lipschitz) / chi**3,
        interval=xp.ceil(chi * smoothness / (c**2 * xp.sqrt(hessian_lipschitz * eps))),
    )
