"""The saddles on which the papers test their methods."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._checks import require_positive
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.problems._problem import Problem, require_dimension


def quadratic_saddle(curvature: float = 1.0, offset: float = 1e-20) -> Problem:
    """``½ x₁² − ½ λ x₂²`` from ``(1, γ)``, with ``curvature`` λ and ``offset`` γ (NCN paper)."""
    require_positive(curvature=curvature)
    weights = jnp.array([1.0, -curvature])
    return Problem(_diagonal_quadratic, jnp.array([1.0, offset]), (weights,), -math.inf)


def canonical_quadratic(n: int = 2, scale: float = 2.0) -> Problem:
    """``c/2 (x₁² + … + xₙ₋₁² − xₙ²)`` from ``(1, 0, …, 0)``, with ``scale`` c (mLSGD paper)."""
    require_dimension(n, 2)
    require_positive(scale=scale)
    weights = jnp.full(n, float(scale)).at[-1].multiply(-1)
    return Problem(_diagonal_quadratic, jnp.zeros(n).at[0].set(1), (weights,), -math.inf)


def _diagonal_quadratic(x: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.sum(weights * x**2) / 2


def planar_quadratic(a: float = 1.0, b: float = 6.0, c: float = 2.0) -> Problem:
    """``a x₁² + b x₁x₂ + c x₂²``, from where gradient descent runs into the saddle.

    The mLSGD paper uses the defaults, ``(1, 0, −1)`` and ``(0, 1, 0)``.
    """
    curvatures, directions = np.linalg.eigh([[2 * a, b], [b, 2 * c]])
    minimum = -math.inf if curvatures[0] < 0 else 0.0
    return Problem(_planar_quadratic, jnp.asarray(directions[:, 1]), (a, b, c), minimum)


def _planar_quadratic(x: jax.Array, a: float, b: float, c: float) -> jax.Array:
    return a * x[0] ** 2 + b * x[0] * x[1] + c * x[1] ** 2


def sigmoid_saddle(n: int = 2, offset: float = 1e-20) -> Problem:
    """``sigmoid(x₁² + … + xₙ₋₁² − xₙ²)`` from ``(0, …, 0, offset)``. It falls toward 0."""
    require_dimension(n, 2)
    return Problem(_sigmoid_saddle, jnp.zeros(n).at[-1].set(offset), (), 0.0)


def _sigmoid_saddle(x: jax.Array) -> jax.Array:
    return jax.nn.sigmoid(jnp.sum(x[:-1] ** 2) - x[-1] ** 2)


def chain_of_saddles(
    n: int = 5, steepness: float = 1.0, gamma: float = 1.0, tau: float = math.e, key: Key = 0
) -> Problem:
    """The ``n`` saddles of Du et al., which gradient descent leaves in exponential time.

    The start is uniform in ``[−1, 1]ⁿ``, and the minima are at ``|xᵢ| = 4τ``. ``steepness`` is
    the paper's L. This form has two continuous derivatives everywhere.
    """
    require_dimension(n, 1)
    require_positive(steepness=steepness, gamma=gamma, tau=tau)
    typed = jax.random.wrap_key_data(key_data(key), impl="threefry2x32")
    start = jax.random.uniform(jax.random.fold_in(typed, 0), (n,), minval=-1, maxval=1)
    return Problem(_chain, start, (steepness, gamma, tau), -n * _drop(steepness, gamma, tau))


def _drop(steepness: float, gamma: float, tau: float) -> float:
    """ν, the height of one saddle over the next."""
    return (37 * steepness + 13 * gamma) * tau**2 / 6


def _chain(x: jax.Array, steepness: float, gamma: float, tau: float) -> jax.Array:
    size = jnp.abs(x)
    past = jnp.clip(size / tau - 1, 0, 1)
    bend = past**3 * ((10 * gamma - 14 * steepness) / 3 + (5 * steepness - 3 * gamma) / 2 * past)
    slope = jnp.where(
        size < 2 * tau,
        tau**2 * bend - gamma * x**2,  # Not |x|², whose curvature autodiff loses at zero.
        steepness * (size - 4 * tau) ** 2 - _drop(steepness, gamma, tau),
    )
    released = jnp.append(1, (past**3 * (10 - 15 * past + 6 * past**2))[:-1])
    return jnp.sum(released * slope + (1 - released) * steepness * x**2)
