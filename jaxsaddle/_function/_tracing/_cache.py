"""What is kept between calls: a ``jit`` for each program and each use of it."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from jaxsaddle._engine import on_jax
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._sharding import is_manual
from jaxsaddle._engine._traces import is_staging, is_tracing

T = TypeVar("T")

KEPT_PROGRAMS = 64

# JAX 0.10 still has its older code generator for the CPU, which takes half the time.
_OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
_LESS_OPTIMIZATION = {"xla_backend_optimization_level": 1}  # A derivative alone runs as fast.


class Cache(Generic[T]):
    """The values last used. Threads that ask for the same key get the same value."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.RLock()
        self._slots: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            value = self._slots.pop(key, None)
            self._slots[key] = value = make() if value is None else value
            if len(self._slots) > self._capacity:
                self._slots.popitem(last=False)
            return value

    def clear(self) -> None:
        with self._lock:
            self._slots.clear()


class Compilation:
    """``function(*settings, *arguments)`` under ``jit``, which compiles on its first call.

    Attributes:
        work: What NumPy has done so far in place of this program.
    """

    work = 0.0

    def __init__(
        self, function: Callable[..., Any], settings: tuple, structure: Any, platform: str
    ) -> None:
        def run(arrays: list[Any]) -> Any:
            with on_jax():
                return function(*settings, *structure.unflatten(arrays))

        run.__name__ = f"jaxsaddle_{function.__name__.strip('_')}"  # Profiles show this name.
        self._nested = jax.jit(run)
        is_cpu = platform == "cpu"
        self._outermost = self._with(_OPTIONS if is_cpu else {})
        self.for_numpy = self._with(_OPTIONS | _LESS_OPTIMIZATION if is_cpu else {})

    def _with(self, options: dict[str, Any]) -> Callable[[list[Any]], Any]:
        return jax.jit(self._nested, compiler_options=options) if options else self._nested

    def __call__(self, arrays: list[Any], are_constants: bool) -> Any:
        """JAX refuses options for a ``jit`` that ends up inside another, as a derivative does."""
        with lenient():
            is_nested = is_staging() or is_manual() or (is_tracing() and not are_constants)
            return (self._nested if is_nested else self._outermost)(arrays)


COMPILATIONS: Cache[Compilation] = Cache(4 * KEPT_PROGRAMS)


def compilation_of(
    program: Hashable, function: Callable[..., Any], settings: tuple, arguments: tuple
) -> tuple[Compilation, list[Any]]:
    """Also the arrays to call it with. JAX's caches never see the program, so it can be freed.

    The ``program`` is among the ``arguments``, but the hash of their structure leaves it out.
    """
    arrays, structure = jax.tree.flatten(arguments)
    key = function, settings, structure, default_platform()
    return COMPILATIONS.get((program, *key), lambda: Compilation(*key)), arrays


def default_platform() -> str:
    """That of the device on which JAX runs a call whose arrays are committed to none."""
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default)
