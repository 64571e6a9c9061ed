"""A hashable key that two traced programs share only if they compute the same thing.

Custom derivative rules are left out, since only the derivatives that they give can show them.
"""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import Static
from jaxsaddle._function._tracing._jaxprs import Place, is_program, outline

_IMMUTABLE = (int, str, bytes, np.dtype, type, enum.Enum, types.NoneType)


def fingerprint(program: Any, numbers: dict[Place, np.ndarray] | None = None) -> Hashable:
    """Given ``numbers``, the program's literals go there and not into the key."""
    return outline(program, _setting, numbers)


def _setting(value: Any) -> Hashable:
    """A constant, or a parameter of an equation. JAX itself trusts the equality of the latter."""
    if isinstance(value, _IMMUTABLE):
        return value
    if isinstance(value, dict):
        return tuple((name, _setting(entry)) for name, entry in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if is_program(value):
        return fingerprint(value)
    if isinstance(value, jax.Array | float | complex) or hasattr(value, "__array__"):
        return _constant(value)
    return _host_object(value) if callable(value) else Static(value)


def _constant(value: Any) -> Hashable:
    """By its bits, which tell 0.0 from −0.0, and let NaN equal itself."""
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return Static(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return Static(value)
    with jax.transfer_guard("allow"):
        array = np.asarray(value)
    bits = array.tobytes() if array.dtype != object else repr(value).encode()
    return array.dtype, array.shape, bits if array.ndim == 0 else hashlib.sha256(bits).digest()


@dataclasses.dataclass(frozen=True, eq=False)
class Identity:
    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def _host_object(value: Any) -> Any:
    """A compiled program calls the first callback that it saw, so another must act just like it.

    One that is defined anew in each trace does, if it reads the same variables. The equality of a
    user's object proves nothing, as it may leave out an attribute.
    """
    if isinstance(value, _IMMUTABLE):
        return type(value), value
    if type(value) in (float, complex):
        return _constant(value)
    if type(value) is tuple:
        return tuple(map(_host_object, value))
    if isinstance(value, types.MethodType):
        return _host_object((value.__func__, value.__self__))
    if isinstance(value, types.FunctionType):
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        scope = value.__globals__, *(value.__closure__ or ())
        return Identity(value.__code__), tuple(map(Identity, scope)), _host_object(defaults)
    if type(value) is functools.partial:
        return functools.partial, _host_object((value.func, value.args, *value.keywords.items()))
    if getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
        fields = {
            field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)
        }
        return type(value), _host_object(tuple((fields | getattr(value, "__dict__", {})).items()))
    is_jax_type = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
    return Static(value) if is_jax_type else Identity(value)
