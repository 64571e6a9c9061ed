"""What a solve returns."""

import dataclasses
import enum
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree
from jaxsaddle._results._diagnosis import IN_FLOAT64, Diagnosis, Finding, explain


class Status(enum.IntEnum):
    """Why a solve ended. Each member has a :attr:`message` that says what to try."""

    CONVERGED = 0
    SADDLE = 1
    STALLED = 2
    MAX_STEPS = 3
    NON_FINITE = 4
    UNBOUNDED = 5
    STOPPED = 6
    INFEASIBLE = 7

    @property
    def message(self) -> str:
        return f"{_HEADLINES[self]} {_GENERAL_ADVICE.get(self, '')}".strip()


class Kind(enum.IntEnum):
    """What a point is. A minimisation can succeed at any of the first three.

    Attributes:
        STRICT_MINIMUM: All curvature is positive, and the function rises as it says.
        FLAT_MINIMUM: It survives a kick but is not proved isolated, as with a symmetry.
        PLATEAU: A variable runs away: the function rises on one side only.
        UNPROVED: Nothing lower was found, but the descent from a kick did not come back.
        SADDLE: It is stationary, and the function falls along some direction.
        NOT_STATIONARY: The function still slopes.
    """

    STRICT_MINIMUM = 0
    FLAT_MINIMUM = 1
    PLATEAU = 2
    UNPROVED = 3
    SADDLE = 4
    NOT_STATIONARY = 5


_SUCCESSES = {
    Kind.STRICT_MINIMUM: "Stopped at a local minimum.",
    Kind.FLAT_MINIMUM: "Stopped at a local minimum.",
    Kind.PLATEAU: "Stopped on a plateau.",
    Kind.SADDLE: "Stopped at a saddle of index {index}.",
}
_HEADLINES = {
    Status.CONVERGED: "Stopped where no nearby point was found to be lower.",
    Status.SADDLE: "Stopped at a saddle; the function falls along certificate.direction.",
    Status.STALLED: "The solver can go no further, but this point does not pass.",
    Status.MAX_STEPS: "Ran out of steps. Raise max_steps, or call minimize again from x.",
    Status.NON_FINITE: "The function or a derivative was NaN or infinite.",
    Status.UNBOUNDED: "The function has no minimum. Check its sign, or add a regularising term.",
    Status.STOPPED: "The callback stopped the solve. To go on, call minimize again from x.",
    Status.INFEASIBLE: (
        "No nearby point meets the constraints, and x violates them least. Check that they agree "
        "with each other and with the bounds, or try another start."
    ),
}
_GENERAL_ADVICE = {
    Status.SADDLE: "Use escape=True with steps to spare.",
    Status.STALLED: "Check that the function is smooth here, raise gtol, or use float64.",
    Status.NON_FINITE: "Check x0 and the function's domain, or lower the learning rate.",
}
_SCIPY_FIELDS = {
    "fun": "solution.value",
    "jac": "solution.grad",
    "nit": "solution.steps",
    "nfev": "solution.evaluations",
    "njev": "solution.evaluations",
    "nhev": "solution.hessian_products",
    "hess": "js.hessian(fun, solution.x)",
    "hess_inv": "jnp.linalg.inv(js.hessian(fun, solution.x))",
}


