"""Rosenbrock's valley and Lennard-Jones clusters."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle.problems._problem import Problem, require_dimension

# The lowest known energies, from Hoare and Pal (1971) and Wales and Doye (1997).
_CLUSTER_ENERGIES = {
    2: -1.0, 3: -3.0, 4: -6.0, 5: -9.103852, 6: -12.712062, 7: -16.505384, 8: -19.821489,
    9: -24.113360, 10: -28.422532, 11: -32.765970, 12: -37.967600, 13: -44.326801,
}  # fmt: skip


def rosenbrock(n: int = 2) -> Problem:
    """``Σ 100 (xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)²`` from ``(−1.2, 1, −1.2, …)``.

    The minimum is 0, at ones. From ``n = 4`` there is also a local minimum, a little below 4.
    """
    require_dimension(n, 2)
    return Problem(_rosenbrock, jnp.asarray(np.resize([-1.2, 1.0], n)), (), 0.0)


def _rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def lennard_jones(n: int = 7) -> Problem:
    """``4 Σ (r⁻¹² − r⁻⁶)`` over pairs of 2 to 13 atoms, from a flat ring round a centre.

    Seven atoms start as a centred hexagon. No force points out of the plane, so descent ends at
    a flat saddle. ``minimum`` is the lowest of many local minima.
    """
    if n not in _CLUSTER_ENERGIES:
        raise ValueError(f"`n` must be from 2 to 13, got {n}.")
    angles = np.linspace(0, 2 * np.pi, n - 1, endpoint=False)
    radius = 2 ** (1 / 6) / (2 * np.sin(np.pi / max(n - 1, 6)))
    ring = radius * np.stack([np.cos(angles), np.sin(angles), np.zeros(n - 1)], axis=1)
    return Problem(_energy, jnp.asarray(np.vstack([np.zeros(3), ring])), (), _CLUSTER_ENERGIES[n])


def _energy(positions: jax.Array) -> jax.Array:
    first, second = np.triu_indices(len(positions), 1)
    attraction = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)
