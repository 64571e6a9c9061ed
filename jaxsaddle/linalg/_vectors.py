"""Pytrees as real vectors.

Leaves are never joined, so they keep their sharding. A complex entry counts as two real ones.
Arithmetic runs in float32 or better, and products ask for full precision.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import NamedSharding, PartitionSpec

Vector: TypeAlias = Any
Scalar: TypeAlias = jax.Array | float
Operator: TypeAlias = Callable[[Vector], Vector]

matmul = functools.partial(jnp.matmul, precision="highest")


def wide_dtype(dtype: Any) -> np.dtype:
    return jnp.promote_types(dtype, jnp.float32)


def widen(vector: Vector) -> Vector:
    return jax.tree.map(lambda leaf: leaf.astype(wide_dtype(leaf.dtype)), vector)


def cast_like(vector: Vector, like: Vector) -> Vector:
    return jax.tree.map(lambda leaf, model: leaf.astype(model.dtype), vector, like)


def scalar_dtype(vector: Vector) -> np.dtype:
    """The real dtype of the vector's norms and inner products."""
    dtypes = (wide_dtype(leaf.dtype) for leaf in jax.tree.leaves(vector))
    return jnp.finfo(jnp.result_type(jnp.float32, *dtypes)).dtype


def coarsest_dtype(vector: Vector) -> np.dtype:
    infos = (jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(vector))
    return max(infos, key=lambda info: float(info.eps)).dtype


def epsilon(vector: Vector) -> float:
    """The rounding unit of the least precise leaf."""
    return float(jnp.finfo(coarsest_dtype(vector)).eps)


def dimension(vector: Vector) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(vector))


def explicit_sharding(leaf: jax.Array) -> NamedSharding | None:
    """The sharding in the leaf's type, which only a mesh with explicit axes puts there."""
    sharding = jax.typeof(leaf).sharding
    return sharding if any(sharding.spec) else None


def _sharded_like(leaf: jax.Array, model: jax.Array) -> jax.Array:
    sharding = jax.typeof(model).sharding
    return jax.sharding.reshard(leaf, sharding) if sharding.mesh.explicit_axes else leaf


def keeping_sharding(function: Callable[..., Vector], vector: Vector, *others: Any) -> Vector:
    """``function(vector, *others)``, sharded like ``vector``; the compiler shards the inside."""
    leaves = jax.tree.leaves(vector)
    sharding = next(filter(None, map(explicit_sharding, leaves)), None)
    if sharding is None:
        return function(vector, *others)
    out = jax.tree.map(lambda leaf: sharding.update(spec=jax.typeof(leaf).sharding.spec), vector)
    return jax.sharding.auto_axes(function, out_sharding=out)(vector, *others)


def dot(a: Vector, b: Vector) -> jax.Array:
    def leaf_dot(left: jax.Array, right: jax.Array) -> jax.Array:
        sharding = explicit_sharding(left) or explicit_sharding(right)
        replicated = sharding and NamedSharding(sharding.mesh, PartitionSpec())
        return jnp.tensordot(
            left.conj(), right, left.ndim, precision="highest", out_sharding=replicated
        ).real

    terms = jax.tree.leaves(jax.tree.map(leaf_dot, widen(a), widen(b)))
    return functools.reduce(jnp.add, terms) if terms else jnp.zeros((), jnp.float32)


def total(vector: Vector) -> jax.Array:
    dtype = scalar_dtype(vector)
    return functools.reduce(jnp.add, (leaf.sum().astype(dtype) for leaf in jax.tree.leaves(vector)))


def max_abs(vector: Vector) -> jax.Array:
    largest = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(widen(vector))]
    return functools.reduce(jnp.maximum, largest)


def size_of(point: Vector) -> jax.Array:
    """The scale of a point: its largest entry, and at least 1."""
    return jnp.maximum(max_abs(point), 1)


def norm(vector: Vector, magnitude: jax.Array | None = None) -> jax.Array:
    """The Euclidean norm, scaled by a rough ``magnitude`` so that no square under- or overflows."""
    magnitude = max_abs(vector) if magnitude is None else magnitude
    # A power of two comes from bit shifts, which need no kernel of their own.
    info, words = jnp.finfo(magnitude.dtype), f"int{jnp.finfo(magnitude.dtype).bits}"
    exponent = jnp.clip(magnitude.view(words) >> info.nmant, 1, 2 * info.maxexp - 3)
    unit, inverse = (
        (power << info.nmant).view(info.dtype)
        for power in (exponent, 2 * info.maxexp - 2 - exponent)
    )
    scaled = scale(inverse, vector)
    return unit * jnp.sqrt(dot(scaled, scaled))


