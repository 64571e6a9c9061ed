"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np

from jaxsaddle._inputs import PyTree


class Status(enum.IntEnum):
    """Why a solve ended. Each member has a :attr:`message` that says what to try."""

    CONVERGED = 0
    SADDLE = 1
    STALLED = 2
    MAX_STEPS = 3
    NON_FINITE = 4
    UNBOUNDED = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The gradient is within gtol, and no curvature below -ctol was found.",
    Status.SADDLE: (
        "Stopped at a saddle. Use escape=True with steps to spare, or move along "
        "certificate.direction. If that curvature is only rounding, raise ctol."
    ),
    Status.STALLED: (
        "No step helps, but the gradient is above gtol. Raise gtol, use float64, rescale the "
        "variables, or check that the function is smooth here."
    ),
    Status.MAX_STEPS: "Ran out of steps. Raise max_steps, or call minimize again from x.",
    Status.NON_FINITE: (
        "The function or a derivative was NaN or infinite. Check x0 and the function's domain, "
        "or lower the learning rate."
    ),
    Status.UNBOUNDED: (
        "The function keeps falling without bound. Check its sign, or add a regularising term."
    ),
}


def _show(field: Any) -> str:
    if not isinstance(field, jax.Array | np.ndarray) or isinstance(field, jax.core.Tracer):
        return repr(field)
    if field.ndim == 0 and np.issubdtype(field.dtype, np.floating):
        return f"{field.item():.9g}"
    if not getattr(field, "is_fully_addressable", True) and not field.is_fully_replicated:  # type: ignore[union-attr]
        return repr(field)
    return np.array2string(np.asarray(field), precision=6, threshold=8, separator=", ")


def _describe(record: Any, **shown: str) -> str:
    lines = "".join(f"\n{name}={text}," for name, text in shown.items())
    return type(record).__name__ + "(" + lines.replace("\n", "\n    ") + "\n)"


def _show_fields(record: Any, names: str) -> dict[str, str]:
    return {name: _show(getattr(record, name)) for name in names.split()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """What is known of the gradient and the curvature at a point.

    Attributes:
        grad_norm: The Euclidean norm of the gradient.
        min_eigenvalue: The lowest curvature found, and so an upper bound on the Hessian's
            smallest eigenvalue. Exact for small problems.
        lower_bound: What is proved of that eigenvalue, up to rounding and the failure probability.
        direction: A unit vector shaped like ``x``, with curvature ``min_eigenvalue``.
        is_stationary: ``grad_norm ≤ gtol``.
        is_saddle: Stationary, and ``min_eigenvalue < −ctol``. A maximum counts as a saddle.
        gtol: The gradient tolerance that was used.
        ctol: The curvature tolerance that was used.
    """

    grad_norm: jax.Array
    min_eigenvalue: jax.Array
    lower_bound: jax.Array
    direction: PyTree
    is_stationary: jax.Array
    is_saddle: jax.Array
    gtol: jax.Array
    ctol: jax.Array

    def __repr__(self) -> str:
        names = "is_stationary is_saddle grad_norm gtol min_eigenvalue lower_bound ctol"
        return _describe(self, **_show_fields(self, names))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """A solve, step by step. Row 0 is the start, and rows after ``steps`` are padding.

    Attributes:
        value: The function's value, padded with NaN.
        grad_norm: The norm of the gradient, padded with NaN.
        escapes: The number of escapes so far, padded with the last.
        x: The iterates, padded with NaN, if ``history="iterates"``; otherwise ``None``.
    """

    value: jax.Array
    grad_norm: jax.Array
    escapes: jax.Array
    x: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of :func:`minimize`. Under ``vmap`` every field has a batch axis.

    Attributes:
        x: The last finite point, shaped like ``x0``.
        value: The function's value there.
        status: A :class:`Status`, as an integer array.
        success: ``status == Status.CONVERGED``.
        steps: The steps taken, escapes included.
        escapes: How often the driver stepped along negative curvature.
        certificate: The :class:`Certificate` of ``x``.
        evaluations: How often the function was evaluated, with or without its gradient.
        hessian_products: The number of Hessian-vector products; a dense Hessian counts as n.
        aux: With ``has_aux=True``, the function's second output at ``x``.
        history: The :class:`History`, if one was asked for.
    """

    x: PyTree
    value: jax.Array
    status: jax.Array
    success: jax.Array
    steps: jax.Array
    escapes: jax.Array
    certificate: Certificate
    evaluations: jax.Array
    hessian_products: jax.Array
    aux: Any
    history: History | None

    @property
    def message(self) -> str:
        """The message of the status, for a single solve outside ``jit``."""
        return Status(int(self.status)).message

    def __repr__(self) -> str:
        shown = {"status": _show(self.status)}
        if shown["status"].isdigit():
            shown = {"status": Status(int(self.status)).name, "message": repr(self.message)}
        names = "x value steps escapes evaluations hessian_products certificate"
        return _describe(self, **shown, **_show_fields(self, names))
