"""``Bounds``, and the other ways in which users write bounds."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._checks import known_value
from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._box import Box
from jaxsaddle._function._call import Call
from jaxsaddle._function._tracing._inputs import PyTree, bare_key, is_variable, variables_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """Limits on the variables: ``lower ≤ x ≤ upper``.

    Each is a number, or a pytree or prefix of ``x`` whose leaves broadcast to those of ``x``.
    ``None``, and a key that a dict leaves out, mean no limit. Equal limits fix a variable.

    Example:
        >>> def loss(x):
        ...     return (x["rate"] + 1) ** 2 + (x["level"] + 1) ** 2
        >>> bounds = js.Bounds(lower={"rate": 0})
        >>> solution = js.minimize(loss, {"rate": 1.0, "level": 1.0}, bounds=bounds)
        >>> float(solution.x["rate"]), round(float(solution.x["level"]), 4)
        (0.0, -1.0)
    """

    lower: PyTree = -math.inf
    upper: PyTree = math.inf


def from_pairs(bounds: Any, x: PyTree) -> Bounds | None:
    """As SciPy's ``minimize`` reads them: a pair for each variable."""
    if not _is_plain(bounds):
        return _from_object(bounds)
    rows = list(bounds)
    if len(rows) == 2 and all(map(_is_scalar, rows)):
        return Bounds(*rows)
    is_two_arrays = isinstance(bounds, tuple | list) and len(rows) == 2
    if is_two_arrays and any(hasattr(row, "shape") for row in rows):
        raise ValueError(
            "`bounds` is ambiguous: two arrays could be two pairs, or the lower and upper limits. "
            "Write `js.Bounds(lower, upper)`."
        )
    is_flat = _is_leaf(x) or (isinstance(x, tuple) and all(map(_is_scalar, x)))
    size = sum(map(np.size, jax.tree.leaves(x)))
    are_pairs = all(_is_plain(row) and len(row) == 2 for row in rows)
    if not (is_flat and are_pairs and len(rows) in (1, size)):
        raise ValueError(
            "Plain `bounds` must be one pair `(lower, upper)` for each entry of an array `x`. "
            "For anything else, write `js.Bounds(lower, upper)`."
        )
    sides = (
        _as_array([row[side] for row in rows], (-1) ** (side + 1) * math.inf) for side in (0, 1)
    )
    shape = () if len(rows) == 1 else np.shape(x) if _is_leaf(x) else (size,)
    return Bounds(*(side.reshape(shape) for side in sides))


def from_sides(bounds: Any, x: PyTree) -> Bounds | None:
    """As SciPy's ``least_squares`` reads them: ``(lower, upper)``."""
    if not _is_plain(bounds):
        return _from_object(bounds)
    if len(bounds) != 2:
        raise ValueError("Here `bounds` must be `(lower, upper)`, or `js.Bounds(lower, upper)`.")
    if sum(map(np.size, jax.tree.leaves(x))) == 2 and _may_be_pairs(bounds):
        raise ValueError(
            "`bounds` is ambiguous: it could be a pair for each variable, as in `minimize`, or the "
            "lower and the upper limits. Write `js.Bounds(lower, upper)`."
        )
    return Bounds(*bounds)


def _may_be_pairs(bounds: Any) -> bool:
    """Two rows that each make an interval. A tuple is SciPy's sides, unless it fixes everything."""
    if not all(isinstance(row, tuple | list) and len(row) == 2 for row in bounds):
        return False
    if not all(entry is None or known_value(entry) is not None for row in bounds for entry in row):
        return False
    (a, b), (c, d) = (
        (-math.inf if low is None else low, math.inf if high is None else high)
        for low, high in bounds
    )
    return a < b and c < d and b != c and (isinstance(bounds, list) or (a, b) == (c, d))


def _from_object(bounds: Any) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy gives a number the shape (1,).
        sides = map(np.asarray, (bounds.lb, bounds.ub))
        return Bounds(*(side.reshape(()) if side.size == 1 else side for side in sides))
    raise TypeError(f"`bounds` must be `js.Bounds(lower, upper)`, got {type(bounds).__name__}.")


def within(call: Call, bounds: Bounds | None) -> Call:
    return call.within(box_for(call, bounds))


def box_for(call: Call, bounds: Bounds | None) -> Box | None:
    with jax.enable_x64(jax.enable_x64.value or not call.is_traced):
        return box_of(bounds, call.x)


@lenient()
def box_of(bounds: Bounds | None, x: PyTree) -> Box | None:
    """Limits that are known while tracing are checked at once."""
    if bounds is None:
        return None
    lowers, uppers = checked_limits(bounds.lower, bounds.upper, x, Subject("bounds", "x"))
    leaves, structure = jax.tree.flatten(variables_of(x))
    sides = zip(*map(_rounded_inward, lowers, uppers, leaves), strict=True)
    return Box(*(jax.tree.unflatten(structure, side) for side in sides))


