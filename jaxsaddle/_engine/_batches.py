"""How the members of a batch share a device.

Under ``vmap`` a loop runs until its slowest member ends, and a branch runs both sides. A primitive
keeps one member's program whole until it is lowered, when the device is known:

- On one CPU the members take turns, so none waits for another and a branch really skips.
- On one accelerator they run together, and those that need a branch are gathered in chunks.
- On several devices they run together, since gathering would move them between devices.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxsaddle._engine._jax_control import when
from jaxsaddle._engine._packing import packer
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._sharding import is_manual, is_sharded
from jaxsaddle._engine._traces import with_constants_as_inputs

__all__ = ["in_turn", "when_needed"]

T = TypeVar("T")

_CHUNKS = 32


class _Devices(enum.Enum):
    CPU = enum.auto()
    ACCELERATOR = enum.auto()
    SEVERAL = enum.auto()


class _Axis(NamedTuple):
    """One ``vmap``, and which operands it maps."""

    size: int
    is_mapped: tuple[bool, ...]


# Its operands are the inputs of `jaxpr`. A branch adds its condition and its outputs if skipped.
_members = Primitive("jaxsaddle_members")
_members.multiple_results = True


def in_turn(compute: Callable[[], T]) -> T:
    evaluate, bind = _traced(compute)
    return bind() if bind else evaluate()


def when_needed(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    evaluate, bind = _traced(compute)
    if bind is None:
        return when(condition, evaluate, otherwise)
    return bind(condition, *jax.tree.leaves(otherwise))


def _traced(compute: Callable[[], T]) -> tuple[Callable[[], T], Callable[..., T] | None]:
    """The computation as it stands, and as the primitive unless it has effects or shards."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr, inputs = with_constants_as_inputs(traced), list(traced.consts)
    unflatten = functools.partial(jax.tree.unflatten, jax.tree.structure(shapes))

    def evaluate() -> T:
        return unflatten(jax.core.eval_jaxpr(jaxpr, [], *inputs))

    def bind(*branch: jax.Array) -> T:
        return unflatten(_members.bind(*inputs, *branch, jaxpr=jaxpr, axes=()))

    return evaluate, None if jaxpr.effects or is_manual() or any(map(is_sharded, inputs)) else bind


def _expanded(devices: _Devices, *operands: Any, jaxpr: Any, axes: tuple[_Axis, ...]) -> list[Any]:
    count, shape = len(jaxpr.invars), tuple(axis.size for axis in axes)
    is_branch, total = len(operands) > count, math.prod(shape)

    def evaluate(*operands: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, [], *operands[:count])

    def alone(*operands: Any) -> list[Any]:
        if not is_branch:
            return evaluate(*operands)
        return when(operands[count], lambda: evaluate(*operands), list(operands[count + 1 :]))

    def member(index: jax.Array) -> list[Any]:
        return evaluate(*_operands_of(index, operands[:count], axes))

    with lenient():
        if total <= 1 or devices is _Devices.SEVERAL or not (is_branch or devices is _Devices.CPU):
            return _together(alone, axes)(*operands)
        if is_branch:
            branch = _together(lambda *operands: operands[count:], axes)(*operands)
            condition, *skipped = (each.reshape(total, *each.shape[len(axes) :]) for each in branch)
            chunk = 1 if devices is _Devices.CPU else math.ceil(total / _CHUNKS)
            outputs = _redone(condition, member, skipped, chunk)
        else:
            pack, unpack = packer([var.aval for var in jaxpr.outvars])
            indices = jnp.arange(total, dtype=jnp.int32)
            outputs = unpack(jax.lax.map(lambda index: pack(member(index)), indices))
        return [output.reshape(shape + output.shape[1:]) for output in outputs]


def _together(function: Callable[..., Any], axes: tuple[_Axis, ...]) -> Callable[..., Any]:
    for size, is_mapped in reversed(axes):
        function = jax.vmap(function, [0 if flag else None for flag in is_mapped], axis_size=size)
    return function


def _operands_of(index: jax.Array, operands: Sequence[Any], axes: tuple[_Axis, ...]) -> list[Any]:
    stride, own = math.prod(axis.size for axis in axes), list(operands)
    for size, is_mapped in axes:
        stride //= size
        row = jax.lax.rem(jax.lax.div(index, np.int32(stride)), np.int32(size))
        for position in np.flatnonzero(is_mapped[: len(own)]):
            own[position] = jax.lax.dynamic_index_in_dim(
                own[position], row, keepdims=False, allow_negative_indices=False
            )
    return own


def _redone(
    condition: jax.Array, member: Callable[[Any], list[Any]], outputs: list[Any], chunk: int
) -> list[Any]:
    """``outputs``, with the rows of ``member`` where the condition holds."""
    queue, needed = jnp.argsort(~condition).astype(jnp.int32), jnp.sum(condition, dtype=jnp.int32)

    def redo(turn: jax.Array, outputs: list[Any]) -> list[Any]:
        # The last chunk is filled with copies of its last member.
        places = turn if chunk == 1 else turn * chunk + jnp.arange(chunk, dtype=jnp.int32)
        members = queue[jnp.minimum(places, needed - 1)]
        rows = member(members) if chunk == 1 else jax.vmap(member)(members)
        return [output.at[members].set(row) for output, row in zip(outputs, rows, strict=True)]

    return jax.lax.fori_loop(np.int32(0), (needed + chunk - 1) // chunk, redo, outputs)


def _output_types(*_: Any, jaxpr: Any, axes: tuple[_Axis, ...]) -> list[Any]:
    shape = tuple(axis.size for axis in axes)
    return [jax.core.ShapedArray(shape + var.aval.shape, var.aval.dtype) for var in jaxpr.outvars]


def _batched(
    axis: Any, operands: Sequence[Any], dims: Sequence[Any], *, jaxpr: Any, axes: tuple[_Axis, ...]
) -> tuple[list[Any], list[Any]]:
    if all(dim is None for dim in dims):
        return _members.bind(*operands, jaxpr=jaxpr, axes=axes), [None] * len(jaxpr.outvars)
    operands = [
        jnp.moveaxis(a, dim, 0) if dim else a for a, dim in zip(operands, dims, strict=True)
    ]
    axes = _Axis(axis.size, tuple(dim is not None for dim in dims)), *axes
    is_spread = is_manual() or any(map(is_sharded, operands))
    run = functools.partial(_expanded, _Devices.SEVERAL) if is_spread else _members.bind
    return run(*operands, jaxpr=jaxpr, axes=axes), [0] * len(jaxpr.outvars)


def _lowered(one_device: _Devices, context: Any, *operands: Any, **parameters: Any) -> Any:
    is_alone = getattr(context.module_context.axis_context, "num_devices", 2) == 1
    expanded = functools.partial(_expanded, one_device if is_alone else _Devices.SEVERAL)
    return mlir.lower_fun(expanded, multiple_results=True)(context, *operands, **parameters)


_members.def_impl(functools.partial(_expanded, _Devices.CPU))
_members.def_abstract_eval(_output_types)
batching.fancy_primitive_batchers[_members] = _batched
mlir.register_lowering(_members, functools.partial(_lowered, _Devices.ACCELERATOR))
mlir.register_lowering(_members, functools.partial(_lowered, _Devices.CPU), platform="cpu")
