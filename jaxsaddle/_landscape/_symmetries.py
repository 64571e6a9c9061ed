"""The directions in which a search for a saddle does not move: symmetries and fixed variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsaddle._engine import Array, xp
from jaxsaddle._engine._settings import lenient
from jaxsaddle.linalg._eigenpairs import finite_eigh
from jaxsaddle.linalg._lowest_modes import outside
from jaxsaddle.linalg._vectors import matmul, reciprocal


def rigid_motions(positions: ArrayLike) -> Array:
    """The tangents of translation and rotation, as the ``symmetries`` of :func:`find_saddle`.

    Args:
        positions: An array of shape ``(N, 3)`` or ``(N, 2)``.

    Returns:
        The translations along each axis, and then the rotations about the centroid: an array of
        shape ``(6, N, 3)`` or ``(3, N, 2)``.

    Example:
        >>> js.rigid_motions(jnp.array([[1.0, 0.0], [-1.0, 0.0]]))[:, :, 1].tolist()
        [[0.0, 0.0], [1.0, 1.0], [1.0, -1.0]]
    """
    library: Any = jnp if isinstance(positions, jax.Array) else np
    points = library.asarray(positions)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(
            f"`positions` must have shape (N, 3) or (N, 2), got {points.shape}. For any other x, "
            "give `symmetries` a function that reshapes it, and the tangents back."
        )
    with lenient():
        arms = points - points.mean(axis=0)
        axes = library.eye(arms.shape[1], dtype=arms.dtype)[:, None]
        if len(axes) == 2:
            rotations = library.stack([-arms[:, 1], arms[:, 0]], axis=1)[None]
        else:
            rotations = library.cross(axes, arms)
        # About its own axis, a line of atoms turns only by the error in their positions.
        sizes = abs(rotations).max(axis=(1, 2), keepdims=True)
        rotations = rotations * (sizes > jnp.finfo(arms.dtype).eps ** 0.5 * sizes.max())
        return library.concatenate([axes + 0 * arms, rotations])


class FreeSpace(NamedTuple):
    """The directions that are orthogonal to the rows of ``held``, and leave fixed variables."""

    is_free: Array
    held: Array

    def project(self, vector: Array) -> Array:
        vector = xp.where(self.is_free, vector, 0)
        return outside(self.held, vector) if len(self.held) else vector

    def without(self, direction: Array) -> "FreeSpace":
        """The ``direction`` is a unit vector in this space, or zero."""
        return self._replace(held=xp.concatenate([self.held, direction[None]]))

    @property
    def held_count(self) -> Array:
        return xp.sum(xp.any(self.held != 0, axis=1), dtype=xp.int32)

    @property
    def dimension(self) -> Array:
        return xp.sum(self.is_free, dtype=xp.int32) - self.held_count


def free_space(is_free: Array, tangents: Array, epsilon: float) -> FreeSpace:
    """Tangents may depend on each other. Only combinations that move no fixed variable count."""
    rows = tangents * reciprocal(xp.max(xp.abs(tangents), axis=1))[:, None]
    _, sizes, basis = xp.svd(xp.nan_to_num(rows))
    basis = xp.where((sizes > epsilon**0.5 * sizes[0])[:, None], basis, 0)

    # Rows that were dropped get a share of 1, so that no combination takes them in.
    on_fixed = xp.where(is_free, 0, basis)
    dropped = xp.diag(xp.all(basis == 0, axis=1).astype(basis.dtype))
    shares, combinations = finite_eigh(matmul(on_fixed, on_fixed.T) + dropped)
    is_kept = (shares < 64 * epsilon)[:, None] & is_free
    return FreeSpace(is_free, xp.where(is_kept, matmul(combinations.T, basis), 0))