class Subject(NamedTuple):
    """For errors: what the limits are called, and what they limit."""

    argument: str
    name: str

    def __str__(self) -> str:
        return f"`{self.argument}` for {self.name}"


def checked_limits(lower: Any, upper: Any, x: PyTree, subject: Subject) -> tuple[list, list]:
    """Both limits of each leaf of ``x`` that holds floats."""
    lowers = dict(limits_by_leaf(lower, x, subject, -math.inf))
    uppers = dict(limits_by_leaf(upper, x, subject, math.inf))
    for name, lower in lowers.items():
        upper = uppers[name]
        if is_known(lower) and is_known(upper) and np.any(lower > np.asarray(upper)):
            raise ValueError(f"{name} has a lower limit above its upper limit.")
    return list(lowers.values()), list(uppers.values())


def _rounded_inward(lower: Any, upper: Any, leaf: Any) -> tuple[Any, Any]:
    """In the leaf's precision. Limits with no number between them are rounded to the nearest."""
    info = jnp.finfo(jax.typeof(leaf).dtype)
    library: Any = np if is_known(lower) and is_known(upper) else jnp
    with np.errstate(all="ignore"):
        nearest = [library.asarray(limit).astype(info.dtype) for limit in (lower, upper)]
        if all(limit.dtype == info.dtype for limit in (lower, upper)):
            return lower, upper
        shifts = []
        for limit, rounded, way in zip((lower, upper), nearest, (1, -1), strict=True):
            if library is jnp:
                limit, rounded = jax.lax.stop_gradient((limit, rounded))
            gap = abs(
                library.nextafter(rounded, library.full_like(rounded, way * np.inf)) - rounded
            )
            is_outside = library.isfinite(rounded) & (way * (rounded - library.asarray(limit)) < 0)
            shifts.append(library.where(is_outside, way * library.maximum(gap, info.tiny), 0))
        has_room = nearest[0] + shifts[0] <= nearest[1] + shifts[1]
        low, high = (
            a + library.where(has_room, b, 0) for a, b in zip(nearest, shifts, strict=True)
        )
        return low.astype(info.dtype), high.astype(info.dtype)


def limits_by_leaf(
    limit: Any, x: PyTree, name: Subject, default: float
) -> Iterator[tuple[Subject, Any]]:
    """The name and the limit of each leaf that is optimised."""
    if _is_leaf(x):
        if is_variable(x):
            yield name, _leaf_limit(limit, x, name, default)
        return
    parts, limits = _children(x), None if limit is None or _is_leaf(limit) else _children(limit)
    if limits is None and np.ndim(limit) and isinstance(x, tuple) and all(map(_is_scalar, x)):
        limits = _children(tuple(limit))
    if limits is not None:
        may_omit = isinstance(limit, dict)
        if limits.keys() - parts.keys() or (len(limits) < len(parts) and not may_omit):
            raise ValueError(
                f"`{name.argument}` does not match {name.name}: it has the parts {list(limits)}, "
                f"where {name.name} has {list(parts)}."
            )
    for key, (label, part) in parts.items():
        own = limit if limits is None else limits.get(key, (label, None))[1]
        yield from limits_by_leaf(own, part, name._replace(name=name.name + label), default)


def _leaf_limit(limit: Any, leaf: jax.Array, name: Subject, default: float) -> Any:
    try:
        limit = _as_array(limit, default)
        fits = np.broadcast_shapes(limit.shape, leaf.shape) == leaf.shape
    except (TypeError, ValueError):
        fits = False
    if not fits or jnp.iscomplexobj(limit):
        raise ValueError(f"{name} must be real and broadcast to shape {leaf.shape}.")
    if is_known(limit) and np.isnan(np.asarray(limit, float)).any():
        raise ValueError(f"{name} is NaN. For no limit, use inf or `None`.")
    if jnp.iscomplexobj(leaf) and not (is_known(limit) and np.all(np.asarray(limit) == default)):
        raise ValueError(f"`{name.argument}` cannot limit {name.name}, which is complex.")
    return limit


def _as_array(limit: Any, default: float) -> Any:
    filled = jax.tree.map(lambda v: default if v is None else v, limit, is_leaf=lambda v: v is None)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(filled)):
        return jnp.asarray(filled)
    array = np.asarray(filled)
    if array.dtype == object and array.ndim:
        return _as_array(array.tolist(), default)
    return array if array.dtype.kind == "c" else array.astype(float)


def _children(node: Any) -> dict[Any, tuple[str, Any]]:
    """By key, index or attribute, so that a dict can stand for an object and a list for a tuple."""
    paths = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {bare_key(path[0]): (str(path[0]), child) for path, child in paths}


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _is_scalar(entry: Any) -> bool:
    return entry is None or (_is_leaf(entry) and np.ndim(entry) == 0)


def _is_plain(bounds: Any) -> bool:
    return isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0


def is_known(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer) and getattr(array, "is_fully_addressable", True)