def _show(field: Any) -> str:
    if not isinstance(field, jax.Array | np.ndarray | np.generic) or isinstance(
        field, jax.core.Tracer
    ):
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
        direction: A unit vector shaped like ``x``, with curvature ``min_eigenvalue``. At a saddle,
            the function falls along it.
        is_stationary: Newton's step gains nothing beyond rounding, or ``grad_norm`` is within a
            given ``gtol``.
        is_saddle: Stationary, but the function falls along a direction that curves down or is
            flat, or ``min_eigenvalue`` is below a given ``−ctol``. A maximum counts as a saddle.
        gtol: The given tolerance, or else one that gives the same ``is_stationary`` here.
        ctol: The given tolerance, or else the negative curvature that was found harmless here.
        is_strict: The point is shown to be an isolated minimum: all curvature is positive beyond
            rounding, and the function rises as that curvature says.
        remaining_decrease: The decrease that the local quadratic model still predicts.
        by_differences: The curvature comes from differences, since the function is in NumPy, or
            JAX can differentiate it only once. Otherwise it is from autodiff, or was given.
        active: Shaped like ``x``: −1 for a variable on its lower bound, 1 on its upper bound, and
            otherwise 0. With bounds, the other fields leave out the directions that they block.
        kind: A :class:`Kind`, as an integer array.
        index: The number of directions of negative curvature: 1 at a transition state.
        nullity: The number of flat directions. Both are −1 where Lanczos leaves them uncounted.
        violation: The most by which a constraint misses its limits, in its own unit. With
            constraints, the gradient and the curvature are the Lagrangian's, along the active ones.
    """

    grad_norm: jax.Array
    min_eigenvalue: jax.Array
    lower_bound: jax.Array
    direction: PyTree
    is_stationary: jax.Array
    is_saddle: jax.Array
    gtol: jax.Array
    ctol: jax.Array
    # Format version 1 lacks these, so its pickles fall back on the defaults.
    is_strict: jax.Array = None  # type: ignore[assignment]
    remaining_decrease: jax.Array = None  # type: ignore[assignment]
    by_differences: jax.Array = None  # type: ignore[assignment]
    active: PyTree = None
    # Format version 2 lacks these.
    kind: jax.Array = None  # type: ignore[assignment]
    index: jax.Array = None  # type: ignore[assignment]
    nullity: jax.Array = None  # type: ignore[assignment]
    violation: jax.Array = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        names = (
            "index nullity is_stationary is_saddle is_strict remaining_decrease grad_norm gtol "
            "min_eigenvalue lower_bound ctol by_differences violation"
        )
        kind = _show(self.kind)
        kind = Kind(int(kind)).name if kind.isdigit() else kind
        return _describe(self, kind=kind, **_show_fields(self, names))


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
    """The result of a solve. Under ``vmap`` every field has a batch axis.

    Attributes:
        x: The last finite point, shaped like ``x0``.
        value: The function's value there.
        status: A :class:`Status`, as an integer array.
        success: ``status == Status.CONVERGED``.
        steps: The steps taken, escapes included.
        escapes: How often the driver stepped off a saddle.
        certificate: The :class:`Certificate` of ``x``.
        evaluations: How often the function was evaluated, with or without its gradient. With
            ``jac``, these are all the calls of ``fun``, those for differences included.
        hessian_products: The number of Hessian-vector products; a dense Hessian counts as n.
        aux: With ``has_aux=True``, the function's second output at ``x``.
        history: The :class:`History`, if one was asked for.
        grad: The gradient at ``x``, with ``None`` for leaves that are not optimised.
        diagnosis: What :attr:`message` is made from. Its layout is private.
        problem: The bounds and the loss, for :func:`uncertainty`. Its layout is private too.
        multipliers: Shaped like the values of the constraints, in a list if those are. Each is the
            derivative of ``value`` in the limit that holds: positive on a lower limit, negative on
            an upper one, and zero between.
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
    # Format version 1 lacks these, so its pickles fall back on the defaults.
    grad: PyTree = None
    diagnosis: Diagnosis | None = None
    # Format version 2 lacks these.
    problem: dict[str, Any] | None = None
    multipliers: PyTree = None

    @property
    def message(self) -> str:
        """What is true of this solve, and what to try, for a single solve outside ``jit``."""
        status = Status(int(self.status))
        if self.diagnosis is None:
            return status.message
        advice = explain(self.diagnosis, self.x)
        if status in (Status.SADDLE, Status.STALLED):
            advice = f"{advice} {self._help_with_stop(status)}".strip()
        headline = _HEADLINES[status]
        if status == Status.CONVERGED and self.certificate.kind is not None:
            headline = _SUCCESSES.get(Kind(int(self.certificate.kind)), headline)
            headline = headline.format(index=self.certificate.index)
        if int(self.diagnosis.finding) % IN_FLOAT64 == Finding.OUT_OF_EVALUATIONS:
            headline = "Ran out of evaluations."
        text, is_search = f"{headline} {advice}".strip(), "index" in (self.problem or ())
        return text.replace("call minimize", "call find_saddle") if is_search else text

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            ours = f" Use `{_SCIPY_FIELDS[name]}`." if name in _SCIPY_FIELDS else ""
            raise AttributeError(f"A `Solution` has no attribute `{name}`.{ours}")

    def _help_with_stop(self, status: Status) -> str:
        assert self.diagnosis is not None
        if self.diagnosis.finding == Finding.NOT_STRICT:
            return ""
        if self.diagnosis.finding == Finding.STILL_FALLING:
            return "Raise max_steps." if self.diagnosis.escape else "Use escape=True."
        return "If that curvature is only rounding, raise ctol." if status == Status.SADDLE else ""

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Solution":
        """The solution in the nested dict that orbax restores when it is given no target.

        This opens a checkpoint of any release. Fields that it lacks are ``None``.
        """
        parts = {"certificate": Certificate, "history": History, "diagnosis": Diagnosis}
        built = {name: kind(**stored[name]) for name, kind in parts.items() if stored.get(name)}
        fields: dict[str, Any] = {"aux": None, "history": None} | stored | built
        return cls(**fields)

    def __repr__(self) -> str:
        shown = {"status": _show(self.status)}
        if shown["status"].isdigit():
            shown = {"status": Status(int(self.status)).name, "message": repr(self.message)}
        names = "x value steps escapes evaluations hessian_products certificate"
        return _describe(self, **shown, **_show_fields(self, names))
