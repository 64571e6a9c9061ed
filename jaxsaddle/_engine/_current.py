"""The engine in use, which belongs to the thread, and the operations of both."""

import contextlib
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import _batches, _jax_arrays, _jax_control, _numpy_arrays, _numpy_control
from jaxsaddle._engine._settings import lenient

T = TypeVar("T")
Array: TypeAlias = jax.Array  # Or NumPy's array or scalar, which is used in the same way.


def _engine(library: types.ModuleType, *own: types.ModuleType) -> dict[str, Any]:
    """The names that both libraries have, and those of our ``own`` modules."""
    shared = (name for name in vars(jnp).keys() & vars(np).keys() if not name.startswith("_"))
    names = {name: getattr(library, name) for name in shared}
    for module in own:
        names |= {name: getattr(module, name) for name in module.__all__}
    return names | {"engine": library}


_JAX = _engine(jnp, _jax_arrays, _jax_control, _batches)
_NUMPY = _engine(np, _numpy_arrays, _numpy_control)


class _Namespace(threading.local):
    """``jax.numpy`` or ``numpy``, with the additions in ``_jax_arrays`` and ``_jax_control``."""

    def __init__(self) -> None:
        vars(self).update(_JAX)


xp: Any = _Namespace()


def is_on_numpy() -> bool:
    return xp.engine is np


@contextlib.contextmanager
def _using(engine: dict[str, Any]) -> Iterator[None]:
    before = _NUMPY if is_on_numpy() else _JAX
    vars(xp).update(engine)
    try:
        yield
    finally:
        vars(xp).update(before)


def on_jax() -> contextlib.AbstractContextManager[None]:
    return _using(_JAX)


@contextlib.contextmanager
def on_numpy() -> Iterator[None]:
    """As inside an XLA program, NaN and inf are values like any other."""
    with (
        _remembering_errors(),
        _using(_NUMPY),
        np.errstate(all="ignore"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        lenient(),
    ):
        yield


@contextlib.contextmanager
def _remembering_errors() -> Iterator[None]:
    before, xp.callers_errors = getattr(xp, "callers_errors", None), np.geterr()
    try:
        yield
    finally:
        xp.callers_errors = before


def _call_user(function: Callable[..., T], *arguments: Any) -> T:
    """From NumPy: the user's code sees neither that engine nor its silenced warnings."""
    with _using(_JAX), np.errstate(**xp.callers_errors):
        return function(*arguments)


_NUMPY |= {"ask_host": _call_user, "tell_host": _call_user}


def select(condition: Array, if_true: T, if_false: T) -> T:
    """One of two pytrees of the same shapes and dtypes."""
    return xp.select_tree(condition, if_true, if_false)


def either(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """``compute() if condition else otherwise``, for arithmetic that XLA does best unbranched."""
    return xp.either(condition, compute, otherwise)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """The same for costly work. A batch computes it only if a member needs it."""
    return xp.when(condition, compute, otherwise)


def when_needed(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """The same for work that few members need. On one device, only those members compute it."""
    return xp.when_needed(condition, compute, otherwise)


def when_usual(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """The same for work that a batch nearly always needs, and so computes. It compiles faster."""
    return xp.when_usual(condition, compute, otherwise)


def loop(proceed: Callable[[T], Array], advance: Callable[[T], T], first: T) -> T:
    """``lax.while_loop``."""
    return xp.loop(proceed, advance, first)


def repeat(start: Any, stop: Any, advance: Callable[[Array, T], T], first: T) -> T:
    """``lax.fori_loop``."""
    return xp.repeat(start, stop, advance, first)


def in_turn(compute: Callable[[], T]) -> T:
    """``compute()``, which the members of a batch run one after another on a CPU."""
    return xp.in_turn(compute)


def once(tree: T) -> T:
    """``tree``, computed once. XLA would repeat cheap arithmetic in each kernel that uses it."""
    return xp.once(tree)


def compiled(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """``jax.jit``, for a function that the host calls. On NumPy it stays as it is."""
    jitted = jax.jit(function, **options)
    return lambda *arguments: (function if is_on_numpy() else jitted)(*arguments)