def length_of(point: Vector) -> jax.Array:
    """The scale of a step from a point: its norm, and at least 1."""
    return jnp.maximum(norm(point), 1)


def scale(factor: Scalar, vector: Vector) -> Vector:
    """In a vector of mixed precisions, the factor can be out of range for the narrower leaves."""
    widest = scalar_dtype(vector)

    def scale_leaf(leaf: jax.Array) -> jax.Array:
        dtype = jnp.promote_types(leaf.dtype, widest)
        return (jnp.asarray(factor, dtype) * leaf.astype(dtype)).astype(leaf.dtype)

    return jax.tree.map(scale_leaf, widen(vector))


def add_scaled(origin: Vector, factor: Scalar, vector: Vector) -> Vector:
    """``origin + factor * vector``, in the dtypes of ``origin``."""
    return cast_like(jax.tree.map(jnp.add, origin, scale(factor, vector)), origin)


def difference(end: Vector, start: Vector) -> Vector:
    return jax.tree.map(jnp.subtract, widen(end), widen(start))


def multiply(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(jnp.multiply, widen(a), widen(b))


def divide(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(jnp.divide, widen(a), widen(b))


def magnitudes(vector: Vector) -> Vector:
    return jax.tree.map(jnp.abs, widen(vector))


def masked(mask: Vector, vector: Vector) -> Vector:
    return jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), mask, vector)


def without(mask: Vector, vector: Vector) -> Vector:
    return jax.tree.map(lambda drop, leaf: jnp.where(drop, 0, leaf), mask, vector)


def negative(vector: Vector) -> Vector:
    return jax.tree.map(jnp.negative, vector)


def real(vector: Vector) -> Vector:
    return jax.tree.map(jnp.real, vector)


def full_mask(vector: Vector, value: bool) -> Vector:
    return jax.tree.map(lambda leaf: leaf != 0, full_like(vector, value))


def count(mask: Vector) -> jax.Array:
    return functools.reduce(jnp.add, (leaf.sum(dtype=jnp.int32) for leaf in jax.tree.leaves(mask)))


def _indices(leaf: jax.Array) -> jax.Array:
    return jnp.arange(leaf.size).reshape(leaf.shape)


def first_index(mask: jax.Array) -> jax.Array:
    """The flat index of the first true entry, or else the size. It keeps the sharding."""
    return jnp.min(jnp.where(mask, _indices(mask), mask.size), initial=mask.size)


def first_true(mask: Vector) -> Vector:
    """The mask with only its first true entry."""
    leaves, structure = jax.tree.flatten(mask)
    firsts, is_found = [], jnp.bool_(False)
    for leaf in leaves:
        firsts.append(leaf & ~is_found & (_indices(leaf) == first_index(leaf)))
        is_found |= jnp.any(leaf)
    return jax.tree.unflatten(structure, firsts)


def anywhere(mask: Vector) -> jax.Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(mask)))


def roundings(point: Vector) -> Vector:
    """One rounding of each entry, in the precision of its own leaf."""
    return jax.tree.map(lambda leaf: float(jnp.finfo(leaf.dtype).eps) * magnitudes(leaf), point)


def first_positive(*candidates: Scalar) -> jax.Array:
    """Entry by entry, the first candidate that is positive and finite, or else the last."""
    chosen = jnp.asarray(candidates[-1])
    for candidate in candidates[-2::-1]:
        chosen = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, chosen)
    return chosen


def scaled_operator(operator: Operator, weights: Vector) -> Operator:
    """``W H W`` for a diagonal ``W``."""
    return lambda vector: multiply(weights, operator(multiply(weights, vector)))


def restricted(operator: Operator, is_held: Vector) -> Operator:
    """The operator with zeros in the rows and columns that are held."""
    return lambda vector: without(is_held, operator(without(is_held, vector)))


def shifted(operator: Operator, shift: Scalar) -> Operator:
    return lambda vector: add_scaled(operator(vector), shift, vector)


