"""pandas objects and SciPy's sparse matrices, in arithmetic with JAX's arrays.

Neither package is imported here: a user who passes their objects has imported them.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor"
_COMPARISONS = "lt le gt ge eq ne"
_OTHERS = "getitem setitem contains len iter neg pos abs invert bool"


def _is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame | pandas.Index)


def is_foreign(value: Any) -> bool:
    return _is_table(value) or _is_sparse(value)


def adapted(value: Any) -> Any:
    if _is_sparse(value):
        return _Sparse(value)
    return _Table(value) if _is_table(value) else value


def _original(value: Any) -> Any:
    return value._inner if isinstance(value, _Adapter) else value


def _is_jax(value: Any) -> bool:
    return isinstance(value, jax.Array)


class _Adapter:
    """Behaves as the object inside, and as a JAX array when it meets one."""

    __array_priority__ = 1000  # NumPy's operators then defer to ours.

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._inner, name)
        is_indexer = name in ("loc", "iloc")
        return _Adapter(found) if is_indexer or callable(found) else adapted(found)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        keywords = {name: _original(value) for name, value in keywords.items()}
        return adapted(self._inner(*map(_original, args), **keywords))

    def dot(self, other: Any) -> Any:
        return self._apply(operator.matmul, self, other)

    def _for_jax(self) -> Any:
        return self._inner

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        if not any(map(_is_jax, operands)):
            return adapted(operation(*map(_original, operands)))
        return operation(*(self._for_jax() if operand is self else operand for operand in operands))


def _add_operator(name: str, is_reflected: bool = False) -> None:
    operation: Any = {"len": len, "iter": iter, "bool": bool}.get(name) or getattr(
        operator, f"__{name}__"
    )

    def method(self: _Adapter, *others: Any) -> Any:
        return self._apply(operation, *((*others, self) if is_reflected else (self, *others)))

    setattr(_Adapter, f"__{'r' * is_reflected}{name}__", method)


for _name in f"{_OPERATORS} {_COMPARISONS} {_OTHERS}".split():
    _add_operator(_name)
for _name in _OPERATORS.split():
    _add_operator(_name, is_reflected=True)


@jax.tree_util.register_pytree_node_class
class _Table(_Adapter):
    """As a pytree it turns into its array, which jitted functions like ``jnp.exp`` can take."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._inner, dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jax.numpy.asarray(self.__array__())

    _for_jax = __jax_array__

    def tree_flatten(self) -> tuple:
        return (self.__array__(),), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple) -> Any:
        return leaves[0]


class _Sparse(_Adapter):
    def _for_jax(self) -> Any:
        from jax.experimental.sparse import BCOO  # Slow to import, and rarely needed.

        return BCOO.from_scipy_sparse(self._inner)

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        # For SciPy's older matrix classes, `*` is the matrix product.
        is_matrix = isinstance(self._inner, sys.modules["scipy.sparse"].spmatrix)
        if operation is operator.mul and is_matrix and all(map(np.ndim, operands)):
            operation = operator.matmul
        return super()._apply(operation, *operands)
