"""Random vectors from a hash of each index, which is the same in both engines.

A hash compiles to one kernel, and JAX's generator to many.
"""

import math

import jax
import numpy as np

from jaxsaddle._engine import Array, tree_map, xp
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def uneven_like(leaf: Array) -> Array:
    """Fixed entries in [−1, 1], with none of the symmetry that a problem might have."""
    return xp.cos(xp.arange(leaf.size, dtype=xp.float32)).reshape(leaf.shape)


def fixed_unit(size: int, dtype: np.dtype) -> Array:
    """A constant unit vector without symmetry, whose entries are within a factor of 2."""
    uneven = np.cos(np.arange(size))
    entries = uneven + np.sign(uneven)
    return xp.asarray(entries / np.linalg.norm(entries), dtype)


def _mix(word: Array) -> Array:
    for multiplier in (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D):
        word = (word ^ (word >> 15)) * np.uint32(multiplier)
    return word


def scattered_like(seed: Array, vector: Vector) -> Vector:
    """Uniform entries in (−1, 1), never zero, however the vector is split into leaves."""

    def draw(first: int, leaf: Array) -> Array:
        offset = _mix(xp.asarray(seed).astype(xp.uint32) + 1) + np.uint32(first % 2**32)
        odd = (_mix(xp.arange(leaf.size, dtype=xp.uint32) + offset) >> 8) | 1
        uniform = odd.astype(xp.finfo(leaf.dtype).dtype) / 2**23 - 1
        return xp.sharded_like(uniform.reshape(leaf.shape), leaf)

    leaves, structure = jax.tree.flatten(vectors.widen(vector))
    draws, first = [], 0
    for leaf in leaves:
        real = draw(first, leaf)
        is_complex = xp.iscomplexobj(leaf)
        draws.append(xp.complex(real, draw(first + leaf.size, leaf)) if is_complex else real)
        first += vectors.dimension(leaf)
    return jax.tree.unflatten(structure, draws)


def random_unit(seed: Array, like: Vector) -> Vector:
    """A uniform draw from the sphere."""
    gaussian = gaussian_like(seed, like)
    return vectors.scale(xp.rsqrt(vectors.dot(gaussian, gaussian)), gaussian)


def typical_component(like: Vector) -> float:
    """A ``random_unit``'s part along any axis is below q times this with a probability of ≤ q."""
    return math.sqrt(math.pi / 2 / vectors.dimension(like))


def gaussian_like(seed: Array, vector: Vector) -> Vector:
    """Standard normal draws, one for each real coordinate, by Box and Muller's transform."""

    def normal(first: Array, second: Array) -> Array:
        if xp.iscomplexobj(first):
            return xp.complex(normal(first.real, second.real), normal(first.imag, second.imag))
        return xp.sqrt(-2 * xp.log(xp.abs(first))) * xp.cos(math.pi * second)

    return tree_map(normal, *scattered_like(seed, (vector, vector)))
