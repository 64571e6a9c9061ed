"""What NumPy lacks of ``_jax_arrays``, or does differently from JAX.

A solve of a few variables is all overhead, so the commonest operations also have short cuts here.
"""

import builtins
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

__all__ = [
    "abs",
    "all",
    "any",
    "asarray",
    "binary_scale",
    "canonical_dtype",
    "clip",
    "complex",
    "cummax",
    "diagonal",
    "eigh",
    "finfo",
    "full",
    "full_like",
    "inner",
    "inverse_cholesky",
    "inverse_triangle",
    "iscomplexobj",
    "isfinite",
    "issubdtype",
    "max",
    "maximum",
    "min",
    "minimum",
    "nan_to_num",
    "nearest_power_of_two",
    "one_hot",
    "ones",
    "ones_like",
    "overlaps",
    "replicated",
    "rsqrt",
    "select",
    "sharded_like",
    "solve",
    "solve_definite",
    "sum",
    "svd",
    "tiled",
    "weighted_sum",
    "where",
    "with_row",
    "zeros",
    "zeros_like",
]

_LONGEST_BLAS_DOT = 8192  # Beyond it, BLAS starts threads that compete with XLA's.
_LARGEST_INVERTED = 200  # Beyond it, a triangular inverse repays importing SciPy's.
_LARGEST_BLOCK = 48

abs = builtins.abs
diagonal = np.ndarray.diagonal
finfo = functools.cache(jnp.finfo)  # These two also know bfloat16.
issubdtype = jnp.issubdtype


def canonical_dtype(dtype: np.dtype) -> np.dtype:
    return dtype


def iscomplexobj(array: Any) -> bool:
    return array.dtype.kind == "c"


# NumPy computes far faster on its scalars than on arrays of no dimensions, which `[()]` converts.
def asarray(value: Any, dtype: Any = None) -> Any:
    if isinstance(value, np.generic) and (dtype is None or value.dtype == dtype):
        return value
    return np.asarray(value, dtype)[()]


def full(shape: Any, value: Any, dtype: Any) -> Any:
    return np.full(shape, value, dtype)[()]


def full_like(array: Any, value: Any) -> Any:
    return np.full(array.shape, value, array.dtype) if array.ndim else array.dtype.type(value)


def zeros(shape: Any, dtype: Any) -> Any:
    return np.zeros(shape, dtype)[()]


def ones(shape: Any, dtype: Any) -> Any:
    return full(shape, 1, dtype)


def zeros_like(array: Any) -> Any:
    return zeros(array.shape, array.dtype)


def ones_like(array: Any) -> Any:
    return full_like(array, 1)


