"""Which engine runs a call, and how code on NumPy hands a part of it to XLA."""

import contextvars
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxsaddle._checks import require_jit_choice
from jaxsaddle._engine import is_on_numpy, on_numpy
from jaxsaddle._engine._sharding import is_sharded
from jaxsaddle._engine._traces import is_tracing
from jaxsaddle._function._tracing._cache import compilation_of, default_platform
from jaxsaddle._function._tracing._inputs import is_array

# Work is counted in calls of compiled derivatives, not in seconds, so that a script repeats itself.
_CALLS_TO_REPAY = 12_000  # NumPy spends as long around these as a small solve takes to compile.
_VARIABLES_PER_CALL = 5_000  # NumPy's arithmetic on this many doubles the cost of a call.
_EQUATIONS_PER_SOLVE = 1_000  # A function this long doubles the time to compile.
_LEAST_CALLS = 100  # A solve seldom takes fewer.


@dataclasses.dataclass
class _Tally:
    """The work of one run on NumPy, where 1 would repay compiling it."""

    work_per_call: float
    work: float = 0


_TALLY: contextvars.ContextVar[_Tally] = contextvars.ContextVar("tally")


def work_per_call(variables: int, equations: int) -> float:
    overhead = 1 + variables / _VARIABLES_PER_CALL
    return overhead / (_CALLS_TO_REPAY * (1 + equations / _EQUATIONS_PER_SOLVE))


def run(
    program: Hashable,
    function: Callable[..., Any],
    settings: tuple,
    arguments: tuple,
    jit: bool | None,
    work_per_call: float,
    are_constants: bool,
) -> Any:
    """``function(*settings, *arguments)`` in the engine that ``jit`` asks for, as JAX arrays."""
    require_jit_choice(jit)
    compilation, arrays = compilation_of(program, function, settings, arguments)
    if jit:
        return compilation(arrays, are_constants)
    obstacle = _obstacle(arrays)
    if jit is None:
        repays = compilation.work + _LEAST_CALLS * work_per_call >= 1
        if obstacle or repays or _is_on_accelerator(arrays):
            return compilation(arrays, are_constants)
    elif obstacle:
        raise ValueError(f"`jit=False` runs on NumPy, so it cannot work {obstacle}. Leave it out.")

    tally = _Tally(work_per_call if jit is None else 0)
    try:
        return _on_host(lambda: function(*settings, *arguments), arrays, tally)
    finally:
        compilation.work += tally.work


def run_on_host(compute: Callable[[], Any], arguments: tuple) -> Any:
    """On NumPy, however long it takes and however often it is called."""
    return _on_host(compute, jax.tree.leaves(arguments), _Tally(0))


def _on_host(compute: Callable[[], Any], arrays: list[Any], tally: _Tally) -> Any:
    token = _TALLY.set(tally)
    try:
        with on_numpy(), jax.default_device(_device_of(arrays)):
            result = compute()
        # Copies, since JAX would share the memory of the user's start.
        return jax.device_put(jax.tree.map(_copied, result), _committed(arrays))
    finally:
        _TALLY.reset(token)


def for_numpy_only(arguments: tuple, jit: bool | None) -> tuple:
    """The arguments of a call with ``jac``, as NumPy's arrays."""
    if obstacle := "with `jit=True`" if jit else _obstacle(jax.tree.leaves(arguments)):
        raise ValueError(
            f"With `jac`, `fun` runs on NumPy, so it cannot work {obstacle}. For that, write it "
            "with `jax.numpy` and leave out `jac`."
        )
    return jax.tree.map(lambda leaf: to_numpy(leaf) if is_array(leaf) else leaf, arguments)


def can_run_on_numpy(arrays: list[Any]) -> bool:
    return not (_obstacle(arrays) or _is_on_accelerator(arrays))


def _obstacle(arrays: list[Any]) -> str | None:
    if is_tracing() or any(isinstance(array, jax.core.Tracer) for array in arrays):
        return "under `jit`, `vmap`, `grad` or another JAX transformation"
    if any(map(is_sharded, arrays)) or jax.sharding.get_abstract_mesh().size > 1:
        return "on sharded arrays"
    return None


def _committed(arrays: list[Any]) -> Any:
    """The sharding of the first array that is tied to its device. JAX moves the others there."""
    return next((a.sharding for a in arrays if isinstance(a, jax.Array) and a.committed), None)


def _device_of(arrays: list[Any]) -> Any:
    sharding = _committed(arrays)
    return next(iter(sharding.device_set)) if sharding else jax.default_device.value


def _is_on_accelerator(arrays: list[Any]) -> bool:
    device = _device_of(arrays) or default_platform()
    return getattr(device, "platform", device) != "cpu"


def _copied(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else np.array(leaf)


def to_numpy(leaf: Any) -> Any:
    """A scalar for an array of no dimensions. A typed key has no NumPy form, and stays."""
    if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
        return leaf
    return np.asarray(leaf)[()]


def on_device(
    program: Hashable, function: Callable[..., Any], *arguments: Any, settings: tuple = ()
) -> Any:
    """``function(*settings, *arguments)``, which needs JAX. From NumPy, it is compiled apart."""
    if not is_on_numpy():
        return function(*settings, *arguments)
    return jax.tree.map(to_numpy, kept_on_device(program, function, *arguments, settings=settings))


def kept_on_device(
    program: Hashable, function: Callable[..., Any], *arguments: Any, settings: tuple = ()
) -> Any:
    """The same from NumPy, for a result that only compiled code will read."""
    tally = _TALLY.get()
    tally.work += tally.work_per_call
    compilation, arrays = compilation_of(program, function, settings, arguments)
    return compilation.for_numpy(arrays)


def on_device_if_long(
    program: Hashable, function: Callable[..., Any], *arguments: Any, settings: tuple = ()
) -> Any:
    """The same for a ``function`` that suits both engines, once this run repays compiling it."""
    if is_on_numpy() and program is not None and _TALLY.get().work >= 1:
        return on_device(program, function, *arguments, settings=settings)
    return function(*settings, *arguments)
