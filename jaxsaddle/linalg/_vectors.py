"""Pytrees as real vectors.

Only ``flatten`` joins leaves, so they keep their sharding. A complex entry counts as two real ones.
Arithmetic runs in float32 or better, and products ask for full precision.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import Array, tree_leaves, tree_map, xp

Vector: TypeAlias = Any
Scalar: TypeAlias = Array | float
Operator: TypeAlias = Callable[[Vector], Vector]


def matmul(a: Any, b: Any) -> Array:
    return xp.matmul(a, b)


@functools.cache
def wide_dtype(*dtypes: Any) -> np.dtype:
    """The dtype that holds these and float32."""
    return functools.reduce(jnp.promote_types, dtypes, np.dtype(np.float32))


def _cast(leaf: Any, dtype: np.dtype) -> Any:
    is_ready = leaf.dtype == dtype and not getattr(leaf, "weak_type", False)
    return leaf if is_ready else leaf.astype(dtype)


def _widened(leaf: Any) -> Any:
    return _cast(leaf, wide_dtype(leaf.dtype))


def _is_plain(vector: Vector) -> bool:
    """One wide, real NumPy array. The walk over a pytree would outweigh its arithmetic."""
    return type(vector) is np.ndarray and vector.dtype.char in "fd"


def widen(vector: Vector) -> Vector:
    return vector if _is_plain(vector) else tree_map(_widened, vector)


def cast_like(vector: Vector, like: Vector) -> Vector:
    return tree_map(lambda leaf, model: _cast(leaf, model.dtype), vector, like)


def scalar_dtype(vector: Vector) -> np.dtype:
    """The real dtype of the vector's norms and inner products."""
    widest = wide_dtype(*[leaf.dtype for leaf in tree_leaves(vector)])
    return xp.canonical_dtype(xp.finfo(widest).dtype)


def coarsest_dtype(vector: Vector) -> np.dtype:
    infos = (xp.finfo(leaf.dtype) for leaf in tree_leaves(vector))
    return max(infos, key=lambda info: float(info.eps)).dtype


def epsilon(vector: Vector) -> float:
    """The rounding unit of the least precise leaf."""
    return float(xp.finfo(coarsest_dtype(vector)).eps)


def dimension(vector: Vector) -> int:
    return sum(leaf.size * (1 + xp.iscomplexobj(leaf)) for leaf in tree_leaves(vector))


def dot(a: Vector, b: Vector) -> Array:
    if _is_plain(a) and _is_plain(b):
        return xp.inner(a, b)
    terms = tree_leaves(tree_map(xp.inner, widen(a), widen(b)))
    return functools.reduce(xp.add, terms) if terms else xp.zeros((), xp.float32)


def total(vector: Vector) -> Array:
    dtype = scalar_dtype(vector)
    return functools.reduce(xp.add, (leaf.sum().astype(dtype) for leaf in tree_leaves(vector)))


def max_abs(vector: Vector) -> Array:
    if _is_plain(vector):
        return xp.max(abs(vector), initial=0)
    largest = [xp.max(abs(_widened(leaf)), initial=0) for leaf in tree_leaves(vector)]
    return functools.reduce(xp.maximum, largest)


def size_of(point: Vector) -> Array:
    """The scale of a point: its largest entry, and at least 1."""
    return xp.maximum(max_abs(point), 1)


def norm(vector: Vector, magnitude: Array | None = None) -> Array:
    """The Euclidean norm, scaled by a rough ``magnitude`` so that no square under- or overflows."""
    unit, inverse = xp.binary_scale(max_abs(vector) if magnitude is None else magnitude)
    scaled = scale(inverse, vector)
    return unit * xp.sqrt(dot(scaled, scaled))


def length_of(point: Vector) -> Array:
    """The scale of a step from a point: its norm, and at least 1."""
    return xp.maximum(norm(point), 1)


def scale(factor: Scalar, vector: Vector) -> Vector:
    """In a vector of mixed precisions, the factor can be out of range for the narrower leaves."""
    if _is_plain(vector):
        return xp.asarray(factor, xp.canonical_dtype(vector.dtype)) * vector
    widest = scalar_dtype(vector)

    def scale_leaf(leaf: Array) -> Array:
        dtype = wide_dtype(leaf.dtype, widest)
        return _cast(xp.asarray(factor, dtype) * _cast(leaf, dtype), wide_dtype(leaf.dtype))

    return tree_map(scale_leaf, vector)


def add_scaled(origin: Vector, factor: Scalar, vector: Vector) -> Vector:
    """``origin + factor * vector``, in the dtypes of ``origin``."""
    return cast_like(tree_map(xp.add, origin, scale(factor, vector)), origin)


def difference(end: Vector, start: Vector) -> Vector:
    return tree_map(xp.subtract, widen(end), widen(start))


def multiply(a: Vector, b: Vector) -> Vector:
    return tree_map(xp.multiply, widen(a), widen(b))


def divide(a: Vector, b: Vector) -> Vector:
    return tree_map(xp.divide, widen(a), widen(b))