def one_hot(index: Any, size: int, dtype: Any) -> np.ndarray:
    return (np.arange(size) == index).astype(dtype)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice between two Python numbers stays one, so that it promotes nothing."""
    if type(condition) is not np.ndarray:
        chosen, other = (if_true, if_false) if condition else (if_false, if_true)
        kind, other_kind = type(chosen), type(other)
        if kind is other_kind is not np.ndarray:
            return chosen
        if isinstance(chosen, np.floating) and other_kind in (int, float):
            return chosen
        if isinstance(other, np.floating) and kind in (int, float):
            return other_kind(chosen)
    return np.where(condition, if_true, if_false)[()]


def select(conditions: Sequence[Any], choices: Sequence[Any], default: Any) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = where(condition, choice, default)
    return default


def _are_plain_scalars(a: Any, b: Any) -> bool:
    return isinstance(a, np.floating) and type(b) in (type(a), int, float)


def maximum(a: Any, b: Any) -> Any:
    if _are_plain_scalars(a, b):
        return a if a >= b or a != a else type(a)(b)
    return np.maximum(a, b)


def minimum(a: Any, b: Any) -> Any:
    if _are_plain_scalars(a, b):
        return a if a <= b or a != a else type(a)(b)
    return np.minimum(a, b)


def clip(array: Any, lowest: Any, highest: Any) -> Any:
    return minimum(maximum(array, lowest), highest)


def isfinite(array: Any) -> Any:
    return builtins.abs(array) < math.inf if isinstance(array, np.floating) else np.isfinite(array)


def nan_to_num(array: Any, nan: float = 0) -> Any:
    if isinstance(array, np.floating) and not isfinite(array):
        largest = finfo(array.dtype).max
        return type(array)(nan) if array != array else clip(array, -largest, largest)
    return (
        array
        if isinstance(array, np.floating) or all(np.isfinite(array))
        else np.nan_to_num(array, nan=nan)
    )


def _reduction(operation: np.ufunc) -> Any:
    return functools.partial(operation.reduce, axis=None)


all, any, sum = map(_reduction, (np.logical_and, np.logical_or, np.add))
max, min = map(_reduction, (np.maximum, np.minimum))


def rsqrt(array: Any) -> Any:
    return 1 / np.sqrt(array)


def complex(real: Any, imaginary: Any) -> Any:
    result = np.empty(real.shape, np.result_type(real, 1j))
    result.real, result.imag = real, imaginary
    return result[()]


def cummax(array: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(array)


def binary_scale(magnitude: Any) -> tuple[Any, Any]:
    info, kind = finfo(magnitude.dtype), magnitude.dtype.type
    exponent = math.frexp(magnitude)[1] - 1 if magnitude else info.minexp
    exponent = builtins.min(builtins.max(exponent, info.minexp), info.maxexp - 2)
    return kind(2.0**exponent), kind(2.0**-exponent)


def nearest_power_of_two(magnitudes: Any) -> Any:
    return np.ldexp(ones_like(magnitudes), np.frexp(magnitudes / 1.5)[1])


def inner(a: Any, b: Any) -> Any:
    return (np.vdot(a, b) if a.size <= _LONGEST_BLAS_DOT else sum(a.conj() * b)).real


def overlaps(rows: np.ndarray, array: Any, used: Any) -> np.ndarray:
    result = np.zeros(len(rows), rows.real.dtype)
    result[:used] = (rows[:used].reshape(used, array.size) @ np.ravel(array).conj()).real
    return result


def weighted_sum(coefficients: np.ndarray, rows: np.ndarray) -> Any:
    used = np.flatnonzero(coefficients).max(initial=0) + 1  # Rows never written take no memory.
    return np.einsum("i,i...", coefficients[:used], rows[:used])[()]  # Without BLAS's threads.


def tiled(row: Any, count: int) -> np.ndarray:
    shape = (count, *row.shape)
    return np.full(shape, row) if any(row) else np.zeros(shape, row.dtype)


def with_row(stack: np.ndarray, index: Any, row: Any) -> np.ndarray:
    stack = stack if stack.flags.writeable else stack.copy()
    stack[index] = row
    return stack


def sharded_like(array: Any, model: Any) -> Any:
    return array


def replicated(array: Any) -> Any:
    return array


# Where LAPACK fails, NumPy raises and JAX gives NaN.
def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        values, columns = np.linalg.eigh(matrix / 2 + matrix.mT.conj() / 2)
        return values, columns
    except np.linalg.LinAlgError:
        return full_like(matrix[..., 0].real, math.nan), full_like(matrix, math.nan)


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return left, values, right
    except np.linalg.LinAlgError:
        unknown, rank = full_like(matrix, math.nan), builtins.min(matrix.shape)
        return unknown[:, :rank], unknown.diagonal(), unknown[:rank]


def solve(matrix: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right_side)
    except np.linalg.LinAlgError:
        return full_like(right_side, math.nan)


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        factor = np.linalg.cholesky(matrix)
        if len(matrix) <= _LARGEST_BLOCK:
            return np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return full_like(matrix, math.nan)
    if len(matrix) <= _LARGEST_INVERTED:
        return _inverse_of_upper(factor[::-1, ::-1].copy())[::-1, ::-1].copy()
    from scipy.linalg import get_lapack_funcs  # Slow to import.

    return get_lapack_funcs("trtri", (matrix,))(factor, lower=True)[0]


def inverse_triangle(tall: np.ndarray) -> np.ndarray:
    return _inverse_of_upper(np.asarray(np.linalg.qr(tall, mode="r")))


def _inverse_of_upper(triangle: np.ndarray) -> np.ndarray:
    """Back substitution by blocks, since NumPy's own solve would work on the zeros too."""
    inverse = np.eye(len(triangle), dtype=triangle.dtype)
    for start in reversed(range(0, len(triangle), _LARGEST_BLOCK)):
        rows, end = slice(start, start + _LARGEST_BLOCK), start + _LARGEST_BLOCK
        known = triangle[rows, end:] @ inverse[end:, start:]
        inverse[rows, start:] = solve(triangle[rows, rows], inverse[rows, start:] - known)
    return inverse


def solve_definite(matrix: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy has no triangular solve. With a unit diagonal, its LU does as well."""
    try:
        pivots, scale = np.linalg.cholesky(matrix.T).diagonal() ** 2, rsqrt(matrix.diagonal())
        return scale * np.linalg.solve(scale[:, None] * matrix * scale, scale * vector), pivots
    except np.linalg.LinAlgError:
        return vector, full_like(vector, math.nan)
