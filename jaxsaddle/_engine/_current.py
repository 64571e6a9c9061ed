"""The engine in use, which belongs to the thread or task, and the operations of both."""

import contextlib
import contextvars
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import _jax_arrays, _jax_control, _numpy_arrays, _numpy_control
from jaxsaddle._engine._settings import lenient

T = TypeVar("T")
Array: TypeAlias = jax.Array  # Or NumPy's array or scalar, which is used in the same way.


def _engine(library: types.ModuleType, *own: types.ModuleType) -> dict[str, Any]:
    """The library's names, replaced by the public ones of our ``own`` modules."""
    names = dict(vars(library))
    for module in own:
        names |= {name: getattr(module, name) for name in module.__all__}
    return names


_JAX = _engine(jnp, _jax_arrays, _jax_control)
_NUMPY = _engine(np, _numpy_arrays, _numpy_control)
_ENGINE = contextvars.ContextVar("engine", default=_JAX)
_current = _ENGINE.get


class _Namespace:
    """``jax.numpy`` or ``numpy``, with the additions in ``_jax_arrays`` and ``_jax_control``."""

    def __getattribute__(self, name: str) -> Any:
        try:
            return _current()[name]
        except KeyError:
            return object.__getattribute__(self, name)


xp: Any = _Namespace()


def is_on_numpy() -> bool:
    return _current() is _NUMPY


@contextlib.contextmanager
def _using(engine: dict[str, Any]) -> Iterator[None]:
    token = _ENGINE.set(engine)
    try:
        yield
    finally:
        _ENGINE.reset(token)


def on_jax() -> contextlib.AbstractContextManager[None]:
    return _using(_JAX)


@contextlib.contextmanager
def on_numpy() -> Iterator[None]:
    """As inside an XLA program, NaN and inf are values like any other."""
    with (
        _numpy_control.remembering_caller(),
        _using(_NUMPY),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        lenient(),
    ):
        yield


def select(condition: Array, if_true: T, if_false: T) -> T:
    """One of two pytrees of the same shapes and dtypes."""
    return _current()["select_tree"](condition, if_true, if_false)


def either(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """``compute() if condition else otherwise``, for arithmetic that XLA does best unbranched."""
    return _current()["either"](condition, compute, otherwise)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """The same for costly work. A batch computes it only if a member needs it."""
    return _current()["when"](condition, compute, otherwise)


def loop(proceed: Callable[[T], Array], advance: Callable[[T], T], first: T) -> T:
    """``lax.while_loop``."""
    return _current()["loop"](proceed, advance, first)


def repeat(start: Any, stop: Any, advance: Callable[[Array, T], T], first: T) -> T:
    """``lax.fori_loop``."""
    return _current()["repeat"](start, stop, advance, first)


def in_turn(compute: Callable[[], T]) -> T:
    """``compute()``, for loops that carry large arrays, which a batch would copy at every step."""
    return _current()["in_turn"](compute)


def once(tree: T) -> T:
    """``tree``, computed once. XLA would repeat cheap arithmetic in each kernel that uses it."""
    return _current()["once"](tree)
