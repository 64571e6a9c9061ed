"""Stand-ins for arguments that cannot meet a JAX array themselves.

Each is the object that it stands for until it does meet one. pandas and SciPy are not imported
here: a user who passes their objects has imported them.
"""

import contextlib
import copy
import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._function._tracing._inputs import is_array
from jaxsaddle._function._tracing._precision import is_beyond_int32

_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor"
_COMPARISONS = "lt le gt ge eq ne"
_OTHERS = "getitem setitem contains len iter neg pos abs invert bool"


def _is_sparse(value: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame | pandas.Index)


def _is_matrix(value: Any) -> bool:
    """For these older classes, ``*`` is the matrix product."""
    is_sparse = _is_sparse(value) and isinstance(value, sys.modules["scipy.sparse"].spmatrix)
    return is_sparse or isinstance(value, np.matrix)


def has_own_arithmetic(value: Any) -> bool:
    """Its operators and methods can mean something other than an array's."""
    return _is_table(value) or _is_sparse(value) or isinstance(value, np.matrix)


def replaced(tree: Any, replace: Callable[[Any], Any]) -> Any:
    """``jax.tree.map``, which would sort the keys of each dict."""
    if isinstance(tree, dict):
        result = copy.copy(tree)
        result.update({key: replaced(value, replace) for key, value in tree.items()})
        return result
    if jax.tree_util.all_leaves([tree]):
        return replace(tree)
    return jax.tree.map(lambda part: replaced(part, replace), tree, is_leaf=lambda p: p is not tree)


def leaves_of(tree: Any) -> list[Any]:
    """``jax.tree.leaves``, which would fail on keys that cannot be sorted."""
    if isinstance(tree, dict):
        return [leaf for value in tree.values() for leaf in leaves_of(value)]
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, dict))
    return [leaf for p in parts for leaf in (leaves_of(p) if isinstance(p, dict) else [p])]


def of_array(value: Any, met: list[Any] | None = None) -> Any:
    """Each table that meets a JAX array is added to ``met``."""
    if type(value) is np.ndarray and is_array(value):
        return value.view(_Array)
    return _adapted(value, [] if met is None else met)


def of_number(value: Any) -> Any:
    """A number with an array's methods, or a float for an integer that JAX would wrap round."""
    if type(value) is int and abs(value) >= 2**31 and not jax.enable_x64.value:
        value = float(value)
    elif isinstance(value, np.ndarray | np.integer) or _is_table(value):
        is_long = not jax.enable_x64.value and is_beyond_int32(np.asarray(value))
        return value.astype(float) if is_long else value
    return {int: _Int, float: _Float}.get(type(value), lambda same: same)(value)


def is_multiplied(function: Callable[[Any], Any], start: tuple) -> bool:
    """Whether ``function`` multiplies its tuple, which repeats it where SciPy's array scales."""
    with contextlib.suppress(Exception):
        try:
            jax.make_jaxpr(lambda x: function(_Tuple(x)) is None)(start)
        except _Multiplied:
            return True
    return False


class _Multiplied(Exception):
    pass


class _Tuple(tuple):
    def __mul__(self, _: Any) -> Any:
        raise _Multiplied

    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _Tuple(part) if isinstance(index, slice) else part


class _Number:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(of_array(np.array(self.real)), name)

    def __getitem__(self, index: Any) -> Any:
        return np.array(self.real)[index]


class _Int(int, _Number):
    pass


class _Float(float, _Number):
    pass


class _Array(np.ndarray):
    """NumPy's own indexing, methods and updates in place cannot take a tracer."""

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at


def _defer_to_jax(name: str, jax_name: str) -> None:
    def method(self: _Array, *args: Any, **keywords: Any) -> Any:
        if any(map(_is_jax, jax.tree.leaves((args, keywords)))):
            return getattr(jnp.asarray(np.asarray(self)), jax_name)(*args, **keywords)
        return getattr(np.ndarray, name)(self, *args, **keywords)

    setattr(_Array, name, method)


for _name in (
    "__getitem__",
    "choose",
    "clip",
    "dot",
    "max",
    "mean",
    "min",
    "searchsorted",
    "sum",
    "take",
):
    _defer_to_jax(_name, _name)
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    _defer_to_jax(f"__i{_name}__", f"__{_name}__")


def _adapted(value: Any, met: list[Any]) -> Any:
    if _is_sparse(value):
        return _Sparse(value, met)
    return _Table(value, met) if has_own_arithmetic(value) else value


def _original(value: Any) -> Any:
    return value._inner if isinstance(value, _Adapter) else value


def _is_jax(value: Any) -> bool:
    return isinstance(value, jax.Array)


class _Adapter:
    """Behaves as the object inside, and as a JAX array when it meets one."""

    __array_priority__ = 1000  # NumPy's operators then defer to ours.

    def __init__(self, inner: Any, met: list[Any]) -> None:
        self._inner, self._met = inner, met

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._inner, name)
        is_indexer = name in ("loc", "iloc")
        return _Adapter(found, self._met) if is_indexer or callable(found) else self._like(found)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        keywords = {name: _original(value) for name, value in keywords.items()}
        return self._like(self._inner(*map(_original, args), **keywords))

    def dot(self, other: Any) -> Any:
        return self._apply(operator.matmul, self, other)

    def _like(self, value: Any) -> Any:
        return _adapted(value, self._met) if has_own_arithmetic(value) else of_array(value)

    def _for_jax(self) -> Any:
        return self._inner

    def _apply(self, operation: Callable[..., Any], *operands: Any) -> Any:
        if not any(map(_is_jax, operands)):
            return self._like(operation(*map(_original, operands)))
        if operation is operator.mul and _is_matrix(self._inner) and all(map(np.ndim, operands)):
            operation = operator.matmul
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

    def _values(self) -> np.ndarray:
        self._met.append(self._inner)
        return np.asarray(self._inner)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self._values())

    _for_jax = __jax_array__

    def tree_flatten(self) -> tuple:
        return (self._values(),), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple) -> Any:
        return leaves[0]


class _Sparse(_Adapter):
    def _for_jax(self) -> Any:
        from jax.experimental.sparse import BCOO  # Slow to import, and rarely needed.

        return BCOO.from_scipy_sparse(self._inner)
