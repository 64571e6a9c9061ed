"""The solve with ``I − σL``, for the Laplacian ``L`` of a ring, in linear time.

The inverse is a convolution with ``a^|k| (1 − a) / (1 + a)``, wound round the ring, where
``a = exp(−rate)`` and ``rate = 2 asinh(1 / (2√σ))``. For a small σ the kernel ends within a few
taps. For any σ it is one sweep forward and one back.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._checks import known_value, require_non_negative, require_scalar
from jaxsaddle._engine._sharding import keeping_sharding
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector, matmul

_MAX_TAPS = 40
_BLOCK = 32
_ALIGNMENT = 1536  # XLA vectorises a loop only if it divides evenly among the threads.


def laplacian_smooth(vector: Vector, sigma: Scalar) -> Vector:
    """Solve ``(I − σL) y = vector``, where ``L`` is the Laplacian of a ring.

    It is exact to rounding and takes linear time. Two entries are joined once, as in the mLSGD
    paper, and a single entry is left as it is.

    Args:
        vector: An array, or a pytree whose leaves form one ring in flat order.
        sigma: Zero or more, and may be traced.

    Example:
        >>> smooth = js.linalg.laplacian_smooth(jnp.array([4.0, 0.0, 0.0]), sigma=1.0)
        >>> [round(float(entry), 4) for entry in smooth]
        [2.0, 1.0, 1.0]
    """
    require_non_negative(sigma=sigma)
    if isinstance(vector, list) and all(map(np.isscalar, vector)):
        vector = jnp.asarray(vector)
    inexact = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 1.0)), vector)
    return smooth_ring(inexact, sigma, bound_on(sigma))


def bound_on(sigma: Scalar) -> float | None:
    """A bound on a known σ that takes few values, since each value compiles anew."""
    value = known_value(sigma)
    return None if value is None else next((bound for bound in (1, 4) if value <= bound), None)


@functools.partial(jax.jit, static_argnames="sigma_bound")
def smooth_ring(vector: Vector, sigma: Scalar, sigma_bound: float | None) -> Vector:
    """:func:`laplacian_smooth`, which is faster if a small bound on σ is known while tracing."""
    require_scalar(sigma=sigma)
    ring = [vectors.widen(leaf) for leaf in jax.tree.leaves(vector) if leaf.size]
    size = sum(leaf.size for leaf in ring)
    if size <= 1:
        return vector

    dtype = vectors.scalar_dtype(ring)
    eps = float(jnp.finfo(dtype).eps)
    # Past this σ every entry is the mean, to rounding.
    sigma = jnp.minimum(jnp.asarray(sigma, dtype) / (2 if size == 2 else 1), size**2 / eps)
    rate = jnp.minimum(2 * jnp.arcsinh(0.5 / jnp.sqrt(sigma)), 1e3)

    taps = math.inf if sigma_bound is None else _taps_needed(sigma_bound, eps)
    # Taps need flat leaves, and flattening a sharded leaf can gather it.
    if taps <= _MAX_TAPS and jax.device_count() == 1:
        smoothed = iter(_by_taps(ring, rate, math.ceil(taps)))
    else:
        smoothed = iter(keeping_sharding(_by_sweeps, ring, rate))
    return jax.tree.map(lambda leaf: _like(next(smoothed), leaf) if leaf.size else leaf, vector)


def _like(result: jax.Array, leaf: jax.Array) -> jax.Array:
    return (result if jnp.iscomplexobj(leaf) else result.real).astype(leaf.dtype)


def _taps_needed(sigma: float, eps: float) -> float:
    return -math.log(eps) / (2 * math.asinh(0.5 / math.sqrt(sigma)))


def _by_taps(ring: list[jax.Array], rate: jax.Array, taps: int) -> list[jax.Array]:
    """Convolve the inside of each leaf where it lies, and all their ends as one short ring."""
    weights = jnp.tanh(rate / 2) * jnp.exp(-rate * jnp.arange(taps + 1, dtype=rate.dtype))

    def convolve(line: jax.Array) -> jax.Array:
        def shifted(offset: int) -> jax.Array:
            return line[taps + offset : len(line) - taps + offset]

        pairs = (weights[k] * (shifted(k) + shifted(-k)) for k in range(taps, 0, -1))
        return sum(pairs) + weights[0] * shifted(0)

    lines = [leaf.ravel() for leaf in ring]
    insides = [max(len(line) - 2 * taps, 0) // _ALIGNMENT * _ALIGNMENT for line in lines]
    ends = [
        jnp.concatenate([line[: 2 * taps], line[inside:]]) if inside else line
        for line, inside in zip(lines, insides, strict=True)
    ]
    short_ring = jnp.pad(jnp.concatenate(ends), taps, mode="wrap")
    # Without the barrier, XLA repeats the concatenation for every tap.
    joined = convolve(jax.lax.optimization_barrier(short_ring))
    ends = jnp.split(joined, np.cumsum([len(end) for end in ends[:-1]], dtype=int))

    def assemble(leaf: jax.Array, inside: int, end: jax.Array) -> jax.Array:
        if inside:
            middle = convolve(leaf.ravel()[: inside + 2 * taps])
            end = jnp.concatenate([end[:taps], middle, end[3 * taps :]])
        return end.reshape(leaf.shape)

    return list(map(assemble, ring, insides, ends))


def _by_sweeps(ring: list[jax.Array], rate: jax.Array) -> list[jax.Array]:
    forward = _sweep_ring(ring, rate, reverse=False)
    backward = _sweep_ring(ring[::-1], rate, reverse=True)[::-1]
    return [
        jnp.tanh(rate / 2) * (leaf + jnp.exp(-rate) * (before + after))
        for leaf, before, after in zip(ring, forward, backward, strict=True)
    ]


def _sweep_ring(ring: list[jax.Array], rate: jax.Array, reverse: bool) -> list[jax.Array]:
    """For each entry, the sum of ``aᵏ`` times the entry ``k + 1`` places back, over all laps."""
    outflows, sweeps = zip(*(_sweep_leaf(leaf, rate, reverse) for leaf in ring), strict=True)
    edges = np.cumsum([0] + [leaf.size for leaf in ring])
    gaps = ((edges[:-1, None] - edges[1:]) % edges[-1]).astype(rate.dtype)
    inflows = matmul(jnp.exp(-rate * gaps), jnp.stack(outflows))
    inflows /= -jnp.expm1(-rate * float(edges[-1]))
    return [sweep(inflow) for sweep, inflow in zip(sweeps, inflows, strict=True)]


def _sweep_leaf(
    leaf: jax.Array, rate: jax.Array, reverse: bool
) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """What flows out of a leaf, and its sweep given what flows in. Axis by axis, never flat."""
    if leaf.ndim == 0:
        return leaf, lambda inflow: inflow
    decay = _decay(leaf.shape[-1], rate, reverse)
    row_outflows = matmul(leaf, _decay(len(decay), rate, not reverse))
    outflow, across_rows = _sweep_leaf(row_outflows, rate * len(decay), reverse)
    within_rows = _sweep_rows(leaf, rate, reverse)
    return outflow, lambda inflow: within_rows + across_rows(inflow)[..., None] * decay


def _sweep_rows(rows: jax.Array, rate: jax.Array, reverse: bool) -> jax.Array:
    """The sweep along the last axis with no inflow, by products with small triangular blocks."""
    *others, length = rows.shape
    if length <= _BLOCK:
        places = _places(length, rate, reverse)
        gaps = places - places[:, None] - 1
        return matmul(rows, jnp.where(gaps >= 0, jnp.exp(-rate * jnp.abs(gaps)), 0))
    padded = jnp.pad(rows, [(0, 0)] * len(others) + [(0, -length % _BLOCK)])
    blocks = padded.reshape(*others, -1, _BLOCK)
    inflows = _sweep_rows(matmul(blocks, _decay(_BLOCK, rate, not reverse)), rate * _BLOCK, reverse)
    swept = _sweep_rows(blocks, rate, reverse) + inflows[..., None] * _decay(_BLOCK, rate, reverse)
    return swept.reshape(padded.shape)[..., :length]


def _places(length: int, rate: jax.Array, reverse: bool) -> jax.Array:
    index = jnp.arange(length)
    return (length - 1 - index if reverse else index).astype(rate.dtype)


def _decay(length: int, rate: jax.Array, reverse: bool) -> jax.Array:
    return jnp.exp(-rate * _places(length, rate, reverse))
