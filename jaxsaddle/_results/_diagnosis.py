"""What a solve found beyond its status, and the message that says so."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._function._tracing._inputs import PyTree

_MOST_NAMES = 3
# Added to the finding of a solve that was finished in float64, and twice if it also began there.
IN_FLOAT64 = 256


class Finding(enum.IntEnum):
    """Solutions store these numbers, so they never change."""

    NONE = 0
    FLAT = 1
    UNPROVED = 2
    RUNAWAY = 3
    STILL_FALLING = 4
    AT_FLOOR = 5
    ROUGH = 6
    DIVERGED = 7
    NAN_VALUE = 8
    NAN_VALUE_AHEAD = 9
    NAN_GRADIENT = 10
    NAN_GRADIENT_AHEAD = 11
    NAN_CURVATURE = 12
    PINCHED = 13
    BROKEN_BOUNDS = 14
    OPEN_CONE = 15
    UNDERFLOW = 16
    BY_DIFFERENCES = 17
    VIOLATED = 18
    DEPENDENT = 19
    BROKEN_LIMITS = 20
    NAN_CONSTRAINT = 21
    NOT_STRICT = 22
    NO_RETURN = 23
    COARSE = 24
    KINK = 25
    NO_SLOPE = 26
    WRONG_JAC = 27
    WRONG_ROWS = 28
    WRONG_HESS = 29
    OUT_OF_EVALUATIONS = 30
    NOISY = 31
    NOT_SMOOTH = 32
    NO_SADDLE = 33
    UNDECLARED_SYMMETRY = 34
    FALSE_SYMMETRY = 35


class Diagnosis(NamedTuple):
    """A :class:`Finding`, each variable's share in it, and whether escapes were allowed.

    For a fit, ``non_finite_residuals`` has the places that ``first_non_finite`` gives.
    ``constraints`` marks the rows that the finding is about.
    """

    finding: jax.Array
    suspects: PyTree
    escape: jax.Array
    non_finite_residuals: PyTree = None
    constraints: PyTree = None


_MEND_WHERE = (
    "`jnp.where` passes on a NaN derivative of the branch that it does not take, so give that "
    "branch a safe input too, as in `where(ok, f(where(ok, x, 1)), other)`. `norm` and `sqrt` have "
    "no derivative at zero."
)
_FINDINGS = {
    Finding.NONE: "",
    Finding.FLAT: (
        "It is flat along {names}, as far as this precision can tell, so it is not shown to be "
        "isolated."
    ),
    Finding.UNPROVED: "The curvature is not proved positive; a larger budget proves more.",
    Finding.RUNAWAY: "The solve runs away along {names}: the function never rises that way.",
    Finding.PINCHED: (
        "The solve runs away along {names}, into a funnel that is narrower than the rounding of "
        "the other variables. The function may have no minimum."
    ),
    Finding.STILL_FALLING: "The function still falls along {names}.",
    Finding.AT_FLOOR: "Only rounding is left to gain, so gtol is too small for this function.",
    Finding.ROUGH: (
        "The function slopes along {names}, but does not fall. Check that it is smooth here, and "
        "that its gradient is right."
    ),
    Finding.DIVERGED: (
        "The solver stepped out of the function's domain. Lower its learning rate, if it has one."
    ),
    Finding.NAN_VALUE: "The function is NaN or infinite at x0. Check x0 and the data.",
    Finding.NAN_VALUE_AHEAD: (
        "The solve runs away along {names}, to where the function is NaN or infinite. It may have "
        "no minimum."
    ),
    Finding.NAN_GRADIENT: "The gradient is NaN in {names}, where the function is finite. "
    + _MEND_WHERE,
    Finding.NAN_GRADIENT_AHEAD: (
        "Just ahead along {names}, the gradient is NaN where the function is finite. Either that "
        "variable runs away, or the function needs mending. " + _MEND_WHERE
    ),
    Finding.NAN_CURVATURE: "The Hessian is NaN or infinite here, so the curvature is unknown.",
    Finding.UNDERFLOW: "The squares of the residuals underflow. Multiply them by a constant.",
    Finding.BY_DIFFERENCES: (
        "By autodiff the gradient is NaN where the function is finite, or the Hessian is, so this "
        "took differences of values. " + _MEND_WHERE
    ),
    Finding.BROKEN_BOUNDS: "The bounds of {names} are NaN, or the lower is above the upper.",
    Finding.VIOLATED: "The point violates {rows}.",
    Finding.DEPENDENT: (
        "The gradients of the active constraints and bounds depend on each other here, so there "
        "may be no multipliers. Remove those that are redundant."
    ),
    Finding.NO_SLOPE: (
        "The gradient of {rows} vanishes here, so there may be no multipliers. Write it in a form "
        "that has a slope where it holds."
    ),
    Finding.KINK: (
        "There is a kink here in {rows}, as `abs`, `max` or `norm` gives. Write it as several "
        "smooth rows: split each absolute value into two variables that are at least zero."
    ),
    Finding.BROKEN_LIMITS: "The limits of {rows} are NaN, or the lower is above the upper.",
    Finding.NAN_CONSTRAINT: "The value or the gradient of {rows} is NaN or infinite here.",
    Finding.NOT_STRICT: (
        "No strict minimum was proved. Call again without strict=True, which accepts other minima "
        "and says more of a failure."
    ),
    Finding.NO_RETURN: (
        "The curvature is not proved positive, and a descent from a point nearby did not come "
        "back. The problem is too ill-conditioned for this precision to decide: rescale it, or "
        "give a larger budget."
    ),
    Finding.COARSE: (
        "`fun` computes with fewer bits than x has, through a lowered matmul precision or a "
        "narrower type, so it is too rough to go further. Raise that precision, or give a gtol."
    ),
    Finding.WRONG_JAC: (
        "`jac` disagrees with the values of `fun`. Mend it, or tighten the tolerance of any solver "
        'inside them, or pass jac="3-point".'
    ),
    Finding.WRONG_ROWS: "The `jac` of {rows} disagrees with its values. Mend it, or leave it out.",
    Finding.WRONG_HESS: (
        "The given Hessian, `hess` or `hessp`, disagrees with `jac`, so differences took its place."
    ),
    Finding.OUT_OF_EVALUATIONS: "Raise max_evaluations, or call minimize again from x.",
    Finding.NOT_SMOOTH: (
        "`fun` has a kink or a jump here. Where it returns a large value to keep x out of a "
        "region, use `bounds` or `constraints` instead."
    ),
    Finding.NOISY: (
        "The noise of `fun` hides whether this is a minimum. Tighten the tolerance of any solver "
        "inside it."
    ),
    Finding.NO_SADDLE: (
        "No attempt reached a stationary point with this index and no flat directions. Try another "
        "start, `direction` or `key`."
    ),
    Finding.UNDECLARED_SYMMETRY: (
        "The Hessian has flat directions here. If the function has a symmetry, give its tangents "
        "as `symmetries`: for free atoms, `js.rigid_motions`."
    ),
    Finding.FALSE_SYMMETRY: (
        "The function slopes or curves along a tangent in `symmetries`, so that is no symmetry."
    ),
    Finding.OPEN_CONE: (
        "The bounds block all the negative curvature that was found, but too many variables rest "
        "on them with no slope for a proof."
    ),
}
_NEEDS_PRECISION = {
    Finding.FLAT: "If that is no symmetry, the problem needs float64.",
    Finding.NO_RETURN: "It may need float64.",
    Finding.AT_FLOOR: "To reach it, use float64.",
    Finding.ROUGH: "If so, the problem needs float64.",
}


def explain(diagnosis: Diagnosis, x: PyTree) -> str:
    """The finding in words. It advises float64 only to those who do not use it."""
    was_widened, number = divmod(int(diagnosis.finding), IN_FLOAT64)
    finding = Finding(number)
    rows = "" if diagnosis.constraints is None else _names(diagnosis.constraints, "constraints")
    text = _FINDINGS[finding].format(names=_names(diagnosis.suspects, "x"), rows=rows)
    for path, place in jax.tree.leaves_with_path(diagnosis.non_finite_residuals):
        if finding == Finding.NAN_VALUE and place[0]:
            name = jax.tree_util.keystr(path) + (str(place[1:].tolist()) if len(place) > 1 else "")
            return f"residuals{name} is NaN or infinite at x0. Check x0 and the data."
    if was_widened == 2:
        return f"{text} As a large constrained problem, it was solved in float64.".strip()
    if was_widened:
        return f"{text} float32 left it in doubt, so it was finished in float64.".strip()
    dtypes = (getattr(leaf, "dtype", np.dtype(bool)) for leaf in jax.tree.leaves(x))
    inexact = (dtype for dtype in dtypes if jax.dtypes.issubdtype(dtype, np.inexact))
    is_coarse = any(jax.dtypes.finfo(dtype).bits < 64 for dtype in inexact)
    return f"{text} {_NEEDS_PRECISION.get(finding, '') if is_coarse else ''}".strip()


def _names(suspects: PyTree, root: str) -> str:
    """The leaves with a large share, as in ``x['rate']``, or the entries if those are few."""
    leaves = {
        root + jax.tree_util.keystr(path): np.nan_to_num(_local(leaf))
        for path, leaf in jax.tree.leaves_with_path(suspects)
        if leaf.size
    }
    threshold = max(leaf.max() for leaf in leaves.values()) / 4
    found = {name: np.argwhere(leaf >= threshold) for name, leaf in leaves.items()}
    are_few = sum(map(len, found.values())) <= _MOST_NAMES
    names = []
    for name in sorted(leaves, key=lambda name: -leaves[name].max()):
        if are_few and len(found[name]) < leaves[name].size:
            names += [f"{name}{entry.tolist()}" for entry in found[name]]
        elif len(found[name]):
            names.append(name)
    return ", ".join(names[:_MOST_NAMES]) + (" and more" if len(names) > _MOST_NAMES else "")


def _local(leaf: Any) -> np.ndarray:
    """A leaf that other processes hold in part is summed up by this one's part."""
    if getattr(leaf, "is_fully_addressable", True):
        return np.asarray(leaf, float)
    return np.asarray(
        max(np.max(shard.data, initial=0) for shard in leaf.addressable_shards), float
    )
