"""What users pass in, split into arrays to trace and a hashable remainder."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle.linalg._vectors import Vector

PyTree: TypeAlias = Any

_ARRAYS = (jax.Array, np.ndarray, np.number, np.bool_)


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace the leaf as an array, which NumPy's strings and objects are not."""
    return isinstance(leaf, _ARRAYS) and getattr(leaf.dtype, "kind", "") not in ("O", "S", "U")


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def bare_key(key: Any) -> Any:
    """The name or the index in one entry of a pytree's path."""
    return next((getattr(key, name) for name in ("key", "idx", "name") if hasattr(key, name)), key)


@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """Any object as part of a cache key: by value if it is hashable, and else by identity."""

    value: Any

    def _identity(self) -> Any:
        if isinstance(self.value, jax.Array):  # A tracer has a hash, but no plain equality.
            return id(self.value)
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity() == other._identity()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with any leaves, in a form that can cross ``jit``."""

    arrays: list[Any]
    others: tuple[Static | None, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def unpack(self) -> PyTree:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is None else other.value for other in self.others]
        return self.structure.unflatten(leaves)


def pack(tree: PyTree) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_array(leaf) else Static(leaf) for leaf in leaves)
    return Packed(list(filter(is_array, leaves)), others, structure)


def as_arguments(args: Any, fun: Callable[..., Any]) -> tuple:
    """Anything but a plain tuple is one argument, except a list that ``fun`` needs spread."""
    if type(args) is list and len(args) != 1 and not _takes(fun, 2) and _takes(fun, 1 + len(args)):
        return tuple(args)
    return args if type(args) is tuple else (args,)


def _takes(fun: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(fun).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def holds_numbers(x: Any, *containers: type) -> bool:
    """Whether ``x`` is a regular nest of these containers, with a number at each place."""

    def is_entry(entry: Any) -> bool:
        is_scalar = is_number(entry) or (is_array(entry) and entry.ndim == 0)
        return is_scalar or holds_numbers(entry, *containers)

    is_nest = type(x) in containers and all(map(is_entry, x))
    return is_nest and len({jax.tree.structure(entry) for entry in x}) == 1


def _as_variable(leaf: Any) -> Any:
    """A leaf in floating point; unsigned integers are keys and counters, and stay as they are."""
    if is_number(leaf):
        leaf = np.asarray(leaf, jnp.result_type(leaf, 1.0))
    if is_array(leaf) and getattr(leaf.dtype, "kind", "") == "i":
        return leaf.astype(jnp.result_type(float))
    return leaf


def _in_float64(leaf: Any) -> Any:
    if not is_variable(leaf) or isinstance(leaf, jax.core.Tracer):
        return leaf
    return np.array(leaf, complex if np.iscomplexobj(leaf) else float)


def is_variable(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def as_arrays(tree: PyTree) -> PyTree:
    """With arrays for a list of numbers at the top, and for a Series or the like anywhere."""

    def converted(leaf: Any) -> Any:
        if is_array(leaf) or not hasattr(leaf, "__array__"):
            return leaf
        return array if is_array(array := np.asarray(leaf)) else leaf

    if holds_numbers(tree, list):
        is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
        return jnp.asarray(tree) if is_traced else np.asarray(tree)
    return np.asarray(tree) if isinstance(tree, range) else jax.tree.map(converted, tree)


def as_point(x: PyTree, name: str, in_float64: bool = False) -> PyTree:
    """``x`` with every number that is to be optimised as a floating-point array."""
    if in_float64:
        with jax.enable_x64(True):
            return jax.tree.map(_in_float64, as_point(x, name))
    x = as_arrays(x)
    if is_array(x) and getattr(x.dtype, "kind", "") == "u":
        x = x.astype(jnp.result_type(float))
    x = jax.tree.map(_as_variable, x)
    if not any(is_variable(leaf) and leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"`{name}` is empty: it holds no numbers to optimise. Pass a number, an array, or a "
            "pytree with at least one non-empty array."
        )
    return x


def variables_of(x: PyTree) -> Vector:
    """``x`` with ``None`` for every leaf that is not optimised, and with no weak types."""

    def variable(leaf: Any) -> Any:
        if not is_variable(leaf):
            return None
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf

    return jax.tree.map(variable, x)


def with_variables(x: PyTree, variables: Vector) -> PyTree:
    """``x`` with new values for the leaves that are optimised."""
    leaves, structure = jax.tree.flatten(x)
    values = iter(jax.tree.leaves(variables))
    return jax.tree.unflatten(
        structure, [next(values) if is_variable(leaf) else leaf for leaf in leaves]
    )
