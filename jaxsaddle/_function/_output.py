"""What a user's function returns, as a value, an aux and residuals."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxsaddle._engine import Array, xp
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._misfit import misfit_of
from jaxsaddle._function._tracing._inputs import is_array, is_number, pack
from jaxsaddle.linalg._vectors import Scalar


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to read an output.

    Attributes:
        loss: If given, the output is residuals.
        may_be_scalar: But a scalar is still a value.
    """

    has_aux: bool = False
    loss: str | None = None
    f_scale: Scalar = 1.0
    may_be_scalar: bool = False

    def __call__(self, output: Any) -> tuple:
        output, aux = self.split(output)
        if self.loss is None or (self.may_be_scalar and is_array(output) and output.ndim == 0):
            return _real_scalar(output), pack(aux), None
        with lenient():
            value, residuals = misfit_of(output, self.loss, self.f_scale)
        return value, pack(aux), residuals

    def split(self, output: Any) -> tuple[Any, Any]:
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
        return tuple(output) if self.has_aux else (output, None)


AS_VALUE = Reading()


def without_aux(output: Any) -> Any:
    """A training loss may return ``(loss, aux)``, with no flag to say so."""
    return output[0] if isinstance(output, tuple | list) and len(output) == 2 else output


def _real_scalar(value: Any) -> Array:
    if isinstance(value, tuple | list):
        raise TypeError(
            f"`fun` returned a {type(value).__name__}, not a scalar. "
            "If it returns `(value, aux)`, pass `has_aux=True`."
        )
    if not (is_array(value) or is_number(value)):
        raise TypeError(f"`fun` must return a real scalar, got {type(value).__name__}.")
    value = xp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"`fun` must return a scalar, got shape {value.shape}. "
            "Reduce it, for example with `jnp.sum(residuals**2)`, or use `least_squares`."
        )
    if xp.iscomplexobj(value):
        raise TypeError("`fun` must return a real value, not a complex one. Use `abs` or `.real`.")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`fun` must return a floating-point value, got {value.dtype}.")
    return value.reshape(()).astype(xp.canonical_dtype(value.dtype))