def magnitudes(vector: Vector) -> Vector:
    return tree_map(xp.abs, widen(vector))


def masked(mask: Vector, vector: Vector) -> Vector:
    return tree_map(lambda keep, leaf: xp.where(keep, leaf, 0), mask, vector)


def without(mask: Vector, vector: Vector) -> Vector:
    return tree_map(lambda drop, leaf: xp.where(drop, 0, leaf), mask, vector)


def negative(vector: Vector) -> Vector:
    return tree_map(xp.negative, vector)


def real(vector: Vector) -> Vector:
    return tree_map(xp.real, vector)


def full_mask(vector: Vector, value: bool) -> Vector:
    return tree_map(lambda leaf: leaf != 0, full_like(vector, value))


def count(mask: Vector) -> Array:
    return functools.reduce(xp.add, (leaf.sum(dtype=xp.int32) for leaf in tree_leaves(mask)))


def _indices(leaf: Array) -> Array:
    return xp.arange(leaf.size).reshape(leaf.shape)


def first_index(mask: Array) -> Array:
    """The flat index of the first true entry, or else the size. It keeps the sharding."""
    return xp.min(xp.where(mask, _indices(mask), mask.size), initial=mask.size)


def first_true(mask: Vector) -> Vector:
    """The mask with only its first true entry."""
    leaves, structure = jax.tree.flatten(mask)
    firsts, is_found = [], xp.bool_(False)
    for leaf in leaves:
        firsts.append(leaf & ~is_found & (_indices(leaf) == first_index(leaf)))
        is_found = is_found | xp.any(leaf)
    return jax.tree.unflatten(structure, firsts)


def anywhere(mask: Vector) -> Array:
    return functools.reduce(xp.logical_or, map(xp.any, tree_leaves(mask)))


def roundings(point: Vector) -> Vector:
    """One rounding of each entry, in the precision of its own leaf."""
    return tree_map(lambda leaf: float(xp.finfo(leaf.dtype).eps) * magnitudes(leaf), point)


def first_positive(*candidates: Scalar) -> Array:
    """Entry by entry, the first candidate that is positive and finite, or else the last."""
    chosen: Any = candidates[-1]
    for candidate in candidates[-2::-1]:
        chosen = xp.where((candidate > 0) & (candidate < math.inf), candidate, chosen)
    return chosen


def scaled_operator(operator: Operator, weights: Vector) -> Operator:
    """``W H W`` for a diagonal ``W``."""
    return lambda vector: multiply(weights, operator(multiply(weights, vector)))


def restricted(operator: Operator, is_held: Vector) -> Operator:
    """The operator with zeros in the rows and columns that are held."""
    return lambda vector: without(is_held, operator(without(is_held, vector)))


def shifted(operator: Operator, shift: Scalar) -> Operator:
    return lambda vector: add_scaled(operator(vector), shift, vector)


def reciprocal(length: Array) -> Array:
    """``1 / length``, or zero where that overflows, so that a zero vector normalises to itself."""
    usable = length > xp.finfo(length.dtype).tiny
    return xp.where(usable, 1 / xp.where(usable, length, 1), 0)


def normalize(vector: Vector) -> Vector:
    return scale(reciprocal(norm(vector)), vector)


def full_like(vector: Vector, value: float) -> Vector:
    # Outside `jax.set_mesh`, JAX 0.12 drops the sharding of a constant array.
    return tree_map(lambda leaf: xp.sharded_like(xp.full_like(leaf, value), leaf), widen(vector))


def zeros_like(vector: Vector) -> Vector:
    return full_like(vector, 0)


def flatten(vector: Vector) -> tuple[Array, Callable[[Array], Vector]]:
    """The real coordinates as one array on every device, and the way back to widened leaves."""
    if _is_plain(vector) and vector.ndim == 1:
        return vector, lambda flat: flat
    models, structure = jax.tree.flatten(widen(vector))

    def to_real(leaf: Array) -> Array:
        leaf = xp.replicated(leaf)
        return (xp.stack([leaf.real, leaf.imag]) if xp.iscomplexobj(leaf) else leaf).ravel()

    def from_real(real: Array, model: Array) -> Array:
        if xp.iscomplexobj(model):
            real = xp.complex(*real.reshape(2, model.size))
        return xp.sharded_like(real.reshape(model.shape).astype(model.dtype), model)

    def unflatten(flat: Array) -> Vector:
        ends = np.cumsum([dimension(model) for model in models])
        return jax.tree.unflatten(structure, map(from_real, xp.split(flat, ends[:-1]), models))

    return xp.concatenate([to_real(model) for model in models]), unflatten


def flatten_parts(parts: Vector, like: Vector) -> Array:
    """One real value for each entry, over the coordinates of ``flatten(like)``."""

    def both(part: Array, leaf: Array) -> Array:
        part = part.astype(wide_dtype(leaf.real.dtype))
        return xp.complex(part, part) if xp.iscomplexobj(leaf) else part

    return flatten(tree_map(both, parts, like))[0]
