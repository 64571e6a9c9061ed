"""What a user asks of the verdict, and what counts as zero."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._checks import (
    require_fraction,
    require_non_negative,
    require_scalar,
    require_size,
)
from jaxsaddle._engine import Array, xp
from jaxsaddle._model._constants import DENSE_SIZE, FAILURE_PROBABILITY
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Scalar, Vector

NEGLIGIBLE_STEP = 1 / 8  # Tuned. Times √ε: the share of a variable that counts as no distance.
# Tuned. The share of ‖H‖ that Lanczos cannot tell from zero, by the significand's bits.
ZERO_CURVATURE = {52: 1e-8, 23: 1e-5, 10: 2e-3, 7: 1.6e-2}


class Tolerance(NamedTuple):
    """An absolute bound. Both fields are traced, so that giving one does not compile anew."""

    value: Any
    is_given: Any

    def otherwise(self, default: Scalar) -> Array:
        default = xp.asarray(default)
        return xp.where(self.is_given, xp.asarray(self.value, default.dtype), default)


class Tolerances(NamedTuple):
    gtol: Tolerance
    ctol: Tolerance


def requested(gtol: Scalar | None, ctol: Scalar | None) -> Tolerances:
    require_non_negative(gtol=gtol, ctol=ctol)
    require_scalar(gtol=gtol, ctol=ctol)
    return Tolerances(_as_tolerance(gtol), _as_tolerance(ctol))


def _as_tolerance(number: Scalar | None) -> Tolerance:
    """One dtype for ``None``, ints and floats, since each dtype would compile anew."""
    if isinstance(number, Array):
        return Tolerance(number.astype(xp.result_type(float)), np.True_)
    return Tolerance(np.asarray(number or 0, float), np.bool_(number is not None))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LanczosSettings:
    """How to look for negative curvature. A ``budget`` of products selects Lanczos."""

    failure_probability: Scalar = FAILURE_PROBABILITY
    budget: int | None = dataclasses.field(default=None, metadata={"static": True})

    def is_dense(self, x: Vector) -> bool:
        """Whether the model holds the whole Hessian."""
        return self.budget is None and vectors.dimension(x) <= DENSE_SIZE


def lanczos_settings(budget: int | None, failure_probability: Scalar) -> LanczosSettings:
    require_fraction(failure_probability=failure_probability)
    if budget is not None:
        require_size("budget", budget)
    return LanczosSettings(failure_probability, budget)


def negligible_step(epsilon: float) -> float:
    """The share of a variable's size that counts as no distance."""
    return NEGLIGIBLE_STEP * epsilon**0.5


def zero_curvature(x: Vector) -> float:
    """The share of the largest curvature that an iteration cannot tell from zero."""
    return ZERO_CURVATURE[xp.finfo(vectors.coarsest_dtype(x)).nmant]