def reciprocal(length: jax.Array) -> jax.Array:
    """``1 / length``, or zero where that overflows, so that a zero vector normalises to itself."""
    usable = length > jnp.finfo(length.dtype).tiny
    return jnp.where(usable, 1 / jnp.where(usable, length, 1), 0)


def normalize(vector: Vector) -> Vector:
    return scale(reciprocal(norm(vector)), vector)


def full_like(vector: Vector, value: float) -> Vector:
    # Outside `jax.set_mesh`, JAX 0.12 drops the sharding of a constant array.
    return jax.tree.map(lambda leaf: _sharded_like(jnp.full_like(leaf, value), leaf), widen(vector))


def zeros_like(vector: Vector) -> Vector:
    return full_like(vector, 0)


def uneven_like(leaf: jax.Array) -> jax.Array:
    """Fixed entries in [−1, 1], with none of the symmetry that a problem might have."""
    return jnp.cos(jnp.arange(leaf.size, dtype=jnp.float32)).reshape(leaf.shape)


def scattered_like(seed: jax.Array, vector: Vector) -> Vector:
    """Pseudo-random entries in (−1, 1), never zero, however the vector is split into leaves.

    A hash of each index compiles to one kernel, and JAX's generator to many.
    """

    def mix(word: jax.Array) -> jax.Array:
        for multiplier in (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D):
            word = (word ^ (word >> 15)) * np.uint32(multiplier)
        return word

    def draw(first: int, leaf: jax.Array) -> jax.Array:
        index = jnp.arange(leaf.size, dtype=jnp.uint32) + np.uint32(first % 2**32)
        odd = (mix(index + mix(seed.astype(jnp.uint32) + 1)) >> 8) | 1
        uniform = odd.astype(jnp.finfo(leaf.dtype).dtype) / 2**23 - 1
        return _sharded_like(uniform.reshape(leaf.shape), leaf)

    leaves, structure = jax.tree.flatten(widen(vector))
    draws, first = [], 0
    for leaf in leaves:
        real = draw(first, leaf)
        is_complex = jnp.iscomplexobj(leaf)
        draws.append(jax.lax.complex(real, draw(first + leaf.size, leaf)) if is_complex else real)
        first += dimension(leaf)
    return jax.tree.unflatten(structure, draws)


def gaussian_like(key: jax.Array, vector: Vector) -> Vector:
    """Independent standard normal draws, one for each real coordinate."""

    def draw(leaf_key: jax.Array, leaf: jax.Array) -> jax.Array:
        noise = jax.random.normal(
            leaf_key, leaf.shape, wide_dtype(leaf.dtype), out_sharding=explicit_sharding(leaf)
        )
        return noise * 2**0.5 if jnp.iscomplexobj(leaf) else noise

    leaves, structure = jax.tree.flatten(vector)
    return jax.tree.unflatten(structure, map(draw, jax.random.split(key, len(leaves)), leaves))


def random_unit(key: jax.Array, like: Vector) -> Vector:
    """A uniform draw from the sphere."""
    gaussian = gaussian_like(key, like)
    return scale(reciprocal(jnp.sqrt(dot(gaussian, gaussian))), gaussian)


def flatten(vector: Vector) -> tuple[jax.Array, Callable[[jax.Array], Vector]]:
    """The real coordinates as one array on every device, and the way back to widened leaves."""

    def to_real(leaf: jax.Array) -> jax.Array:
        if sharding := explicit_sharding(leaf):
            leaf = jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))
        return jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf

    def from_real(real: jax.Array, model: jax.Array) -> jax.Array:
        return _sharded_like(jax.lax.complex(*real) if jnp.iscomplexobj(model) else real, model)

    flat, unravel = ravel_pytree(jax.tree.map(to_real, widen(vector)))
    return flat, lambda flat: jax.tree.map(from_real, unravel(flat), vector)


def flatten_parts(parts: Vector, like: Vector) -> jax.Array:
    """One real value for each entry, over the coordinates of ``flatten(like)``."""

    def both(part: jax.Array, leaf: jax.Array) -> jax.Array:
        part = part.astype(wide_dtype(leaf.real.dtype))
        return jax.lax.complex(part, part) if jnp.iscomplexobj(leaf) else part

    return flatten(jax.tree.map(both, parts, like))[0]
